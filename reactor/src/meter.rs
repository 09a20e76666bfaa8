//! Accounting for the time that some of a reactor's tasks take.

use std::cell::Cell;
use std::pin::pin;
use std::time::Duration;

use futures_lite::future;

use crate::Handle;

/// Adds up the time spent polling the futures that it runs.
#[derive(Default)]
pub struct Meter {
    total: Cell<Duration>,
}

impl Meter {
    /// Runs `work`, counting the time that it holds the reactor but not the time that it waits.
    pub async fn run<T>(&self, reactor: &Handle, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        future::poll_fn(|cx| {
            let began = reactor.now();
            let poll = work.as_mut().poll(cx);
            self.total.update(|total| total + (reactor.now() - began));
            poll
        })
        .await
    }

    /// The time counted so far.
    pub fn total(&self) -> Duration {
        self.total.get()
    }
}
