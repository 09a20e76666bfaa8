//! The reactor, and the handle through which tasks and devices share its state.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::os::fd::BorrowedFd;
use std::pin::pin;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use futures_lite::future;

use crate::clock::Clock;
use crate::idle::{Idler, Rest};
use crate::parker::{Bell, Parker};
use crate::tasks::Tasks;

/// How long a task runs before [`Handle::breathe`] yields.
const SLICE: Duration = Duration::from_micros(20);
/// A poller that moves long transfers leaves as much work behind, so the task after it gets as
/// much time, up to this.
const LONGEST_SLICE: Duration = Duration::from_micros(100);

/// A source of work that the reactor checks on every turn.
pub trait Poller {
    /// Does whatever is ready, and says whether there was anything.
    fn poll(&self) -> bool;

    /// The reactor is about to sleep. Arranges for new work to make a descriptor given to
    /// [`Handle::wake_on`] readable, or returns false if work has turned up.
    fn may_sleep(&self) -> bool {
        true
    }

    /// The reactor is polling again. Follows every round of `may_sleep` calls.
    fn awake(&self) {}
}

/// Owns the tasks and pollers of one thread. Dropping it drops them wherever they stand.
pub struct Reactor {
    handle: Handle,
    tasks: Rc<Tasks>,
}

struct Shared {
    tasks: Weak<Tasks>,
    clock: Clock,
    /// A simulated reactor never sleeps.
    parker: Option<Parker>,
    idler: Idler,
    pollers: RefCell<Vec<Weak<dyn Poller>>>,
    timers: RefCell<BTreeMap<(Duration, u64), Waker>>,
    next_timer: Cell<u64>,
    turn_began: Cell<Duration>,
    /// The last reading of the clock through a handle.
    latest: Cell<Duration>,
    slice_ends: Cell<Duration>,
    worked: Cell<bool>,
    busy: Cell<Duration>,
}

impl Reactor {
    /// A reactor on the machine's clock.
    pub fn new() -> io::Result<Reactor> {
        Ok(Reactor::with(Clock::real(), Some(Parker::new()?)))
    }

    /// A reactor whose runs repeat exactly: its clock ticks when it is read, and jumps to the next
    /// timer when there is nothing to do.
    pub fn simulated() -> Reactor {
        Reactor::with(Clock::simulated(), None)
    }

    fn with(clock: Clock, parker: Option<Parker>) -> Reactor {
        let tasks = Rc::default();
        let shared = Shared {
            tasks: Rc::downgrade(&tasks),
            clock,
            parker,
            idler: Idler::default(),
            pollers: RefCell::default(),
            timers: RefCell::default(),
            next_timer: Cell::default(),
            turn_began: Cell::default(),
            latest: Cell::default(),
            slice_ends: Cell::default(),
            worked: Cell::default(),
            busy: Cell::default(),
        };
        Reactor { handle: Handle(Rc::new(shared)), tasks }
    }

    /// A handle for tasks and devices.
    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// Fires due timers, runs every poller and then one task, and says whether any had work.
    /// Pollers, which carry the foreground, thus wait for one slice of background work at most.
    pub fn turn(&self) -> bool {
        let shared = &*self.handle.0;
        let now = shared.clock.now();
        let began = shared.turn_began.replace(now);
        if shared.worked.get() {
            shared.busy.update(|busy| busy + (now - began));
        }
        shared.slice_ends.set(now + SLICE);
        let mut worked = shared.fire_timers(now);
        shared.each_poller(|poller| worked |= poller.poll());
        let latest = shared.latest.get();
        if latest > now + 2 * SLICE {
            shared.slice_ends.set(latest + (latest - now).min(LONGEST_SLICE));
        }
        worked |= self.tasks.run_next();
        shared.worked.set(worked);
        worked
    }

    /// Sleeps as an idle reactor does, but for `longest` at most. It is for a host that has work
    /// of its own to poll for.
    pub fn nap(&self, longest: Duration) {
        self.handle.0.sleep(Some(longest));
    }

    /// Turns until `future` is done, sleeping whenever there has been no work for a while.
    ///
    /// # Panics
    /// If the reactor is simulated and nothing can make progress.
    pub fn block_on<T>(&self, future: impl Future<Output = T>) -> T {
        let shared = &*self.handle.0;
        let woken = Arc::new(Woken(AtomicBool::new(true)));
        let waker = Waker::from(woken.clone());
        let mut future = pin!(future);
        let mut last_work = shared.clock.now();
        loop {
            if woken.0.load(Ordering::Relaxed) {
                woken.0.store(false, Ordering::Relaxed);
                if let Poll::Ready(value) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
                    return value;
                }
            }
            if self.turn() || woken.0.load(Ordering::Relaxed) {
                last_work = shared.turn_began.get();
                continue;
            }
            let now = shared.turn_began.get();
            match shared.parker.as_ref().map_or(Rest::Sleep, |_| shared.idler.rest(now, last_work))
            {
                Rest::Poll => {}
                Rest::GiveWay => shared.idler.give_way(|| shared.clock.now()),
                Rest::Sleep => shared.sleep(None),
            }
        }
    }
}

/// A waker that sets a flag.
pub(crate) struct Woken(pub AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// What tasks and devices hold of their reactor.
#[derive(Clone)]
pub struct Handle(Rc<Shared>);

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

impl Shared {
    fn fire_timers(&self, now: Duration) -> bool {
        let mut timers = self.timers.borrow_mut();
        let before = timers.len();
        while let Some(timer) = timers.first_entry().filter(|timer| timer.key().0 <= now) {
            timer.remove().wake();
        }
        timers.len() < before
    }

    /// A poller may add another, so the list is not borrowed across a call.
    fn each_poller(&self, mut call: impl FnMut(&dyn Poller)) {
        let nth = |index: usize| self.pollers.borrow().get(index).map(Weak::upgrade);
        let mut index = 0;
        while let Some(poller) = nth(index) {
            if let Some(poller) = poller {
                call(&*poller);
                index += 1;
            } else {
                self.pollers.borrow_mut().remove(index);
            }
        }
    }

    fn sleep(&self, longest: Option<Duration>) {
        let deadline = self.timers.borrow().first_key_value().map(|(key, _)| key.0);
        let Some(parker) = &self.parker else {
            return self.clock.jump_to(deadline.expect("the simulation is deadlocked"));
        };
        let timeout = deadline.map(|deadline| deadline.saturating_sub(self.clock.now()));
        if timeout.is_some_and(|timeout| timeout < self.idler.spin(self.turn_began.get())) {
            return;
        }
        let mut idle = true;
        self.each_poller(|poller| idle &= poller.may_sleep());
        if idle {
            parker.park(timeout.into_iter().chain(longest).min());
        }
        self.each_poller(|poller| poller.awake());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Event;

    #[test]
    fn timers_fire_in_order_on_either_clock() {
        for reactor in [Reactor::new().unwrap(), Reactor::simulated()] {
            let order = Rc::new(RefCell::new(Vec::new()));
            for millis in [200, 1] {
                let (handle, order) = (reactor.handle(), order.clone());
                reactor.handle().spawn(async move {
                    handle.sleep(Duration::from_millis(millis)).await;
                    order.borrow_mut().push(millis);
                });
            }
            reactor.block_on(reactor.handle().sleep(Duration::from_millis(400)));
            assert_eq!(*order.borrow(), [1, 200]);
        }
    }

    #[test]
    #[should_panic(expected = "in a task")]
    fn a_panic_in_a_task_reaches_the_host() {
        let reactor = Reactor::simulated();
        reactor.handle().spawn(async { panic!("in a task") });
        reactor.turn();
    }

    #[test]
    fn dropping_the_reactor_drops_waiting_tasks() {
        let (reactor, event) = (Reactor::simulated(), Rc::new(Event::default()));
        let (held, handle) = (event.clone(), reactor.handle());
        reactor.handle().spawn(async move {
            held.until(|| false).await;
            drop(handle);
        });
        while reactor.turn() {}
        drop(reactor);
        assert_eq!(Rc::strong_count(&event), 1);
    }
}
