//! Bounds on memory that grows with use.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// An amount of memory that its users reserve from before they allocate. Clones share the amount,
/// and any thread may reserve.
#[derive(Clone, Debug)]
pub struct Budget {
    limit: u64,
    used: Arc<AtomicU64>,
}

/// A part of a [`Budget`], which goes back when this is dropped.
#[derive(Debug)]
pub struct Reservation {
    budget: Budget,
    bytes: u64,
}

impl Default for Budget {
    /// A budget with no limit.
    fn default() -> Budget {
        Budget::new(u64::MAX)
    }
}

impl Budget {
    /// A budget of `limit` bytes, all of them free.
    pub fn new(limit: u64) -> Budget {
        Budget { limit, used: Arc::default() }
    }

    /// The most that can be reserved at once.
    pub fn limit(&self) -> u64 {
        self.limit
    }

    /// What is reserved now.
    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    /// Reserves `bytes`, if so many are free.
    pub fn reserve(&self, bytes: u64) -> Option<Reservation> {
        let mut reservation = Reservation { budget: self.clone(), bytes: 0 };
        reservation.resize(bytes).then_some(reservation)
    }
}

impl Reservation {
    /// Its size.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Makes it `bytes` large. If the budget lacks the room, it stays as it is and this gives false.
    #[must_use]
    pub fn resize(&mut self, bytes: u64) -> bool {
        let Budget { limit, used } = &self.budget;
        let resized = |used: u64| (used - self.bytes).checked_add(bytes).filter(|sum| sum <= limit);
        let fits = used.fetch_update(Relaxed, Relaxed, resized).is_ok();
        if fits {
            self.bytes = bytes;
        }
        fits
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.budget.used.fetch_sub(self.bytes, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reservations_never_exceed_the_limit_and_come_back() {
        let budget = Budget::new(10);
        let mut first = budget.reserve(6).unwrap();
        assert!(budget.clone().reserve(5).is_none());
        let second = budget.reserve(4).unwrap();
        assert!(!first.resize(7) && !first.resize(u64::MAX));
        assert!(first.resize(1));
        drop(second);
        assert_eq!((first.bytes(), budget.used()), (1, 1));
    }
}
