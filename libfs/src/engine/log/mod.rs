//! The client's write log, and an index of what it holds of each file.
//!
//! A write under an exclusive lease is appended here and returns, and the runtime applies it later.
//! Until then only the log has those bytes, so reads look them up through `intervals`. An entry
//! that later writes have covered whole is marked, so that the runtime can skip it.

mod intervals;

use std::io;
use std::sync::atomic::AtomicU32;

use format::write_log::{Entry, LEASES, Lease};
use pmem::{Appended, LogWriter};
use protocol::queue::syncs::{Notice, SyncWriter, Syncs};
use protocol::queue::{Board, Call, Descriptor};

use super::peer::{Peer, Transport};
use super::queue::QueueEnd;
use intervals::{Interval, Intervals};

pub(super) struct WriteLog<T: Transport> {
    writer: LogWriter<T::Log>,
    /// By slot: the number of the last lease written under, and its writes. Keeping them here and
    /// not with the files bounds their memory, and reuses it.
    files: Vec<(u32, Intervals)>,
    syncs: SyncWriter,
    /// The end of the log at the last notice. The runtime would skip nothing before that.
    synced: u64,
    /// The queue for barriers, which are sent with the log locked.
    queue: QueueEnd<T>,
}

impl<T: Transport> WriteLog<T> {
    pub fn new(memory: T::Log, persistent: bool, queue: QueueEnd<T>) -> Self {
        let writer = LogWriter::new(memory, persistent);
        let files = (0..LEASES).map(|_| Default::default()).collect();
        WriteLog { writer, files, syncs: SyncWriter::default(), synced: 0, queue }
    }

    /// The position before which the runtime has every write.
    pub fn applied(&self, board: &Board<AtomicU32>) -> u64 {
        self.writer.applied(board)
    }

    /// Appends a write and, if it is queued, marks the entries that it supersedes.
    pub fn append(
        &mut self,
        board: &Board<AtomicU32>,
        lease: Lease,
        offset: u64,
        data: &[u8],
    ) -> io::Result<Appended> {
        let WriteLog { writer, files, synced, .. } = self;
        let appended = writer.append(board, lease, offset, data)?;
        if let Appended::Queued(entry) = appended {
            let (number, intervals) = &mut files[usize::from(lease.slot)];
            if std::mem::replace(number, lease.number) != lease.number {
                intervals.clear();
            }
            let applied = || writer.applied(board);
            intervals.insert((offset, entry.len, entry.position), applied, |position| {
                if position >= *synced && position >= applied() {
                    writer.supersede(position);
                }
            });
        }
        Ok(appended)
    }

    /// Tells the runtime of an `fsync` after the writes so far. Gives false if there is no room to.
    pub fn note_sync(&mut self, syncs: &Syncs, file: Descriptor) -> bool {
        self.synced = self.writer.head();
        self.syncs.post(syncs, Notice { file, position: self.writer.head_word() })
    }

    /// Whether the last entry, which raced with the end of its lease, has been applied.
    pub fn was_applied(&mut self, peer: &Peer<T>, entry: &Entry) -> io::Result<bool> {
        Ok(self.queue.call::<Option<u64>>(peer, Call::Barrier)? != Some(entry.position))
    }

    fn intervals(&self, lease: Lease) -> Option<&Intervals> {
        let (number, intervals) = &self.files[usize::from(lease.slot)];
        (*number == lease.number).then_some(intervals)
    }

    /// Copies `interval` to its place among the bytes from `offset`, if the log still holds it.
    fn copy(&self, interval: Interval, offset: u64, into: &mut [u8]) -> bool {
        let at = usize::try_from(interval.start - offset).expect("the interval lies within `into`");
        let part = &mut into[at..][..interval.len as usize];
        self.writer.still_holds(interval.position)
            && self.writer.read(interval.position, interval.skip as usize, part).is_ok()
    }

    /// Fills `into` from the log, if all of those bytes are there.
    pub fn read(&self, lease: Lease, offset: u64, into: &mut [u8]) -> bool {
        let Some(intervals) = self.intervals(lease) else { return false };
        let end = offset + into.len() as u64;
        let mut next = offset;
        let mut parts = intervals.within(offset..end);
        parts.all(|it| {
            std::mem::replace(&mut next, it.end()) == it.start && self.copy(it, offset, into)
        }) && next == end
    }

    /// Brings up to date bytes that the runtime read after it had `applied` the log that far. Gives
    /// false if later writes have meanwhile pushed out something that they may lack.
    pub fn overlay(&self, lease: Lease, applied: u64, offset: u64, into: &mut [u8]) -> bool {
        let Some(intervals) = self.intervals(lease) else { return true };
        let mut parts = intervals.within(offset..offset + into.len() as u64);
        intervals.is_complete_from(applied)
            && parts.all(|it| it.position < applied || self.copy(it, offset, into))
    }
}
