//! The SPDK poller that turns the reactor, and stops the application when its work is done.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::ptr;
use std::time::Duration;

use reactor::Reactor;
use spdk_sys as sys;

use super::App;
use super::deadline::Deadline;

/// The most turns that SPDK's other pollers wait for.
const TURNS: usize = 16;
/// How long a stop waits for transfers to end and for virtual bdevs to be closed.
const DRAIN: Duration = Duration::from_secs(10);

/// After so long without work, other threads on this CPU go first.
const YIELD_AFTER: Duration = Duration::from_micros(5);
/// SPDK has no descriptor to sleep on while it polls NVMe or malloc bdevs, so the reactor naps: after
/// so long without work, for a sixteenth of the pause so far. Clients end a nap at once.
const NAP_AFTER: Duration = Duration::from_millis(1);
const LONGEST_NAP: Duration = Duration::from_millis(2);
/// A reactor that has to [spare the CPU](reactor::Handle::spare_cpu) stops polling after so long. A nap
/// lasts a millisecond at least, so while a completion or a command from the network is likely, it
/// sleeps for only this long at a time.
const DOZE: Duration = Duration::from_micros(30);

struct Poller {
    app: App,
    reactor: Reactor,
    registration: *mut sys::spdk_poller,
    naps: bool,
    has_target: bool,
    last_work: Cell<Duration>,
    /// When an idle turn gave way to SPDK's other pollers.
    idle_until: Cell<Option<Duration>>,
}

/// Turns `reactor` from now on. Call it on SPDK's application thread.
pub fn start(app: App, reactor: Reactor, naps: bool, has_target: bool) {
    let (registration, (last_work, idle_until)) = (ptr::null_mut(), Default::default());
    let poller = Box::into_raw(Box::new(Poller {
        app,
        reactor,
        registration,
        naps,
        has_target,
        last_work,
        idle_until,
    }));
    // SAFETY: this is an SPDK thread, and binding keeps it on this OS thread, which the reactor
    // cannot leave. The box belongs to `poll` from here on.
    unsafe {
        sys::spdk_thread_bind(sys::spdk_get_thread(), true);
        (*poller).registration =
            sys::spdk_poller_register_named(Some(poll), poller.cast(), 0, c"csdfs".as_ptr());
    }
}

unsafe extern "C" fn poll(poller: *mut c_void) -> c_int {
    let poller = poller.cast::<Poller>();
    // SAFETY: `start` made the box, and it is freed only below.
    let (worked, done) = unsafe { ((*poller).turn(), (*poller).is_done()) };
    if done {
        // SAFETY: the poller is unregistered, so this is the last call. Tasks are dropped first,
        // while the devices that they hold can still be closed.
        unsafe {
            let Poller { app, reactor, mut registration, .. } = *Box::from_raw(poller);
            app.0.deadline.set(Some(Deadline::start()));
            drop(reactor);
            sys::spdk_poller_unregister(&mut registration);
            sys::spdk_app_stop(0);
        }
    }
    (if worked { sys::SPDK_POLLER_BUSY } else { sys::SPDK_POLLER_IDLE }) as c_int
}

impl Poller {
    fn turn(&self) -> bool {
        let (state, idle_until) = (&self.app.0, self.idle_until.take());
        if !self.reactor.turn() {
            self.rest();
            return false;
        }
        let began = state.reactor.recently();
        state.fetching.update(|sum| sum + began.saturating_sub(idle_until.unwrap_or(began)));
        for _ in 1..TURNS {
            // Only SPDK's other pollers can complete a transfer, and somebody waits for it.
            if state.transfers.get() > 0 || !self.reactor.turn() {
                break;
            }
        }
        self.last_work.set(state.reactor.recently());
        true
    }

    fn rest(&self) {
        let clock = self.app.reactor();
        let pause = clock.recently() - self.last_work.get();
        if !self.naps || pause < YIELD_AFTER {
            return self.idle_until.set(Some(clock.recently()));
        } else if pause < if clock.spares_cpu() { DOZE } else { NAP_AFTER } {
            std::thread::yield_now();
        } else if pause < NAP_AFTER && (self.has_target || self.app.0.transfers.get() > 0) {
            std::thread::sleep(DOZE);
        } else {
            self.reactor.nap((pause / 16).min(LONGEST_NAP));
        }
        self.idle_until.set(Some(clock.now()));
    }

    fn is_done(&self) -> bool {
        let state = &self.app.0;
        state.finished.get().is_some_and(|since| {
            state.transfers.get() + state.virtual_bdevs.get() == 0
                || state.reactor.recently() > since + DRAIN
        })
    }
}
