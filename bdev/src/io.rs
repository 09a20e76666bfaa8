//! The future that a device operation returns.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

/// The outcome of an operation that has already started. One that finished at once allocates
/// nothing.
#[must_use = "the operation may have failed"]
pub struct Io<T>(State<T>);

enum State<T> {
    Ready(Option<io::Result<T>>),
    Pending(Rc<Slot<T>>),
}

struct Slot<T> {
    result: Cell<Option<io::Result<T>>>,
    waker: Cell<Option<Waker>>,
    /// Nobody is left to take the result.
    abandoned: Cell<bool>,
}

/// The device's end of a pending [`Io`]. Dropping it unused fails the operation.
pub struct Completer<T>(Option<Rc<Slot<T>>>);

impl<T> Io<T> {
    /// An operation that has finished.
    pub fn ready(result: io::Result<T>) -> Io<T> {
        Io(State::Ready(Some(result)))
    }

    /// An operation that the returned [`Completer`] will finish.
    pub fn pending() -> (Completer<T>, Io<T>) {
        let slot = Slot::new();
        (Completer(Some(slot.clone())), Io(State::Pending(slot)))
    }

    /// Waits for every operation, even after one has failed. Gives the results or the first error.
    pub async fn all(operations: impl IntoIterator<Item = Io<T>>) -> io::Result<Vec<T>> {
        let mut results = Vec::new();
        for operation in operations {
            results.push(operation.await);
        }
        results.into_iter().collect()
    }

    /// Takes the result, if there is one yet.
    pub fn try_take(&mut self) -> Option<io::Result<T>> {
        match &mut self.0 {
            State::Ready(result) => result.take(),
            State::Pending(slot) => slot.result.take(),
        }
    }
}

/// A source of pending operations that allocates only when more are under way than ever before.
pub struct IoCache<T>(RefCell<VecDeque<Rc<Slot<T>>>>);

impl<T> Default for IoCache<T> {
    fn default() -> Self {
        IoCache(RefCell::default())
    }
}

impl<T> IoCache<T> {
    const SLOTS: usize = 256;

    /// As [`Io::pending`].
    pub fn pending(&self) -> (Completer<T>, Io<T>) {
        let mut slots = self.0.borrow_mut();
        let oldest = slots.pop_front();
        let slot = match oldest {
            Some(slot) if Rc::strong_count(&slot) == 1 => slot,
            busy => {
                let room = slots.len() + 2 <= Self::SLOTS;
                slots.extend(busy.filter(|_| room));
                Slot::new()
            }
        };
        slots.push_back(slot.clone());
        slot.abandoned.set(false);
        (Completer(Some(slot.clone())), Io(State::Pending(slot)))
    }
}

/// A cached slot outlives its operation, and must not keep that one's buffer.
impl<T> Drop for Io<T> {
    fn drop(&mut self) {
        if let State::Pending(slot) = &self.0 {
            slot.abandoned.set(true);
            drop((slot.result.take(), slot.waker.take()));
        }
    }
}

impl<T> Slot<T> {
    fn new() -> Rc<Slot<T>> {
        Rc::new(Slot {
            result: Cell::new(None),
            waker: Cell::new(None),
            abandoned: Cell::new(false),
        })
    }
}

impl<T> Unpin for Io<T> {}

impl<T> Future for Io<T> {
    type Output = io::Result<T>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        if let Some(result) = self.try_take() {
            return Poll::Ready(result);
        }
        let State::Pending(slot) = &self.0 else { panic!("polled after completion") };
        slot.waker.set(Some(cx.waker().clone()));
        Poll::Pending
    }
}

impl<T> Completer<T> {
    /// Finishes the operation.
    pub fn complete(mut self, result: io::Result<T>) {
        self.finish(|| result);
    }

    fn finish(&mut self, result: impl FnOnce() -> io::Result<T>) {
        if let Some(slot) = self.0.take().filter(|slot| !slot.abandoned.get()) {
            slot.result.set(Some(result()));
            if let Some(waker) = slot.waker.take() {
                waker.wake();
            }
        }
    }
}

impl<T> Drop for Completer<T> {
    fn drop(&mut self) {
        self.finish(|| Err(io::Error::other("the device went away")));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cached_operations_never_see_one_anothers_results() {
        let cache = IoCache::<()>::default();
        drop(cache.pending());
        let (completer, mut first) = cache.pending();
        assert!(first.try_take().is_none());
        completer.complete(Ok(()));
        let (_completer, mut second) = cache.pending();
        assert!(second.try_take().is_none() && first.try_take().is_some());
    }
}
