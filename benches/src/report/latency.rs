//! Distributions of times.

use std::time::Duration;

use hdrhistogram::Histogram;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::report::timeline::Timeline;
use crate::report::{Cell, Curves, Point, Row};

/// The longest time that is told apart from longer ones: an hour, in nanoseconds.
const LONGEST: u64 = 3_600_000_000_000;

/// The latencies of a run's operations, to three significant digits.
#[derive(Serialize, Deserialize)]
pub struct Latencies {
    #[serde(serialize_with = "to_counts", deserialize_with = "from_counts")]
    nanos: Histogram<u64>,
    /// Those of them that were due, and had not started when the run ended.
    missed: u64,
    timeline: Timeline,
    /// The length of the run, time between operations included.
    pub elapsed: Duration,
}

fn histogram() -> Histogram<u64> {
    Histogram::new_with_max(LONGEST, 3).expect("the bounds are valid")
}

fn to_counts<S: Serializer>(nanos: &Histogram<u64>, to: S) -> Result<S::Ok, S::Error> {
    to.collect_seq(nanos.iter_recorded().map(|it| (it.value_iterated_to(), it.count_at_value())))
}

fn from_counts<'de, D: Deserializer<'de>>(from: D) -> Result<Histogram<u64>, D::Error> {
    let mut nanos = histogram();
    for (value, count) in Vec::deserialize(from)? {
        nanos.saturating_record_n(value, count);
    }
    Ok(nanos)
}

impl Latencies {
    pub fn new() -> Latencies {
        let (nanos, timeline) = (histogram(), Timeline::new());
        Latencies { nanos, missed: 0, timeline, elapsed: Duration::ZERO }
    }

    pub fn record(&mut self, latency: Duration) {
        self.nanos.saturating_record(latency.as_nanos() as u64);
    }

    /// Records an operation that ended `elapsed` into the run, which is then that long.
    pub fn record_at(&mut self, elapsed: Duration, latency: Duration) {
        self.record(latency);
        self.timeline.record(elapsed, latency);
        self.elapsed = elapsed;
    }

    pub fn record_missed(&mut self, waited: Duration, count: u64) {
        self.nanos.saturating_record_n(waited.as_nanos() as u64, count);
        self.missed += count;
    }

    /// Adds a run that came after these.
    pub fn add(&mut self, other: &Latencies) {
        self.add_from(self.elapsed, other);
    }

    /// Adds a run that went on at the same time.
    pub fn add_beside(&mut self, other: &Latencies) {
        self.add_from(Duration::ZERO, other);
    }

    fn add_from(&mut self, start: Duration, other: &Latencies) {
        self.nanos.add(&other.nanos).expect("the bounds are equal");
        self.missed += other.missed;
        self.timeline.add(&other.timeline, start);
        self.elapsed = self.elapsed.max(start + other.elapsed);
    }

    /// The operations that were done.
    pub fn count(&self) -> u64 {
        self.nanos.len() - self.missed
    }

    pub fn missed(&self) -> u64 {
        self.missed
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
        let (rate, row) = (self.rate(), row.with_curves(self.curves()));
        let row =
            row.json_only("ops", self.count()).with("ops/s", rate as u64).with("mean", self.mean());
        let points =
            [("p50", 50.0), ("p99", 99.0), ("p99.9", 99.9), ("p99.99", 99.99), ("max", 100.0)];
        points
            .into_iter()
            .fold(row, |row, (name, percent)| row.with(name, self.percentile(percent)))
    }

    /// Each percentile leaves 10^-0.1 as much above it as the one before, down to one operation.
    fn curves(&self) -> Curves {
        let steps = (10.0 * (self.nanos.len() as f64).log10()).ceil() as i32;
        let point = |step| {
            let percentile = 100.0 - 100.0 * 10f64.powf(-f64::from(step) / 10.0);
            Point { percentile, latency_ns: self.nanos.value_at_percentile(percentile) }
        };
        let timeline = self.timeline.moments(self.elapsed);
        Curves { distribution: (0..=steps).map(point).collect(), timeline }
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
    fn latencies_cross_to_another_process_unchanged() {
        let mut sent = Latencies::new();
        (1..5000)
            .for_each(|n| sent.record_at(Duration::from_millis(n), Duration::from_nanos(n * n)));
        sent.record_missed(Duration::from_secs(1), 7);
        let got: Latencies = serde_json::from_str(&serde_json::to_string(&sent).unwrap()).unwrap();
        let row = |latencies: &Latencies| serde_json::json!(latencies.summarize(Row::default()));
        assert_eq!((row(&got), got.missed()), (row(&sent), 7));
    }

    #[test]
    fn the_median_of_an_even_number_lies_between_the_middle_two() {
        let of = |secs: &[u64]| spread(secs.iter().copied().map(Duration::from_secs).collect());
        assert_eq!(of(&[9, 1, 2]).map(|time| time.as_secs()), [1, 2, 9]);
        assert_eq!(of(&[9, 1, 2, 4]).map(|time| time.as_secs()), [1, 3, 9]);
    }
}
