//! A fixed sample of the suites whose clients queue writes, and every fence shown to be needed.

mod sample;

use csdfs_sim::{Case, Plant, Suite, Tally, sweep};
use sample::run;

const TROUBLE: [&str; 7] = [
    "unsure writes skipped",
    "superseded writes",
    "deaths in mid-append",
    "exits",
    "forged entries",
    "garbled logs",
    "crashes during recovery",
];

const STRAIN: [&str; 5] = [
    "laps of a write log",
    "waits for a full log",
    "waits for credit",
    "displaced leases",
    "answers of No space left on device (os error 28)",
];

#[test]
fn every_acknowledged_change_survives_a_crash_at_every_fence_and_flush() {
    assert!(run(Suite::Pmem, 0..5, &TROUBLE).get(Tally::STATES) >= 2000);
}

#[test]
fn persistent_logs_wrap_and_fill_and_so_does_the_device() {
    run(Suite::PmemLong, 0..6, &STRAIN);
}

#[test]
fn queued_writes_keep_the_promises_of_fsync_without_persistent_logs() {
    run(Suite::Queued, 0..6, &[&TROUBLE[..6], &STRAIN].concat());
}

#[test]
fn nothing_forged_or_short_lived_comes_out_of_the_logs() {
    assert_eq!(run(Suite::Forgery, 0..18, &[]).get(Tally::STATES), 18);
}

macro_rules! needed {
    ($($name:ident: $plant:ident in $suite:ident,)*) => {$(
        #[test]
        fn $name() {
            let plant = Some(Plant::$plant);
            let mut cases = (0..200).map(|seed| Case { plant, ..Suite::$suite.case(seed) });
            let violation = sweep(|_| cases.next()).expect_err("the fence makes no difference");
            println!("{violation:?}");
            Case { plant: None, ..violation.case }.run().unwrap();
        }
    )*};
}

needed! {
    the_clients_fence_is_needed: NoClientFence in Fences,
    the_fence_after_the_label_is_needed: NoLabelFence in Fences,
    the_fence_after_a_change_is_needed: NoChangeFence in Fences,
    the_fence_within_a_row_is_needed: NoRowFence in Fences,
    the_fence_within_a_lease_is_needed: NoLeasedFileFence in Fences,
    the_fence_after_a_lease_is_needed: NoLeaseFence in Fences,
    the_fence_before_the_end_of_a_lease_is_needed: NoReferencesFence in Fences,
    the_fence_after_the_end_of_a_lease_is_needed: NoLeaseEndFence in Fences,
    the_fence_before_a_row_moves_on_is_needed: NoProgressFence in Fences,
    the_fence_after_a_round_is_needed: NoRoundFence in Fences,
}
