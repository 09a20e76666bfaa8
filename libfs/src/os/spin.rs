//! How long a caller polls for a completion, and when it lets other threads have the core.

use std::time::{Duration, Instant};

/// How long a caller polls before it sleeps.
const SPIN: Duration = Duration::from_micros(100);
/// After this much polling it yields between polls, since the runtime may be waiting for the core.
const YIELD_AFTER: Duration = Duration::from_micros(10);
/// The same, while no other thread seems to want the core. It outlasts a slice of the runtime's
/// background work.
const YIELD_AFTER_ALONE: Duration = Duration::from_micros(60);
/// A yield that takes longer than this has let another thread run.
const CONTEXT_SWITCH: Duration = Duration::from_micros(3);
/// Polling is wasted on a slow device, and harmful on the runtime's own core. So each wait that
/// ends in sleep halves the next one's polling, and every so many waits try the full length again.
const RETRY: u32 = 32;
/// Polls between readings of the clock. Most commands finish before the first reading.
const POLLS: u32 = 128;

/// What the earlier waits on one queue have shown.
pub struct Spinner {
    /// Waits in a row that ended in sleep, modulo [`RETRY`].
    sleeps: u32,
    /// Whether another thread took the core at the last yield.
    contended: bool,
}

impl Default for Spinner {
    fn default() -> Spinner {
        Spinner { sleeps: 0, contended: true }
    }
}

impl Spinner {
    /// Calls `poll` until it gives something, or it is time to sleep.
    #[inline]
    pub(super) fn spin<R>(
        &mut self,
        is_clustered: impl Fn() -> bool,
        mut poll: impl FnMut() -> Option<R>,
    ) -> Option<R> {
        let mut began = None;
        while began.is_none_or(|began: Instant| began.elapsed() < SPIN / (1 << self.sleeps)) {
            for _ in 0..POLLS {
                if let Some(outcome) = poll() {
                    self.sleeps = 0;
                    return Some(outcome);
                }
                std::hint::spin_loop();
            }
            let now = Instant::now();
            // In a cluster the answer needs several processes to run, so the caller yields at once,
            // unless that has lately ended in sleep all the same.
            let yield_after = match self.contended {
                true if self.sleeps == 0 && is_clustered() => Duration::ZERO,
                true => YIELD_AFTER,
                false => YIELD_AFTER_ALONE,
            };
            if now - *began.get_or_insert(now) >= yield_after {
                std::thread::yield_now();
                self.contended = now.elapsed() > CONTEXT_SWITCH;
            }
        }
        self.sleeps = (self.sleeps + 1) % RETRY;
        None
    }
}
