//! The machine's time, or a simulation's.

use std::cell::Cell;
use std::time::{Duration, Instant, SystemTime};

pub(super) enum Clock {
    Real(Instant),
    Simulated(Cell<Duration>),
}

impl Clock {
    pub fn real() -> Clock {
        Clock::Real(Instant::now())
    }

    pub fn simulated() -> Clock {
        Clock::Simulated(Cell::default())
    }

    pub fn now(&self) -> Duration {
        match self {
            Clock::Real(start) => start.elapsed(),
            Clock::Simulated(now) => {
                now.update(|now| now + Duration::from_micros(2));
                now.get()
            }
        }
    }

    pub fn wall(&self) -> Duration {
        match self {
            Clock::Real(_) => SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
            Clock::Simulated(_) => self.now(),
        }
    }

    pub fn jump_to(&self, time: Duration) {
        if let Clock::Simulated(now) = self {
            now.update(|now| now.max(time));
        }
    }
}
