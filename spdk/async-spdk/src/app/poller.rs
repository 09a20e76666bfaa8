//! The SPDK poller that turns the reactor, and stops the application when its work is done.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::ptr;
use std::time::Duration;

use bdev::Reactor;
use spdk_sys as sys;

use super::App;

/// The most turns that SPDK's other pollers wait for.
const TURNS: usize = 16;
/// How long a stop waits for transfers to end and for virtual bdevs to be closed.
const DRAIN: Duration = Duration::from_secs(10);

struct Poller {
    app: App,
    reactor: Reactor,
    registration: *mut sys::spdk_poller,
}

/// Turns `reactor` from now on. Call it on SPDK's application thread.
pub fn start(app: App, reactor: Reactor) {
    let poller = Box::into_raw(Box::new(Poller { app, reactor, registration: ptr::null_mut() }));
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
            let Poller { reactor, mut registration, .. } = *Box::from_raw(poller);
            drop(reactor);
            sys::spdk_poller_unregister(&mut registration);
            sys::spdk_app_stop(0);
        }
    }
    (if worked { sys::SPDK_POLLER_BUSY } else { sys::SPDK_POLLER_IDLE }) as c_int
}

impl Poller {
    fn turn(&self) -> bool {
        for turns in 0..TURNS {
            if !self.reactor.turn() {
                return turns > 0;
            }
            // Only SPDK's other pollers can complete a transfer, and somebody waits for it.
            if self.app.0.transfers.get() > 0 {
                break;
            }
        }
        true
    }

    fn is_done(&self) -> bool {
        let state = &self.app.0;
        state.finished.get().is_some_and(|since| {
            state.transfers.get() + state.virtual_bdevs.get() == 0
                || state.reactor.recently() > since + DRAIN
        })
    }
}
