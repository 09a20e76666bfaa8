//! A limit on SPDK's shutdown, which waits without end for a controller that cannot be reset.
#![allow(unsafe_code)]

use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;

const LIMIT: Duration = Duration::from_secs(20);

/// Ends the process unless it is dropped in time.
pub struct Deadline {
    _held: Sender<()>,
}

impl Deadline {
    pub fn start() -> Deadline {
        let (_held, dropped) = mpsc::channel();
        // If the thread cannot start, the shutdown goes ahead without a limit.
        let _ = thread::Builder::new().name("spdk-deadline".into()).spawn(move || {
            if dropped.recv_timeout(LIMIT) == Err(RecvTimeoutError::Timeout) {
                tracing::error!(
                    "SPDK has not let go of its devices in {LIMIT:?}; ending all the same"
                );
                // SAFETY: it runs none of the exit handlers, which would race with the reactors.
                unsafe { spdk_sys::_exit(1) }
            }
        });
        Deadline { _held }
    }
}
