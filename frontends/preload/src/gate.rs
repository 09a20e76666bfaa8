//! Keeps a handshake apart from the program's calls that name descriptors by number.
//!
//! A handshake briefly holds low numbers that the program takes for free, and may close or `dup2`
//! over. The program's calls wait for a handshake, and a handshake is put off while one is under way.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use rustix::thread::futex;

use crate::shield;

const SHUT: u32 = 1 << 31;

/// The calls under way, or `SHUT`.
#[derive(Default)]
pub struct Gate(AtomicU32);

/// Held for the length of a call. One that a `longjmp` loses only prevents later handshakes.
pub struct Pass<'a>(&'a Gate);

impl Gate {
    /// `None` for the calls of the handshake itself.
    pub fn pass(&self) -> Option<Pass<'_>> {
        let enter = |calls| (calls != SHUT).then_some(calls + 1);
        while self.0.fetch_update(Acquire, Relaxed, enter).is_err() {
            if shield::is_raised() {
                return None;
            }
            let _ = futex::wait(&self.0, futex::Flags::PRIVATE, SHUT, None);
        }
        Some(Pass(self))
    }

    /// Runs `handshake`, unless a call or another handshake is under way.
    pub fn shut_for(&self, handshake: impl FnOnce()) -> Option<()> {
        self.0.compare_exchange(0, SHUT, Acquire, Relaxed).ok()?;
        handshake();
        self.0.store(0, Release);
        let _ = futex::wake(&self.0, futex::Flags::PRIVATE, i32::MAX as u32);
        Some(())
    }
}

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        // A child that was forked in the middle of the call has a new gate.
        let _ = self
            .0
            .0
            .fetch_update(Release, Relaxed, |calls| calls.checked_sub(1).filter(|_| calls != SHUT));
    }
}
