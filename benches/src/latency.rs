//! Distributions of times.

use std::time::Duration;

use hdrhistogram::Histogram;

use crate::report::{Cell, Row};

/// The longest time that is told apart from longer ones: an hour, in nanoseconds.
const LONGEST: u64 = 3_600_000_000_000;

/// The latencies of a run's operations, to three significant digits.
pub struct Latencies {
    nanos: Histogram<u64>,
    /// The length of the run, time between operations included.
    pub elapsed: Duration,
}

impl Latencies {
    pub fn new() -> Latencies {
        let nanos = Histogram::new_with_max(LONGEST, 3).expect("the bounds are valid");
        Latencies { nanos, elapsed: Duration::ZERO }
    }

    pub fn record(&mut self, latency: Duration) {
        self.nanos.saturating_record(latency.as_nanos() as u64);
    }

    pub fn add(&mut self, other: &Latencies) {
        self.nanos.add(&other.nanos).expect("the bounds are equal");
        self.elapsed += other.elapsed;
    }

    pub fn count(&self) -> u64 {
        self.nanos.len()
    }

    pub fn percentile(&self, percent: f64) -> Duration {
        Duration::from_nanos(self.nanos.value_at_percentile(percent))
    }

    pub fn mean(&self) -> Duration {
        Duration::from_nanos(self.nanos.mean().round() as u64)
    }

    /// Operations in a second.
    pub fn rate(&self) -> f64 {
        self.count() as f64 / self.elapsed.as_secs_f64()
    }

    /// Adds the rate and the distribution to `row`.
    pub fn summarize(&self, row: Row) -> Row {
        let rate = self.rate();
        let row =
            row.json_only("ops", self.count()).with("ops/s", rate as u64).with("mean", self.mean());
        let points =
            [("p50", 50.0), ("p99", 99.0), ("p99.9", 99.9), ("p99.99", 99.99), ("max", 100.0)];
        points
            .into_iter()
            .fold(row, |row, (name, percent)| row.with(name, self.percentile(percent)))
    }
}

/// The least, the median and the greatest of repeated measurements, of which there is at least one.
pub fn spread(mut times: Vec<Duration>) -> [Duration; 3] {
    times.sort_unstable();
    let last = times.len() - 1;
    [times[0], (times[last / 2] + times[times.len() / 2]) / 2, times[last]]
}

pub fn ratio(time: Duration, to: Duration) -> Cell {
    Cell::Ratio(time.as_secs_f64() / to.as_secs_f64())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rare_stall_shows_in_the_tail_only() {
        let (mut all, mut stall) = (Latencies::new(), Latencies::new());
        (0..999).for_each(|_| all.record(Duration::from_nanos(900)));
        stall.record(Duration::from_secs(2));
        all.add(&stall);
        assert_eq!(all.percentile(99.0), Duration::from_nanos(900));
        assert!(all.percentile(100.0).abs_diff(Duration::from_secs(2)) < Duration::from_millis(2));
    }

    #[test]
    fn the_median_of_an_even_number_lies_between_the_middle_two() {
        let of = |secs: &[u64]| spread(secs.iter().copied().map(Duration::from_secs).collect());
        assert_eq!(of(&[9, 1, 2]).map(|time| time.as_secs()), [1, 2, 9]);
        assert_eq!(of(&[9, 1, 2, 4]).map(|time| time.as_secs()), [1, 3, 9]);
    }
}
