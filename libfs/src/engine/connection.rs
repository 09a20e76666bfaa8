//! A connection, which owns the queues, the write log, the leases and the caches, and the files that
//! are open on it. Each operation hands the lower layers the parts that they use.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::{Arc, Mutex};

use crossbeam_utils::CachePadded;
use format::{Kind, MAX_FILE_SIZE, Open};
use protocol::queue::{Call, Command, Described, Descriptor, Lock, Opened, Ticket, WINDOW_BYTES};
use rustix::io::Errno;
use serde::de::DeserializeOwned;

use super::cache::{BlockCache, StatCache};
use super::channel::{Channel, LOG_QUEUE};
use super::lease::{FileLease, LeaseTable};
use super::log::WriteLog;
use super::peer::{Peer, Transport};
use super::queue::QueueEnd;
use super::sync::locked;
use super::transfer::{Leased, read_long, read_remote, write_remote};

/// All that a client's threads and files share.
pub struct Connection<T: Transport> {
    channel: Channel<T>,
    log: CachePadded<Mutex<WriteLog<T>>>,
    /// Whether the log outlives a crash, so that every change is durable on return.
    persistent: bool,
    leases: LeaseTable,
    blocks: BlockCache,
    stats: StatCache,
}

impl<T: Transport> Connection<T> {
    /// Starts on a fresh region and an empty `log`, and caches up to `cache_bytes` of file data.
    pub fn new(transport: T, log: T::Log, persistent: bool, cache_bytes: usize) -> Self {
        let peer = Peer::new(transport);
        let log = WriteLog::new(log, persistent, QueueEnd::new(&peer, LOG_QUEUE));
        Connection {
            channel: Channel::new(peer),
            log: Mutex::new(log).into(),
            persistent,
            leases: LeaseTable::default(),
            blocks: BlockCache::new(cache_bytes),
            stats: StatCache::default(),
        }
    }

    pub(crate) fn peer(&self) -> &Peer<T> {
        self.channel.peer()
    }

    /// Makes a call on any free queue, and waits for the reply.
    pub fn call<Reply: DeserializeOwned>(&self, call: Call<'_>) -> io::Result<Reply> {
        self.channel.call(call)
    }

    /// Takes a queue out of common use, for a batch or for calls that wait long.
    pub fn lend_queue(&self) -> io::Result<QueueEnd<T>> {
        self.channel.lend()
    }

    /// Makes a call on a queue that this connection has lent.
    pub fn call_on<Reply: DeserializeOwned>(
        &self,
        queue: &mut QueueEnd<T>,
        call: Call<'_>,
    ) -> io::Result<Reply> {
        queue.call(self.peer(), call)
    }

    /// Puts a lent queue back into common use. It has no command outstanding.
    pub fn return_queue(&self, queue: QueueEnd<T>) {
        self.channel.take_back(queue);
    }

    /// As `stat` or `lstat`, from the cache if it can be.
    pub fn stat(&self, path: &[u8], follow: bool) -> io::Result<Described> {
        self.stats.stat(self.peer(), path, follow, || self.call(Call::Stat { path, follow }))
    }

    /// Leaves the runtime. Every later call fails.
    pub fn hang_up(&self) {
        self.peer().lose();
    }
}

/// An open file without a position, which is closed when it is dropped. Its [`FileExt`] methods
/// make a transfer of more than a window's worth in pieces.
pub struct Handle<T: Transport> {
    connection: Arc<Connection<T>>,
    opened: Opened,
    /// Without one, nothing is queued or cached.
    lease: Option<Arc<FileLease>>,
    /// Nobody could tell when exactly it is closed: it cannot write, and has taken no lock.
    closes_quietly: AtomicBool,
}

impl<T: Transport> Handle<T> {
    /// Opens a path.
    pub fn open(connection: &Arc<Connection<T>>, path: &[u8], how: Open) -> io::Result<Self> {
        let mut handle = Handle::leased(connection, connection.call(Call::Open { path, how })?);
        handle.closes_quietly = (!handle.opened.writable).into();
        Ok(handle)
    }

    /// Opens the file of a kernel descriptor, with that descriptor's access.
    pub fn adopt(connection: &Arc<Connection<T>>, ticket: Ticket) -> io::Result<Self> {
        Ok(Handle::leased(connection, connection.call(Call::Adopt { ticket })?))
    }

    /// Takes over a file that the runtime has opened. Every transfer on it is a round trip.
    pub fn unleased(connection: &Arc<Connection<T>>, opened: Opened) -> Self {
        Handle { connection: connection.clone(), opened, lease: None, closes_quietly: false.into() }
    }

    fn leased(connection: &Arc<Connection<T>>, opened: Opened) -> Self {
        let mut handle = Handle::unleased(connection, opened);
        handle.lease = (opened.kind == Kind::File).then(|| connection.leases.open(opened.ino));
        handle
    }

    /// The connection that the file is open on.
    pub fn connection(&self) -> &Arc<Connection<T>> {
        &self.connection
    }

    /// The runtime's account of the open file.
    pub fn opened(&self) -> &Opened {
        &self.opened
    }

    /// Makes the call that `call` builds from the file's descriptor.
    pub fn call<'a, Reply: DeserializeOwned>(
        &self,
        call: impl FnOnce(Descriptor) -> Call<'a>,
    ) -> io::Result<Reply> {
        self.connection.call(call(self.opened.descriptor))
    }

    fn under_lease(&self) -> Option<Leased<'_, T>> {
        let Connection { channel, log, blocks, .. } = &*self.connection;
        Some(Leased::new(channel, log, blocks, self.lease.as_deref()?, self.opened.descriptor))
    }

    /// Has the runtime read up to a window's worth, and lends that to `take` without a copy.
    pub fn read_in_place<R>(
        &self,
        offset: u64,
        len: usize,
        take: impl FnOnce(io::Result<&[u8]>) -> R,
    ) -> R {
        read_remote(&self.connection.channel, self.opened.descriptor, offset, len, take)
    }

    fn read_piece(&self, into: &mut [u8], offset: u64) -> io::Result<usize> {
        self.connection.peer().check()?;
        let leased = self.under_lease().filter(|_| self.opened.readable && !into.is_empty());
        if let Some(leased) = leased
            && let Some(len) = leased.read(into, offset)?
        {
            return Ok(len);
        }
        self.read_in_place(offset, into.len(), |bytes| {
            let bytes = bytes?;
            into[..bytes.len()].copy_from_slice(bytes);
            Ok(bytes.len())
        })
    }

    /// Gives the offset just past `data`.
    fn write_piece(&self, data: &[u8], offset: Option<u64>) -> io::Result<u64> {
        self.connection.peer().check()?;
        let leased = self.under_lease().filter(|_| self.opened.writable && !data.is_empty());
        if let Some(leased) = leased
            && let Some(end) = leased.write(data, offset)?
        {
            return Ok(end);
        }
        write_remote(&self.connection.channel, self.opened.descriptor, data, offset)
    }

    /// Writes at `offset`, or with `append` at the end. Gives the number of bytes written, and
    /// moves `offset` just past them.
    pub fn write(&self, data: &[u8], offset: &mut u64, append: bool) -> io::Result<usize> {
        in_pieces(data.len(), |piece| {
            let end = self.write_piece(&data[piece.clone()], (!append).then_some(*offset))?;
            if !piece.is_empty() {
                *offset = end;
            }
            Ok(())
        })
    }

    /// As `fsync`. With a persistent log the file is durable already, so there is no round trip
    /// unless the runtime has a failure to report or the kernel may hold dirty pages.
    pub fn sync(&self) -> io::Result<()> {
        let Connection { channel, log, persistent, .. } = &*self.connection;
        let peer = channel.peer();
        peer.check()?;
        let file = self.opened.descriptor;
        let is_leased = |lease: &FileLease| lease.for_reading(peer.board()).is_some();
        if *persistent
            && !peer.board().in_trouble()
            && (!peer.control().signs.is_mounted() || self.lease.as_deref().is_some_and(is_leased))
            && (!self.opened.writable || locked(log.lock()).note_sync(&peer.control().syncs, file))
        {
            return Ok(());
        }
        channel.queue()?.run(Command::Sync { file }).map(drop)
    }

    /// Sets an advisory lock in the runtime. If the kernel keeps the locks, this sets none and gives
    /// a path to the file on the mount.
    pub fn set_lock(&self, lock: Lock, wait: bool) -> io::Result<Option<Vec<u8>>> {
        let peer = self.connection.peer();
        self.closes_quietly.store(false, Relaxed);
        loop {
            peer.check()?;
            let unlocks = peer.control().signs.unlocks();
            let seen = unlocks.load(Acquire);
            match self.call(|file| Call::Lock { file, lock }) {
                Err(error) if wait && error.kind() == ErrorKind::WouldBlock => {}
                result => return result,
            }
            while unlocks.load(Acquire) == seen && peer.check().is_ok() {
                peer.transport().wait_on(unlocks, seen);
            }
        }
    }
}

/// Writes `len` bytes a window at a time. As with a system call, an error after some progress gives
/// the count so far. An empty write is still checked.
fn in_pieces(
    len: usize,
    mut write: impl FnMut(Range<usize>) -> io::Result<()>,
) -> io::Result<usize> {
    let mut done = 0;
    loop {
        let end = len.min(done + WINDOW_BYTES);
        match write(done..end) {
            Ok(()) if end == len => return Ok(len),
            Ok(()) => done = end,
            Err(error) if done == 0 => return Err(error),
            Err(_) => return Ok(done),
        }
    }
}

/// Refuses what would be a negative `off_t`.
pub(crate) fn checked_offset(offset: u64) -> io::Result<u64> {
    if offset <= MAX_FILE_SIZE { Ok(offset) } else { Err(Errno::INVAL.into()) }
}

impl<T: Transport> FileExt for Handle<T> {
    fn read_at(&self, into: &mut [u8], offset: u64) -> io::Result<usize> {
        let offset = checked_offset(offset)?;
        if into.len() > WINDOW_BYTES {
            read_long(&self.connection.channel, self.opened.descriptor, into, offset)
        } else {
            self.read_piece(into, offset)
        }
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<usize> {
        self.write(data, &mut checked_offset(offset)?, false)
    }
}

impl<T: Transport> Drop for Handle<T> {
    fn drop(&mut self) {
        let Connection { channel, leases, .. } = &*self.connection;
        if self.lease.is_some() && !channel.peer().is_forked() {
            leases.close(self.opened.ino);
        }
        // This fails only without a runtime, and then nothing is left to close.
        let close = Command::Close { file: self.opened.descriptor };
        let _ = channel.queue().and_then(|mut queue| match *self.closes_quietly.get_mut() {
            true => queue.end().send(channel.peer(), close),
            false => queue.run(close).map(drop),
        });
    }
}
