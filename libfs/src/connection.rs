//! All that a client's threads and files share.
//!
//! Locks are taken in this order: a queue, the write log, an inode, a shard of the block cache.
//! Nothing that a caller supplies runs under them, so a poisoned one means a bug of ours.

use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{LockResult, Mutex, MutexGuard, PoisonError};

use crossbeam_utils::CachePadded;
use protocol::queue::{Call, Command, QUEUES};
use serde::de::DeserializeOwned;

use crate::cache::{Blocks, Names};
use crate::handshake;
use crate::inode::Inodes;
use crate::link::Link;
use crate::log::WriteLog;
use crate::queue::QueueEnd;

/// The last queue is the write log's, so that its holder never waits for one.
const SHARED_QUEUES: usize = QUEUES - 1;
/// How many of the shared queues can be lent to batches.
const BATCHES: usize = 8;

thread_local! {
    /// The queue that this thread used last: likely to be free, polled and in this core's cache.
    static USUAL_QUEUE: Cell<usize> = const { Cell::new(0) };
}

/// The guard of a lock, poisoned or not.
pub(crate) fn locked<Guard>(result: LockResult<Guard>) -> Guard {
    result.unwrap_or_else(PoisonError::into_inner)
}

pub(crate) struct Connection {
    pub link: Link,
    pub log: CachePadded<Mutex<WriteLog>>,
    /// Whether every change is durable on return.
    pub persistent: bool,
    pub inodes: Inodes,
    pub blocks: Blocks,
    pub names: Names,
    /// `None` while a batch has the queue.
    queues: [CachePadded<Mutex<Option<QueueEnd>>>; SHARED_QUEUES],
    /// Spreads the threads that find every queue taken.
    overflow: CachePadded<AtomicUsize>,
}

/// A queue that one thread has to itself for the length of an operation.
pub(crate) struct Turn<'a> {
    link: &'a Link,
    end: MutexGuard<'a, Option<QueueEnd>>,
}

impl Connection {
    pub fn open(socket: &Path, cache_bytes: usize) -> io::Result<Connection> {
        Connection::over(handshake::connect(socket, false)?, cache_bytes)
    }

    pub fn over(
        (runtime, log): (handshake::Admission, Option<pmem::LogMapping>),
        cache_bytes: usize,
    ) -> io::Result<Connection> {
        let end = |index| QueueEnd::new(&runtime.region, index);
        Ok(Connection {
            persistent: log.is_some(),
            log: Mutex::new(WriteLog::new(&runtime.region, log, end(SHARED_QUEUES))).into(),
            queues: std::array::from_fn(|index| Mutex::new(Some(end(index))).into()),
            inodes: Inodes::default(),
            blocks: Blocks::new(cache_bytes),
            names: Names::default(),
            overflow: CachePadded::default(),
            link: Link::new(runtime)?,
        })
    }

    /// Takes a free queue, and waits for one only if more threads than queues are in a call.
    pub fn turn(&self) -> io::Result<Turn<'_>> {
        self.link.check()?;
        let usual = USUAL_QUEUE.get();
        let free = |index: usize| self.queues[index].try_lock().ok().filter(|end| end.is_some());
        let end = (usual..SHARED_QUEUES).chain(0..usual).find_map(free).unwrap_or_else(|| {
            let never_lent = self.overflow.fetch_add(1, Relaxed) % (SHARED_QUEUES - BATCHES);
            locked(self.queues[never_lent].lock())
        });
        let mut turn = Turn { link: &self.link, end };
        USUAL_QUEUE.set(turn.end().index);
        Ok(turn)
    }

    pub fn call<Reply: DeserializeOwned>(&self, call: Call<'_>) -> io::Result<Reply> {
        self.turn()?.end().call(&self.link, call)
    }

    /// Takes a queue out of common use.
    pub fn lend(&self) -> io::Result<QueueEnd> {
        self.link.check()?;
        let mut lendable = self.queues.iter().rev().take(BATCHES);
        let mut end = lendable.find_map(|queue| locked(queue.lock()).take()).ok_or_else(|| {
            let text =
                format!("a client has at most {BATCHES} batches; drop one, or connect again");
            io::Error::new(ErrorKind::QuotaExceeded, text)
        })?;
        end.settle(&self.link).map(|()| end)
    }

    pub fn take_back(&self, end: QueueEnd) {
        let queue = &self.queues[end.index];
        *locked(queue.lock()) = Some(end);
    }

    /// Asks the runtime to stop, and waits until it has let go of its device.
    pub fn stop(&self) -> io::Result<()> {
        match self.call::<()>(Call::Stop) {
            // Somebody else's stop may have come first, and its outcome is announced to all.
            Err(error) if error.kind() == ErrorKind::NotConnected && !self.link.is_forked() => {}
            result => result?,
        }
        self.link.await_stop()
    }
}

impl Turn<'_> {
    pub fn end(&mut self) -> &mut QueueEnd {
        self.end.as_mut().expect("a turn is on a queue that is not lent")
    }

    pub fn window(&mut self) -> &mut [u8] {
        &mut self.end().window
    }

    /// Posts `command` and waits for what it gives.
    pub fn run(&mut self, command: Command) -> io::Result<u64> {
        let link = self.link;
        self.end().run(link, command)
    }
}
