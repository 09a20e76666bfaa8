//! Timing requests, at almost no cost to them.
//!
//! A request's start is known without reading the clock, and its end roughly. The clock is read for
//! every request that is slow, which keeps the tail exact, and for every one that follows a pause.
//! Of the others one in [`STRIDE`] is timed, and counts for that many.

use std::cell::Cell;
use std::time::Duration;

use protocol::latency::{BUCKETS, Latencies, Latency, bucket, bucket_end};
use protocol::queue::{Call, Command, MountCall};
use reactor::Handle;

/// A prime, so that it falls in step with no program's rhythm.
const STRIDE: u64 = 31;
/// A request that takes this long is slow, and this long between two is a pause.
const LONG: Duration = Duration::from_micros(100);

#[derive(Clone, Copy)]
pub enum Timed {
    Read,
    Write,
    Sync,
    Metadata,
}

impl Timed {
    /// A call's kind is known only once it is decoded.
    #[inline]
    pub fn command(command: &Command) -> Option<Timed> {
        match command {
            Command::Read { .. } | Command::ReadApplied { .. } => Some(Timed::Read),
            Command::Write { .. } | Command::TryWrite { .. } => Some(Timed::Write),
            Command::Sync { .. } => Some(Timed::Sync),
            Command::Close { .. } => Some(Timed::Metadata),
            _ => None,
        }
    }

    /// Leaves out the calls that are meant to take long, and those of the operator.
    pub fn call(call: &Call<'_>) -> Option<Timed> {
        use Call::*;
        match call {
            SyncAll | Mount(MountCall::SyncDir { .. }) => Some(Timed::Sync),
            Status | Checkpoint | Collect | Stop | Scrub { .. } => None,
            Query(_) | Barrier | Room { .. } | Mount(MountCall::Notices) => None,
            _ => Some(Timed::Metadata),
        }
    }
}

struct Histogram {
    last_end: Cell<Duration>,
    passed_over: Cell<u64>,
    total_ns: Cell<u64>,
    counts: [Cell<u64>; BUCKETS],
}

pub struct Stopwatch([Histogram; 4]);

impl Default for Stopwatch {
    fn default() -> Stopwatch {
        Stopwatch(std::array::from_fn(|_| Histogram {
            last_end: Cell::default(),
            passed_over: Cell::new(0),
            total_ns: Cell::new(0),
            counts: [const { Cell::new(0) }; BUCKETS],
        }))
    }
}

impl Histogram {
    /// For how many requests the one that began at `since` and ended about `now` is to count.
    #[inline]
    fn weight(&self, since: Duration, now: Duration) -> u64 {
        if now >= since.min(self.last_end.replace(now)) + LONG {
            return 1;
        }
        let passed_over = self.passed_over.get() + 1;
        self.passed_over.set(if passed_over == STRIDE { 0 } else { passed_over });
        if passed_over == STRIDE { STRIDE } else { 0 }
    }

    #[cold]
    fn record(&self, time: Duration, weight: u64) {
        let nanos = time.as_nanos() as u64;
        self.counts[bucket(nanos)].update(|count| count + weight);
        self.total_ns.update(|total| total.wrapping_add(nanos.wrapping_mul(weight)));
    }

    fn status(&self) -> Latency {
        let buckets =
            self.counts.iter().enumerate().map(|(at, count)| (bucket_end(at), count.get()));
        Latency::new(buckets, self.total_ns.get())
    }
}

impl Stopwatch {
    /// Takes note that a request which was sent at `since` has ended.
    #[inline]
    pub fn note(&self, kind: Timed, since: Duration, reactor: &Handle) {
        let histogram = &self.0[kind as usize];
        let weight = histogram.weight(since, reactor.recently());
        if weight > 0 {
            histogram.record(reactor.now().saturating_sub(since), weight);
        }
    }

    pub fn status(&self) -> Latencies {
        let [read, write, sync, metadata] = self.0.each_ref().map(Histogram::status);
        Latencies { read, write, sync, metadata }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn few_are_timed_and_yet_the_count_the_median_and_the_tail_are_right() {
        let (Stopwatch([histogram, ..]), mut now, mut timed) = (Stopwatch::default(), LONG, 0);
        for request in 0..100_000 {
            let time =
                Duration::from_micros(if request % 500 == 7 { 3000 } else { 1 + request % 3 });
            now += time;
            let weight = histogram.weight(now - time, now);
            histogram.record(time, weight);
            timed += u64::from(weight > 0);
        }
        let found = histogram.status();
        assert!(timed < 3500 && (100_000 - STRIDE..=100_000).contains(&found.count));
        assert_eq!([found.p50_ns, found.p99_ns], [2048, 3072]);
        assert_eq!(found.buckets.last(), Some(&(3_145_728, 200)));
    }
}
