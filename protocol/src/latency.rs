//! How long the runtime's requests take, as `csdfs status` has it.

use format::narrow;
use serde::{Deserialize, Serialize};

/// Each doubling of the time has two to the power of this many buckets.
const STEPS: u32 = 3;
/// Enough for 2⁴⁰ ns, which is 18 minutes. Longer times fall into the last.
pub const BUCKETS: usize = (41 - STEPS as usize) << STEPS;

/// The bucket of a time in nanoseconds.
#[inline]
pub fn bucket(nanos: u64) -> usize {
    let shift = (nanos | 1 << STEPS).ilog2() - STEPS;
    narrow::<_, usize>((shift << STEPS) as u64 + (nanos >> shift)).min(BUCKETS - 1)
}

/// The least time that is too long for `bucket`.
pub fn bucket_end(bucket: usize) -> u64 {
    let shift = (bucket >> STEPS).saturating_sub(1);
    (bucket as u64 + 1 - ((shift as u64) << STEPS)) << shift
}

/// The times of one kind of request. A percentile is the end of its bucket, so at most an eighth
/// too high, and 0 if there were no requests.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Latency {
    /// Requests.
    pub count: u64,
    /// Their times in all.
    pub total_ns: u64,
    /// The median.
    pub p50_ns: u64,
    /// The 90th percentile.
    pub p90_ns: u64,
    /// The 99th.
    pub p99_ns: u64,
    /// The 99.9th.
    pub p99_9_ns: u64,
    /// The longest.
    pub max_ns: u64,
    /// The end in nanoseconds and the count of each bucket that is not empty, in order.
    pub buckets: Vec<(u64, u64)>,
}

impl Latency {
    /// Sums up buckets, each given by its end and its count.
    pub fn new(buckets: impl IntoIterator<Item = (u64, u64)>, total_ns: u64) -> Latency {
        let buckets: Vec<_> = buckets.into_iter().filter(|&(_, count)| count > 0).collect();
        let count: u64 = buckets.iter().map(|(_, count)| count).sum();
        let [p50_ns, p90_ns, p99_ns, p99_9_ns, max_ns] =
            [500, 900, 990, 999, 1000].map(|per_mille| {
                let (rank, mut seen) =
                    (narrow::<_, u64>((u128::from(count) * per_mille).div_ceil(1000)), 0);
                let reaches = |&&(_, count): &&(u64, u64)| {
                    seen += count;
                    seen >= rank
                };
                buckets.iter().find(reaches).map_or(0, |&(end, _)| end)
            });
        Latency { count, total_ns, p50_ns, p90_ns, p99_ns, p99_9_ns, max_ns, buckets }
    }

    /// The requests that came after an `earlier` reading.
    pub fn since(&self, earlier: &Latency) -> Latency {
        let before = |end| {
            let found = earlier.buckets.binary_search_by_key(&end, |&(end, _)| end);
            found.map_or(0, |at| earlier.buckets[at].1)
        };
        let new = self.buckets.iter().map(|&(end, count)| (end, count.saturating_sub(before(end))));
        Latency::new(new, self.total_ns.wrapping_sub(earlier.total_ns))
    }
}

/// By kind of request.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Latencies {
    /// Reads that no client's cache answered.
    pub read: Latency,
    /// Writes that their callers waited for.
    pub write: Latency,
    /// `fsync` and `syncfs`.
    pub sync: Latency,
    /// Calls on names, attributes and descriptors.
    pub metadata: Latency,
}

impl Latencies {
    /// Each with its name.
    pub fn named(&self) -> [(&'static str, &Latency); 4] {
        let Latencies { read, write, sync, metadata } = self;
        [("read", read), ("write", write), ("sync", sync), ("metadata", metadata)]
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_time_is_within_an_eighth_below_the_end_of_its_bucket(bits in 0..=40u32, any: u64) {
            let nanos = any % (1 << bits);
            let (end, at) = (bucket_end(bucket(nanos)), bucket(nanos));
            prop_assert!(nanos < end && end <= nanos + nanos / 8 + 1);
            prop_assert!(at == 0 || bucket_end(at - 1) <= nanos);
            prop_assert!(bucket(any) < BUCKETS);
        }
    }

    #[test]
    fn percentiles_are_those_of_the_interval() {
        let earlier = Latency::new([(8, 1000), (64, 0)], 7000);
        let later = Latency::new([(8, 1050), (16, 40), (32, 9), (64, 1)], 9000).since(&earlier);
        assert_eq!((later.count, later.total_ns), (100, 2000));
        assert_eq!([later.p50_ns, later.p90_ns, later.p99_ns, later.p99_9_ns], [8, 16, 32, 64]);
        assert_eq!(earlier.since(&earlier), Latency::default());
    }
}
