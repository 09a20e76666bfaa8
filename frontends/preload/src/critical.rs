//! Critical sections, which make a stretch of this library as uninterruptible as a system call on
//! a file.
//!
//! A handler that ran in the middle of one could wait for a lock that its own thread holds, or jump
//! away and leave it locked. Blocking signals would cost two system calls, so the thread only sets
//! a flag, and the trampoline defers any signal that finds the flag set.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, compiler_fence};
use std::sync::{LockResult, PoisonError};

use crate::errno;
use crate::raw::change_mask;

struct ThreadState {
    inside: AtomicBool,
    /// Signals that are pending and blocked until the section ends, as the kernel's mask.
    deferred: AtomicU64,
}

thread_local! {
    static STATE: ThreadState =
        const { ThreadState { inside: AtomicBool::new(false), deferred: AtomicU64::new(0) } };
}

pub fn is_inside() -> bool {
    STATE.with(|state| state.inside.load(Relaxed))
}

/// Whether a signal has to wait. A handler must not run between the end of a section and the
/// unblocking either: its own calls would do the unblocking, and its return would undo that.
pub fn defers() -> bool {
    STATE.with(|state| state.inside.load(Relaxed) || state.deferred.load(Relaxed) != 0)
}

pub fn note_deferred(signal: i32) {
    STATE.with(|state| state.deferred.fetch_or(1 << (signal - 1), Relaxed));
}

/// Runs `work` and keeps `errno`. Gives `None` at once if the thread is already in this library.
#[inline]
pub fn section<T>(work: impl FnOnce() -> Option<T>) -> Option<T> {
    STATE.with(|state| {
        if state.inside.load(Relaxed) {
            return None;
        }
        state.inside.store(true, Relaxed);
        compiler_fence(SeqCst);
        let result = errno::preserved(work);
        compiler_fence(SeqCst);
        state.inside.store(false, Relaxed);
        compiler_fence(SeqCst);
        if state.deferred.load(Relaxed) != 0 {
            unblock(state.deferred.swap(0, Relaxed));
        }
        result
    })
}

/// Runs `work` with every signal blocked but the two that glibc keeps for itself, 32 and 33.
pub fn with_signals_blocked<T>(work: impl FnOnce() -> T) -> T {
    let old = change_mask(libc::SIG_BLOCK, !(0b11 << 31));
    let result = work();
    change_mask(libc::SIG_SETMASK, old);
    result
}

/// The handlers of those signals run before this returns.
#[cold]
fn unblock(signals: u64) {
    change_mask(libc::SIG_UNBLOCK, signals);
}

/// The guard of a lock, poisoned or not. Locks are taken only in a critical section.
pub fn locked<Guard>(result: LockResult<Guard>) -> Guard {
    result.unwrap_or_else(PoisonError::into_inner)
}
