//! The queues that a client's threads share, and the runtime that they lead to.

use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard};

use crossbeam_utils::CachePadded;
use protocol::queue::{Call, Command, QUEUES};
use serde::de::DeserializeOwned;

use super::peer::{Peer, Transport};
use super::queue::QueueEnd;
use super::sync::locked;

/// The last queue is the write log's, so that the holder of the log never waits for a queue.
pub(super) const LOG_QUEUE: usize = QUEUES - 1;
const SHARED_QUEUES: usize = LOG_QUEUE;
/// How many of the shared queues can be lent to batches.
const BATCHES: usize = 8;

thread_local! {
    /// The queue that this thread used last: likely to be free, polled and in this core's cache.
    static USUAL_QUEUE: Cell<usize> = const { Cell::new(0) };
}

/// A place for a queue, which is empty while the queue is lent out.
type Slot<T> = Option<QueueEnd<T>>;

pub(super) struct Channel<T: Transport> {
    peer: Peer<T>,
    queues: [CachePadded<Mutex<Slot<T>>>; SHARED_QUEUES],
    /// Spreads the threads that find every queue taken.
    overflow: CachePadded<AtomicUsize>,
}

/// A queue that one thread has to itself for the length of an operation.
pub(super) struct QueueGuard<'a, T: Transport> {
    peer: &'a Peer<T>,
    slot: MutexGuard<'a, Slot<T>>,
}

impl<T: Transport> Channel<T> {
    pub fn new(peer: Peer<T>) -> Self {
        let queue = |index| Mutex::new(Some(QueueEnd::new(&peer, index))).into();
        Channel { queues: std::array::from_fn(queue), overflow: CachePadded::default(), peer }
    }

    pub fn peer(&self) -> &Peer<T> {
        &self.peer
    }

    /// Takes a free queue, and waits for one only if more threads than queues are in a call.
    pub fn queue(&self) -> io::Result<QueueGuard<'_, T>> {
        self.peer.check()?;
        let usual = USUAL_QUEUE.get();
        let free = |index: usize| self.queues[index].try_lock().ok().filter(|slot| slot.is_some());
        let slot = (usual..SHARED_QUEUES).chain(0..usual).find_map(free).unwrap_or_else(|| {
            let never_lent = self.overflow.fetch_add(1, Relaxed) % (SHARED_QUEUES - BATCHES);
            locked(self.queues[never_lent].lock())
        });
        let mut queue = QueueGuard { peer: &self.peer, slot };
        USUAL_QUEUE.set(queue.end().index());
        Ok(queue)
    }

    pub fn call<Reply: DeserializeOwned>(&self, call: Call<'_>) -> io::Result<Reply> {
        self.queue()?.end().call(&self.peer, call)
    }

    /// Takes a queue out of common use.
    pub fn lend(&self) -> io::Result<QueueEnd<T>> {
        self.peer.check()?;
        let mut lendable = self.queues.iter().rev().take(BATCHES);
        let mut end = lendable.find_map(|queue| locked(queue.lock()).take()).ok_or_else(|| {
            let text =
                format!("a client has at most {BATCHES} batches; drop one, or connect again");
            io::Error::new(ErrorKind::QuotaExceeded, text)
        })?;
        end.drain(&self.peer).map(|()| end)
    }

    pub fn take_back(&self, end: QueueEnd<T>) {
        let queue = &self.queues[end.index()];
        *locked(queue.lock()) = Some(end);
    }
}

impl<T: Transport> QueueGuard<'_, T> {
    pub fn end(&mut self) -> &mut QueueEnd<T> {
        self.slot.as_mut().expect("only a queue that is not lent is guarded")
    }

    pub fn window(&mut self) -> &mut [u8] {
        self.end().window()
    }

    /// Posts `command` and waits for its outcome.
    pub fn run(&mut self, command: Command) -> io::Result<u64> {
        let peer = self.peer;
        self.end().run(peer, command)
    }
}
