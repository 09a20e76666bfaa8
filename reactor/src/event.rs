//! Waiting for a condition that another task on the same reactor brings about.

use std::cell::RefCell;
use std::task::{Poll, Waker};

use futures_lite::future;

/// Wakes its waiters so that they test their conditions again.
#[derive(Default)]
pub struct Event {
    waiters: RefCell<Vec<Waker>>,
}

impl Event {
    /// Tells every waiter that its condition may have changed.
    #[inline]
    pub fn notify(&self) {
        if self.has_waiters() {
            self.waiters.borrow_mut().drain(..).for_each(Waker::wake);
        }
    }

    /// Whether a notification would reach anybody.
    #[inline]
    pub fn has_waiters(&self) -> bool {
        !self.waiters.borrow().is_empty()
    }

    /// Waits until `condition` holds. No other task runs between its last test and the return.
    pub async fn until(&self, mut condition: impl FnMut() -> bool) {
        future::poll_fn(|cx| {
            if condition() {
                return Poll::Ready(());
            }
            let mut waiters = self.waiters.borrow_mut();
            if !waiters.last().is_some_and(|last| last.will_wake(cx.waker())) {
                waiters.push(cx.waker().clone());
            }
            Poll::Pending
        })
        .await;
    }

    /// Waits for the next notification, or for any other wake-up of this task.
    pub async fn next(&self) {
        let mut waited = false;
        self.until(|| std::mem::replace(&mut waited, true)).await;
    }
}
