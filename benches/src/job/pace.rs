//! When operations start: each as the one before it ends, or on a fixed schedule.

use std::time::{Duration, Instant};
use std::{hint, thread};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::Work;
use crate::report::latency::Latencies;
use crate::system::interrupt::Interrupt;

/// The last part of a wait is spent spinning, since a sleep can overshoot by about this much.
const SPIN: Duration = Duration::from_millis(1);
const LONGEST_SLEEP: Duration = Duration::from_millis(100);
/// Operations that never started are recorded in at most this many groups.
const MISSED_GROUPS: u64 = 10_000;

/// How long and how often to measure. A `None` leaves the choice to each workload.
#[derive(Clone, Copy)]
pub struct Timing {
    /// The least length of a timed run.
    pub duration: Option<Duration>,
    /// The length of the untimed run before the timed ones.
    pub warm_up: Option<Duration>,
    /// How many times to take each measurement.
    pub repeats: Option<u32>,
    /// The operations that fall due in a second. `None` is as fast as they go.
    pub rate: Option<f64>,
}

impl Timing {
    /// The untimed run that goes before timed ones of `length`.
    pub(crate) fn warm_up(self, length: Duration) -> Duration {
        self.warm_up.unwrap_or(length / 4)
    }
}

/// One timed run.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Pace {
    pub length: Duration,
    /// Operations that fall due in a second.
    pub rate: Option<f64>,
}

impl Pace {
    pub fn shared_by(self, threads: usize) -> Pace {
        Pace { rate: self.rate.map(|rate| rate / threads as f64), ..self }
    }

    pub fn run(self, work: &mut (impl Work + ?Sized), interrupt: Interrupt) -> Result<Latencies> {
        match self.rate {
            None => self.back_to_back(work, interrupt),
            Some(rate) => self.on_schedule(rate, work, interrupt),
        }
    }

    fn back_to_back(
        self,
        work: &mut (impl Work + ?Sized),
        interrupt: Interrupt,
    ) -> Result<Latencies> {
        let (mut latencies, began) = (Latencies::new(), Instant::now());
        while latencies.elapsed < self.length {
            interrupt.check()?;
            let latency = work.step()?;
            latencies.record_at(began.elapsed(), latency);
        }
        Ok(latencies)
    }

    /// A latency runs from when the operation was due, so a stall is charged to every operation
    /// that it held up, and not only to the one that met it.
    fn on_schedule(
        self,
        rate: f64,
        work: &mut (impl Work + ?Sized),
        interrupt: Interrupt,
    ) -> Result<Latencies> {
        let due = |operation: u64| Duration::from_secs_f64(operation as f64 / rate);
        let all = ((self.length.as_secs_f64() * rate).ceil() as u64).max(1);
        let (mut latencies, began, mut next) = (Latencies::new(), Instant::now(), 0);
        while next < all && latencies.elapsed < self.length {
            let late = wait_until(began + due(next), interrupt)?;
            let latency = late + work.step()?;
            latencies.record_at(began.elapsed(), latency);
            next += 1;
        }
        wait_until(began + self.length, interrupt)?;
        latencies.elapsed = latencies.elapsed.max(self.length);

        let group = (all - next).div_ceil(MISSED_GROUPS).max(1);
        for first in (next..all).step_by(group as usize) {
            let count = group.min(all - first);
            let waited = latencies.elapsed.saturating_sub(due(first + count / 2));
            latencies.record_missed(waited, count);
        }
        Ok(latencies)
    }
}

/// Gives how long ago `due` was, if it had passed already.
fn wait_until(due: Instant, interrupt: Interrupt) -> Result<Duration> {
    loop {
        interrupt.check()?;
        let now = Instant::now();
        match due.checked_duration_since(now) {
            None => return Ok(now - due),
            Some(left) if left > SPIN => thread::sleep((left - SPIN).min(LONGEST_SLEEP)),
            Some(_) => hint::spin_loop(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STALL: Duration = Duration::from_millis(200);

    /// Its first operation stalls, and the others take no time.
    struct Stalling(bool);

    impl Work for Stalling {
        fn step(&mut self) -> Result<Duration> {
            let time = if std::mem::take(&mut self.0) { STALL } else { Duration::ZERO };
            thread::sleep(time);
            Ok(time)
        }

        fn verify(&mut self, _: Interrupt) -> Result<()> {
            Ok(())
        }
    }

    fn run(millis: u64, rate: Option<f64>) -> Latencies {
        let pace = Pace { length: Duration::from_millis(millis), rate };
        pace.run(&mut Stalling(true), Interrupt::NEVER).unwrap()
    }

    #[test]
    fn on_a_schedule_a_stall_is_charged_to_all_that_it_held_up() {
        let latencies = run(250, Some(1000.0));
        assert_eq!(latencies.count() + latencies.missed(), 250);
        assert!(latencies.percentile(50.0) >= Duration::from_millis(70));
        let latencies = run(250, None);
        assert!(latencies.count() < 3 || latencies.percentile(50.0).is_zero());
    }

    #[test]
    fn operations_that_never_started_count_with_the_time_that_they_waited() {
        let latencies = run(100, Some(1e9));
        assert_eq!((latencies.count(), latencies.missed()), (1, 100_000_000 - 1));
        assert!(latencies.percentile(1.0) >= STALL / 2);
    }
}
