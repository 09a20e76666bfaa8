//! Running some cases of a suite.

use csdfs_sim::{Suite, Tally, sweep};

/// Also insists that the cases reached each of `events`.
pub fn run(
    suite: Suite,
    seeds: impl IntoIterator<Item = u64, IntoIter: Send>,
    events: &[&str],
) -> Tally {
    let mut seeds = seeds.into_iter();
    let tally = sweep(|_| seeds.next().map(|seed| suite.case(seed))).unwrap();
    println!("{tally}");
    for event in events {
        assert!(tally.get(event) > 0, "the cases had no {event}");
    }
    tally
}
