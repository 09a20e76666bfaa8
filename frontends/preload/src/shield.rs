//! Makes a stretch of this library as uninterruptible as a system call on a file.
//!
//! A handler that ran in the middle of one could wait for a lock that its own thread holds, or jump
//! away and leave it locked. Blocking signals would cost two system calls, so the thread only raises
//! a flag, and the [relay](crate::relay) puts off any signal that finds it raised.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, compiler_fence};

use crate::{errno, relay};

struct Shield {
    raised: AtomicBool,
    /// Signals that are pending and blocked until it is lowered, as the kernel's mask.
    deferred: AtomicU64,
}

thread_local! {
    static SHIELD: Shield =
        const { Shield { raised: AtomicBool::new(false), deferred: AtomicU64::new(0) } };
}

pub fn is_raised() -> bool {
    SHIELD.with(|shield| shield.raised.load(Relaxed))
}

/// A handler must not come between the lowering and the unblocking either: its own calls would do
/// the unblocking, and its return would undo that.
pub fn defers() -> bool {
    SHIELD.with(|shield| shield.raised.load(Relaxed) || shield.deferred.load(Relaxed) != 0)
}

pub fn note_deferred(signal: i32) {
    SHIELD.with(|shield| shield.deferred.fetch_or(1 << (signal - 1), Relaxed));
}

/// Runs `work` and keeps `errno`. Gives `None` at once if the thread is already in this library.
#[inline]
pub fn shielded<T>(work: impl FnOnce() -> Option<T>) -> Option<T> {
    SHIELD.with(|shield| {
        if shield.raised.load(Relaxed) {
            return None;
        }
        shield.raised.store(true, Relaxed);
        compiler_fence(SeqCst);
        let result = errno::preserved(work);
        compiler_fence(SeqCst);
        shield.raised.store(false, Relaxed);
        compiler_fence(SeqCst);
        if shield.deferred.load(Relaxed) != 0 {
            relay::unblock(shield.deferred.swap(0, Relaxed));
        }
        result
    })
}
