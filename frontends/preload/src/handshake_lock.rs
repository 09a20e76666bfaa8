//! Keeps a handshake apart from the program's calls that name descriptors by number.
//!
//! A handshake briefly holds low numbers that the program takes for free, and may close or `dup2`
//! over. The program's calls wait for a handshake, and a handshake is put off while one is under way.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use rustix::thread::futex;

use crate::critical;

const EXCLUSIVE: u32 = 1 << 31;

/// A reader-writer lock, whose word holds the number of calls under way, or `EXCLUSIVE`.
#[derive(Default)]
pub struct HandshakeLock(AtomicU32);

/// Held for the length of a call. One that a `longjmp` loses only prevents later handshakes.
pub struct SharedGuard<'a>(&'a HandshakeLock);

impl HandshakeLock {
    /// Waits for a handshake to end. Gives `None` for the calls of the handshake itself.
    pub fn shared(&self) -> Option<SharedGuard<'_>> {
        let enter = |calls| (calls != EXCLUSIVE).then_some(calls + 1);
        while self.0.fetch_update(Acquire, Relaxed, enter).is_err() {
            if critical::is_inside() {
                return None;
            }
            let _ = futex::wait(&self.0, futex::Flags::PRIVATE, EXCLUSIVE, None);
        }
        Some(SharedGuard(self))
    }

    /// Runs `handshake`, unless a call or another handshake is under way.
    pub fn try_exclusive(&self, handshake: impl FnOnce()) -> Option<()> {
        self.0.compare_exchange(0, EXCLUSIVE, Acquire, Relaxed).ok()?;
        handshake();
        self.0.store(0, Release);
        let _ = futex::wake(&self.0, futex::Flags::PRIVATE, i32::MAX as u32);
        Some(())
    }
}

impl Drop for SharedGuard<'_> {
    fn drop(&mut self) {
        // A child that was forked in the middle of the call has a new lock.
        let leave = |calls: u32| calls.checked_sub(1).filter(|_| calls != EXCLUSIVE);
        let _ = self.0.0.fetch_update(Release, Relaxed, leave);
    }
}
