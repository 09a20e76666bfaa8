//! The client's write log, and what it holds of each file.

mod intervals;

use std::io;

use format::write_log::Entry;
use format::write_log::{LEASES, Lease};
use pmem::{Appended, LogMapping, LogSource, LogWriter, Persistent, Region, RegionLog};
use protocol::query::{Notice, SyncWriter};
use protocol::queue::{Call, Descriptor};

use crate::link::Link;
use crate::queue::QueueEnd;
use intervals::{Interval, Intervals};

enum Memory {
    Volatile(RegionLog),
    Persistent(LogMapping),
}

impl Memory {
    fn get(&self) -> &dyn Persistent {
        match self {
            Memory::Volatile(log) => log,
            Memory::Persistent(log) => log,
        }
    }
}

impl LogSource for Memory {
    fn read(&self, offset: usize, into: &mut [u8]) -> io::Result<()> {
        self.get().read(offset, into)
    }
}

impl Persistent for Memory {
    fn capacity(&self) -> usize {
        self.get().capacity()
    }

    fn store(&self, offset: usize, bytes: &[u8]) {
        self.get().store(offset, bytes);
    }

    fn fence(&self) -> io::Result<()> {
        self.get().fence()
    }
}

pub(crate) struct WriteLog {
    writer: LogWriter<Memory>,
    /// By slot: the number of the last lease written under, and its writes. Keeping them here and
    /// not with the files bounds their memory, and reuses it.
    files: Vec<(u32, Intervals)>,
    syncs: SyncWriter,
    /// The end of the log at the last notice. The runtime would skip nothing before that.
    synced: u64,
    /// For the barrier.
    queue: QueueEnd,
}

impl WriteLog {
    pub fn new(region: &Region, persistent: Option<LogMapping>, queue: QueueEnd) -> WriteLog {
        let writer = match persistent {
            Some(log) => LogWriter::new(Memory::Persistent(log), true),
            None => LogWriter::new(
                Memory::Volatile(region.log().expect("a region has one writer")),
                false,
            ),
        };
        let files = (0..LEASES).map(|_| Default::default()).collect();
        WriteLog { writer, files, syncs: SyncWriter::default(), synced: 0, queue }
    }

    /// The position before which the runtime has every write.
    pub fn applied(&self, link: &Link) -> u64 {
        self.writer.applied(link.board())
    }

    /// Appends a write and, if it is queued, marks the entries that it supersedes.
    pub fn append(
        &mut self,
        link: &Link,
        lease: Lease,
        offset: u64,
        data: &[u8],
    ) -> io::Result<Appended> {
        let (WriteLog { writer, files, synced, .. }, board) = (self, link.board());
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

    /// Leaves word of an `fsync` after the writes so far, unless there is no room for that.
    pub fn note_sync(&mut self, link: &Link, file: Descriptor) -> bool {
        self.synced = self.writer.head();
        self.syncs.post(&link.control().syncs, Notice { file, position: self.synced as u32 })
    }

    /// Whether the last entry, which raced with the end of its lease, has been applied.
    pub fn settle(&mut self, link: &Link, entry: &Entry) -> io::Result<bool> {
        Ok(self.queue.call::<Option<u64>>(link, Call::Barrier)? != Some(entry.position))
    }

    fn intervals(&self, lease: Lease) -> Option<&Intervals> {
        let (number, intervals) = &self.files[usize::from(lease.slot)];
        (*number == lease.number).then_some(intervals)
    }

    /// Copies `interval` to its place among the bytes from `offset`, if the log still holds it.
    fn copy(&self, interval: Interval, offset: u64, into: &mut [u8]) -> bool {
        let part = &mut into[(interval.start - offset) as usize..][..interval.len as usize];
        self.writer.still_holds(interval.position)
            && self.writer.read(interval.position, interval.skip as usize, part).is_ok()
    }

    /// Fills `into` from the log, if all of those bytes are there.
    pub fn read(&self, lease: Lease, offset: u64, into: &mut [u8]) -> bool {
        let Some(intervals) = self.intervals(lease) else { return false };
        let (end, mut next) = (offset + into.len() as u64, offset);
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
        intervals.forgotten <= applied
            && parts.all(|it| it.position < applied || self.copy(it, offset, into))
    }
}
