//! What a runtime holds while it is at rest, and whether that grows over its life.

use std::fs;

#[derive(Clone, Copy, Debug, Default)]
pub struct Footprint {
    /// Its own memory, resident or swapped out.
    pub kib: u64,
    pub descriptors: u64,
    /// Mappings that it shares: the regions of clients, logs and I/O rings.
    pub mappings: u64,
}

impl Footprint {
    pub fn of(pid: u32) -> Footprint {
        let read = |name| fs::read_to_string(format!("/proc/{pid}/{name}")).unwrap();
        let status = read("status");
        let kib = |key| {
            let rest = status.lines().find_map(|line| line.strip_prefix(key)).unwrap();
            rest.split_whitespace().next().unwrap().parse::<u64>().unwrap()
        };
        let is_shared =
            |line: &&str| line.split(' ').nth(1).is_some_and(|access| access.ends_with('s'));
        Footprint {
            kib: kib("RssAnon:") + kib("VmSwap:"),
            descriptors: fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count() as u64,
            mappings: read("maps").lines().filter(is_shared).count() as u64,
        }
    }

    pub fn holds_more_than(self, other: Footprint) -> bool {
        self.descriptors > other.descriptors || self.mappings > other.mappings
    }
}

/// Judges evenly spaced samples. The caches fill in the first third, so memory is compared between
/// the medians of the other two.
pub fn judge(samples: &[Footprint], allowed_kib: u64) -> Result<(), String> {
    let (first, last) = (samples[0], samples[samples.len() - 1]);
    if last.holds_more_than(first) {
        return Err(format!("descriptors or mappings leak: from {first:?} to {last:?}"));
    }
    let median = |third: &[Footprint]| {
        let mut kib: Vec<_> = third.iter().map(|sample| sample.kib).collect();
        kib.sort_unstable();
        kib[kib.len() / 2]
    };
    let thirds: Vec<_> = samples.rchunks(samples.len() / 3).map(median).collect();
    match thirds[0].saturating_sub(thirds[1]) {
        grown if grown > allowed_kib => {
            Err(format!("memory leaks: it grew by {grown} KiB in a third of a life"))
        }
        _ => Ok(()),
    }
}

pub fn a_slow_leak_is_told_from_caches_that_fill() {
    let judged = |kib: fn(u64) -> u64| {
        judge(
            &Vec::from_iter((0..12).map(|nth| Footprint { kib: kib(nth), ..Footprint::default() })),
            2048,
        )
    };
    assert_eq!(judged(|nth| 50_000 + nth.min(4) * 9000 + nth % 2 * 900), Ok(()));
    assert!(judged(|nth| 50_000 + nth * 600).unwrap_err().contains("memory leaks"));
}
