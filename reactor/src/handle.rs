//! What tasks and devices can ask of their reactor.

use std::io;
use std::os::fd::BorrowedFd;

use std::rc::{Rc, Weak};
use std::task::Poll;
use std::time::Duration;

use futures_lite::future;

use super::{Bell, Parker, Poller, Shared};

/// What tasks and devices hold of their reactor.
#[derive(Clone)]
pub struct Handle(pub(super) Rc<Shared>);

impl Handle {
    /// Runs `task` in the background. Its waker must be used on this thread only; other threads
    /// reach the reactor through a [`Poller`] and a [`Bell`].
    pub fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        if let Some(tasks) = self.0.tasks.upgrade() {
            tasks.spawn(task);
        }
    }

    /// Polls `poller` on every turn for as long as it lives.
    pub fn add_poller(&self, poller: Weak<dyn Poller>) {
        self.0.pollers.borrow_mut().push(poller);
    }

    /// Wakes the reactor each time `fd` is signalled. The watch is edge-triggered, so nobody needs
    /// to read the descriptor.
    pub fn wake_on(&self, fd: BorrowedFd<'_>) -> io::Result<()> {
        self.parker()?.watch(fd)
    }

    /// Ends a watch. Closing the descriptor does not, if another process holds a copy.
    pub fn stop_waking_on(&self, fd: BorrowedFd<'_>) -> io::Result<()> {
        self.parker()?.unwatch(fd)
    }

    /// Says that the reactor waits for other processes, which may need its core. It then polls
    /// less when it finds that it has company.
    pub fn expect_company(&self) {
        self.0.idler.adapts.set(true);
    }

    /// Says that the process has a CPU quota, which polling would use up. An idle reactor then sleeps
    /// almost at once.
    pub fn spare_cpu(&self) {
        self.0.idler.spares_cpu.set(true);
    }

    /// Whether [`spare_cpu`](Self::spare_cpu) has been called.
    pub fn spares_cpu(&self) -> bool {
        self.0.idler.spares_cpu.get()
    }

    /// A way for other threads to wake the reactor.
    pub fn bell(&self) -> io::Result<Bell> {
        Ok(self.parker()?.bell())
    }

    fn parker(&self) -> io::Result<&Parker> {
        self.0.parker.as_ref().ok_or_else(|| io::Error::other("a simulated reactor never sleeps"))
    }

    /// Time since the reactor was made.
    pub fn now(&self) -> Duration {
        self.0.latest.set(self.0.clock.now());
        self.0.latest.get()
    }

    /// [`now`](Self::now) as of the start of this turn, which costs no reading of the clock.
    pub fn recently(&self) -> Duration {
        self.0.turn_began.get()
    }

    /// Time since the Unix epoch.
    pub fn wall_clock(&self) -> Duration {
        self.0.clock.wall()
    }

    /// The total length of the turns that had work.
    pub fn busy(&self) -> Duration {
        self.0.busy.get()
    }

    /// Waits for `duration`.
    pub async fn sleep(&self, duration: Duration) {
        let key = (self.now() + duration, self.0.next_timer.get());
        self.0.next_timer.set(key.1 + 1);
        future::poll_fn(|cx| {
            if self.recently() >= key.0 {
                return Poll::Ready(());
            }
            self.0.timers.borrow_mut().insert(key, cx.waker().clone());
            Poll::Pending
        })
        .await;
    }

    /// Yields if this task has used up its slice. Long-running work calls it often.
    pub async fn breathe(&self) {
        if self.now() > self.0.slice_ends.get() {
            future::yield_now().await;
        }
    }
}
