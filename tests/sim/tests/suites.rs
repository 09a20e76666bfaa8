//! A fixed sample of every suite. Each test also insists that its cases reached what they are for.

mod sample;

use csdfs_sim::{Case, Plant, Suite, Tally, short_workloads, sweep};
use sample::run;

const ENOSPC: &str = "answers of No space left on device (os error 28)";

#[test]
fn random_operations_and_crashes_agree_with_the_model() {
    let events =
        ["clean stops", "laps of the staging ring", "bytes streamed", "runs that filled the cache"];
    run(Suite::Model, 0..12, &events);
}

#[test]
fn racing_tasks_agree_with_their_models() {
    run(Suite::Racing, 0..6, &["laps of the journal ring", "crashes during recovery"]);
}

#[test]
fn tasks_that_share_files_see_every_finished_write() {
    run(Suite::Shared, 0..6, &["checkpoints", "blocks moved by collection"]);
}

#[test]
fn a_full_device_refuses_writes_and_gives_its_space_back() {
    run(Suite::Full, [0, 4, 8], &[ENOSPC, "blocks moved by collection"]);
}

/// Every workload of one change in every mode, and a spread of those with two, three and four.
#[test]
fn short_workloads_survive_every_crash() {
    let seeds = |changes| 3 * short_workloads(changes - 1)..3 * short_workloads(changes);
    let spread = |changes| seeds(changes).step_by((seeds(changes).count() / 120 * 3 + 1).max(1));
    let seeds = seeds(1).chain((2..=4).flat_map(spread));
    let tally =
        run(Suite::Short, seeds, &["kills", "power cuts that tear", "crashes during recovery"]);
    assert!(tally.get(Tally::STATES) >= 8000);
}

#[test]
fn long_workloads_survive_a_crash_at_every_flush() {
    let events = ["laps of the staging ring", "laps of the journal ring", "kills"];
    assert!(run(Suite::Long, 0..18, &events).get(Tally::STATES) >= 2000);
}

#[test]
fn a_device_error_at_any_point_loses_nothing_acknowledged() {
    let events = ["failed reads", "failed writes", "failed flushes", "failed starts"];
    run(Suite::Errors, [0, 1, 4, 5, 6, 10], &events);
}

/// In each mode, with the drive and with the host moving the data.
#[test]
fn a_device_error_in_garbage_collection_is_reported() {
    run(Suite::Errors, (12..15).chain(27..30), &["blocks moved by collection", "failed unmaps"]);
}

#[test]
fn a_passing_fault_at_any_read_does_no_lasting_harm() {
    let kinds = ["Error", "Flipped", "Zeros", "Misdirected"];
    let kinds = kinds.map(|kind| format!("passing faults of kind {kind}"));
    let events = [
        "reads that worked on a retry",
        "reads that outlasted their retries",
        "starts refused for a passing fault",
        "blocks moved by collection",
        "metadata regions moved",
    ];
    run(
        Suite::Misreads,
        [1, 5, 12, 15, 32],
        &[&kinds.each_ref().map(String::as_str)[..], &events].concat(),
    );
}

#[test]
fn flipped_bits_are_found_and_never_read_as_data() {
    let regions = ["Superblock", "Staging", "Journal", "Metadata", "SpaceMap", "Main"];
    let findings = regions.map(|region| format!("findings for damage to {region}"));
    let tally = run(Suite::Damage, 0..9, &findings.each_ref().map(String::as_str));
    assert!(tally.get("files unreadable for damage") > 0);
}

#[test]
fn a_damaged_device_gives_what_is_intact_and_is_never_written() {
    let events =
        ["devices that start only read-only", "backlogs cut short", "files unreadable for damage"];
    run(Suite::Salvage, 0..6, &events);
}

#[test]
fn a_crash_while_growing_leaves_every_file_and_either_size() {
    let sizes = ["crashes that leave the old size", "crashes that leave the new size"];
    run(
        Suite::Grow,
        0..3,
        &[&sizes[..], &["metadata regions moved", "metadata regions kept"]].concat(),
    );
}

#[test]
fn a_seed_repeats_its_run() {
    let run = || Suite::Shared.case(1).run().unwrap();
    assert_eq!(run(), run());
}

/// The plant must break a promise in a case that keeps them all without it.
fn is_caught(plant: Plant, suite: Suite) {
    let mut cases = (0..1500).map(|seed| Case { plant: Some(plant), ..suite.case(seed) });
    let violation = sweep(|_| cases.next()).expect_err("the planted fault goes unnoticed");
    println!("{violation:?}");
    assert_eq!(violation.case.run().unwrap_err().fault, violation.fault);
    Case { plant: None, ..violation.case }.run().unwrap();
}

/// Here fsck finds nothing wrong, so only the model can tell.
#[test]
fn a_lost_overwrite_and_a_lost_append_are_caught() {
    for loss in ["never had the old bytes", "never had the length"] {
        let plant = Some(Plant::NoStagingFlush);
        let mut violations =
            (0..1500).filter_map(|seed| Case { plant, ..Suite::Short.case(seed) }.run().err());
        assert!(violations.any(|violation| violation.fault.contains(loss)), "no file {loss}");
    }
}

macro_rules! planted {
    ($($name:ident: $plant:ident in $suite:ident,)*) => {$(
        #[test]
        fn $name() {
            is_caught(Plant::$plant, Suite::$suite);
        }
    )*};
}

planted! {
    a_missing_staging_flush_is_caught: NoStagingFlush in Short,
    a_missing_journal_flush_is_caught: NoJournalFlush in Short,
    a_missing_stream_flush_is_caught: NoStreamFlush in Long,
    a_missing_tree_flush_is_caught: NoTreeFlush in Short,
    a_missing_superblock_flush_is_caught: NoSuperblockFlush in Long,
    a_missing_recovery_flush_is_caught: NoRecoveryFlush in Short,
    skipping_an_unready_transaction_is_caught: SkipUnready in Long,
    copying_a_misread_is_caught: SkipReread in Misreads,
}
