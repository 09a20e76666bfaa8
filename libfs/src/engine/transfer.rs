//! Reading and writing up to a window's worth, atomically. Under a lease a read comes from the
//! block cache or the write log, and a write goes into the log. Otherwise each is a round trip.

use std::io::{self, ErrorKind};
use std::sync::{Mutex, MutexGuard};

use format::{BLOCK, BLOCK_BYTES, MAX_FILE_SIZE};
use pmem::Appended;
use protocol::queue::{Call, Command, Descriptor, Grant, Span, WINDOW_BYTES};

use super::cache::BlockCache;
use super::channel::Channel;
use super::lease::{FileLease, Granted};
use super::log::WriteLog;
use super::peer::Transport;
use super::queue::transferred;
use super::sync::locked;

const _: () = assert!(WINDOW_BYTES <= format::write_log::MAX_DATA);

/// A longer read is worth its round trip, and would flush the cache.
const LONGEST_CACHED: usize = 64 << 10;
/// The pieces of a read that is longer than a window.
const PIECE: usize = WINDOW_BYTES / 4;

/// A transfer on a file that may have a lease.
pub(super) struct Leased<'a, T: Transport> {
    channel: &'a Channel<T>,
    log: &'a Mutex<WriteLog<T>>,
    blocks: &'a BlockCache,
    lease: &'a FileLease,
    file: Descriptor,
}

enum Lookup {
    /// So many bytes were read.
    Hit(usize),
    /// Some are missing. If the lease is exclusive, the runtime has `applied` the log this far.
    Miss {
        granted: Granted,
        applied: u64,
    },
    Unleased,
}

impl<'a, T: Transport> Leased<'a, T> {
    pub fn new(
        channel: &'a Channel<T>,
        log: &'a Mutex<WriteLog<T>>,
        blocks: &'a BlockCache,
        lease: &'a FileLease,
        file: Descriptor,
    ) -> Self {
        Leased { channel, log, blocks, lease, file }
    }

    /// Asks for a lease if it is time to, and says whether there may be one afterwards.
    fn acquire(&self, exclusive: bool) -> bool {
        self.lease.acquire(self.channel.peer().board(), exclusive, || {
            // Whatever is wrong, the read or write that follows reports it.
            let grant: Option<Grant> =
                self.channel.call(Call::Lease { file: self.file, exclusive }).ok()?;
            Some((grant?, self.blocks.new_generation()))
        })
    }

    /// Gives `None` if no lease helps, and the caller is to use [`read_remote`].
    pub fn read(&self, into: &mut [u8], offset: u64) -> io::Result<Option<usize>> {
        let cache = into.len() <= LONGEST_CACHED && self.blocks.is_enabled();
        let mut found = self.look_up(into, offset);
        if matches!(found, Lookup::Unleased) && cache && self.acquire(false) {
            found = self.look_up(into, offset);
        }
        match found {
            Lookup::Hit(len) => {
                self.lease.note_saved();
                self.channel.peer().confirm().map(|()| Some(len))
            }
            Lookup::Miss { granted, applied } if cache || granted.exclusive => {
                self.fetch(granted, applied, cache, into, offset)
            }
            Lookup::Miss { .. } | Lookup::Unleased => Ok(None),
        }
    }

    fn look_up(&self, into: &mut [u8], offset: u64) -> Lookup {
        let board = self.channel.peer().board();
        // The cache alone is tried first, since the log's lock is shared with every other file.
        let mut log = None::<MutexGuard<'_, WriteLog<T>>>;
        loop {
            let Some(guard) = self.lease.for_reading(board) else { return Lookup::Unleased };
            let len = guard.available(offset, into.len());
            let queued =
                |at, part: &mut _| log.as_ref().is_some_and(|log| log.read(guard.lease, at, part));
            if self.blocks.read(guard.generation, offset, &mut into[..len], queued) {
                return Lookup::Hit(len);
            }
            if log.is_some() || !guard.exclusive {
                let applied = log.map_or(0, |log| log.applied(board));
                return Lookup::Miss { granted: *guard, applied };
            }
            drop(guard);
            log = Some(locked(self.log.lock()));
        }
    }

    /// Reads from the runtime under a lease, and lays this client's queued writes over the result.
    /// With `cache` it reads whole blocks and keeps them. Gives `None` if the result cannot be
    /// brought up to date, because other writes raced with it.
    fn fetch(
        &self,
        granted: Granted,
        applied: u64,
        cache: bool,
        into: &mut [u8],
        offset: u64,
    ) -> io::Result<Option<usize>> {
        let peer = self.channel.peer();
        let lead = if cache { (offset % BLOCK_BYTES) as usize } else { 0 };
        let wanted = if cache { (lead + into.len()).next_multiple_of(BLOCK) } else { into.len() };
        let start = offset - lead as u64;
        let span = Span::front(wanted);

        let mut queue = self.channel.queue()?;
        let count = queue.run(match granted.exclusive {
            true => Command::ReadApplied { file: self.file, offset: start, into: span },
            false => Command::Read { file: self.file, offset: start, into: span },
        })?;
        let fetched = transferred(count, wanted)?;
        let bytes = &mut queue.window()[..wanted];

        let log = granted.exclusive.then(|| locked(self.log.lock()));
        let guard = self.lease.for_reading(peer.board());
        let len = match guard.filter(|guard| guard.generation == granted.generation) {
            Some(guard) => {
                let len = guard.available(start, wanted);
                let padded = len.next_multiple_of(BLOCK).min(wanted);
                bytes[fetched..padded.max(fetched)].fill(0);
                let overlay = |log: MutexGuard<'_, WriteLog<T>>| {
                    log.overlay(granted.lease, applied, start, &mut bytes[..len])
                };
                if !log.is_none_or(overlay) {
                    return Ok(None);
                }
                if cache {
                    self.blocks.insert(granted.generation, start, &bytes[..padded]);
                }
                len
            }
            None if granted.exclusive => return Ok(None),
            None => fetched,
        };
        if granted.exclusive {
            peer.confirm()?;
        }
        let len = len.saturating_sub(lead).min(into.len());
        into[..len].copy_from_slice(&bytes[lead..][..len]);
        Ok(Some(len))
    }

    /// Writes at `offset`, or else at the end, and gives the offset just past `data`. `None` means
    /// that nothing was written, and the caller is to use [`write_remote`].
    pub fn write(&self, data: &[u8], offset: Option<u64>) -> io::Result<Option<u64>> {
        let mut end = self.append_to_log(data, offset)?;
        if end.is_none() && self.acquire(true) {
            end = self.append_to_log(data, offset)?;
        }
        if end.is_some() {
            return Ok(end);
        }
        // A plain write would revoke a lease that another of this client's threads has just got.
        // This command fails instead, and the write joins that thread under the lease.
        let command = Command::TryWrite { file: self.file, offset, data: Span::front(data.len()) };
        match run_with_data(self.channel, command, data) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            result => return result.map(Some),
        }
        while self.lease.is_requested() {
            self.channel.peer().transport().yield_now();
        }
        self.append_to_log(data, offset)
    }

    /// Queues the write if there is an exclusive lease. `None` means that it has had no effect.
    fn append_to_log(&self, data: &[u8], offset: Option<u64>) -> io::Result<Option<u64>> {
        let peer = self.channel.peer();
        loop {
            let mut log = locked(self.log.lock());
            let Some(mut guard) = self.lease.for_writing(peer.board()) else { return Ok(None) };
            let start = offset.unwrap_or(guard.file_len());
            let end = start.checked_add(data.len() as u64).filter(|&end| end <= MAX_FILE_SIZE);
            let Some(end) = end else { return Ok(None) };
            match log.append(peer.board(), guard.lease, start, data)? {
                Appended::Queued(_) => {
                    guard.extend_to(end);
                    self.blocks.update(guard.generation, start, data);
                    drop((guard, log));
                    self.lease.note_saved();
                    if peer.board().summon(&peer.control().doorbell) {
                        peer.wake()?;
                    }
                    // A runtime that is alive at this point, or else its successor, finds the entry.
                    return peer.confirm().map(|()| Some(end));
                }
                Appended::Unsure(entry) => {
                    drop(guard);
                    return Ok(log.was_applied(peer, &entry)?.then_some(end));
                }
                shortage @ (Appended::NoCredit | Appended::Full) => {
                    drop((guard, log));
                    self.channel.call::<()>(Call::Room { space: shortage == Appended::Full })?;
                }
            }
        }
    }
}

fn run_with_data<T: Transport>(
    channel: &Channel<T>,
    command: Command,
    data: &[u8],
) -> io::Result<u64> {
    let mut queue = channel.queue()?;
    queue.window()[..data.len()].copy_from_slice(data);
    queue.run(command)
}

/// Has the runtime write at `offset`, or else at the end. Gives the offset just past `data`.
pub(super) fn write_remote<T: Transport>(
    channel: &Channel<T>,
    file: Descriptor,
    data: &[u8],
    offset: Option<u64>,
) -> io::Result<u64> {
    run_with_data(channel, Command::Write { file, offset, data: Span::front(data.len()) }, data)
}

/// Has the runtime apply whatever anybody has queued for the file, and then read. `take` sees the
/// bytes in the window.
pub(super) fn read_remote<T: Transport, R>(
    channel: &Channel<T>,
    file: Descriptor,
    offset: u64,
    len: usize,
    take: impl FnOnce(io::Result<&[u8]>) -> R,
) -> R {
    let mut queue = match channel.queue() {
        Ok(queue) => queue,
        Err(error) => return take(Err(error)),
    };
    let count = queue.run(Command::Read { file, offset, into: Span::front(len) });
    let len = count.and_then(|count| transferred(count, len));
    take(len.map(|len| &queue.window()[..len]))
}

/// Reads more than a window's worth. The runtime fills some pieces while this copies others out.
/// As with a system call, an error after some progress gives the count so far.
pub(super) fn read_long<T: Transport>(
    channel: &Channel<T>,
    file: Descriptor,
    into: &mut [u8],
    offset: u64,
) -> io::Result<usize> {
    let mut guard = channel.queue()?;
    let queue = guard.end();
    let total = into.len();
    let span =
        |at: usize| Span::new(at % WINDOW_BYTES, PIECE.min(total - at)).expect("a piece fits");
    let [mut asked, mut answered, mut done] = [0; 3];
    let mut failure = None;
    loop {
        // Once a piece has come up short, the outstanding ones are only waited for.
        while done == answered && asked < total.min(answered + WINDOW_BYTES) {
            let command = Command::Read { file, offset: offset + asked as u64, into: span(asked) };
            queue.post(channel.peer(), command)?;
            asked += span(asked).range().len();
        }
        if answered == asked {
            return failure.filter(|_| done == 0).map_or(Ok(done), Err);
        }
        let piece = span(answered).range();
        match queue.wait(channel.peer())?.and_then(|count| transferred(count, piece.len())) {
            _ if done < answered => {}
            Ok(len) => {
                into[done..][..len].copy_from_slice(&queue.window()[piece.start..][..len]);
                done += len;
            }
            Err(error) => failure = Some(error),
        }
        answered += piece.len();
    }
}
