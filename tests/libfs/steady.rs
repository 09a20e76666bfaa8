//! Reads, writes and `fsync`s allocate nothing and make no system call, on either side.
//!
//! A side that has waited for long does give up its core, as it must on a busy machine. So a
//! sustained run may have those calls but no others, and one more test looks for a stretch without any.

use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use libfs::Client;
use runtime::session::Options;
use testkit::files::{leased, pattern};
use testkit::in_process::{InProcess, reading, waste};
use testkit::{Need, Test, system_calls};

testkit::tests![
    a_staged_write_and_fsync_cost_no_allocation_and_no_system_call,
    an_uncached_read_costs_no_allocation_and_no_system_call,
    a_queued_write_and_a_cached_read_cost_no_allocation_and_no_system_call,
    with_persistent_logs_the_runtime_makes_only_preads,
    planted_costs_are_counted_on_either_side;
    all need [Need::SystemCallCounts]
];

/// With an `fsync` each, they go round the staging ring several times.
const OPERATIONS: u64 = 3000;
const STRETCH: u64 = 100;
const BLOCKS: u64 = 256;

/// What a run took, on the client's side and on the runtime's.
#[derive(Debug)]
struct Costs {
    allocations: [u64; 2],
    preads: [u64; 2],
    other_calls: [u64; 2],
    /// The most operations in a row during which neither side waited.
    stretch: u64,
}

fn measure(runtime: &InProcess, mut operation: impl FnMut(u64)) -> Costs {
    let both = || [reading(), runtime.panel.readings.each_ref().map(|it| it.load(Relaxed))];
    let waits = || both().map(|side| side[1]);
    runtime.panel.metered.store(true, SeqCst);
    let _trap = system_calls::trap().expect("it was possible before");
    let (before, mut since, mut stretch) = (both(), (0, waits()), 0);
    for done in 1..=OPERATIONS {
        operation(done * 37 % BLOCKS * 4096);
        if waits() != since.1 {
            since = (done, waits());
        }
        stretch = stretch.max(done - since.0);
    }
    let after = both();
    runtime.panel.metered.store(false, SeqCst);
    let grown = |kind: usize| [0, 1].map(|side| after[side][kind] - before[side][kind]);
    Costs { allocations: grown(0), preads: grown(2), other_calls: grown(3), stretch }
}

/// Repeats runs until the buffers have stopped growing.
#[track_caller]
fn assert_free(runtime: &InProcess, mut operation: impl FnMut(u64)) {
    for runs in 1.. {
        let costs = measure(runtime, &mut operation);
        let preads = [0, if runtime.is_persistent() { costs.preads[1] } else { 0 }];
        if (costs.allocations, costs.preads, costs.other_calls) == ([0; 2], preads, [0; 2]) {
            return;
        }
        assert!(runs < 30, "no run was free: {costs:?}");
    }
}

/// Only two free cores can show this, so without them it is skipped.
pub fn nobody_waits_in_the_kernel() -> Test {
    Test::skippable("steady::nobody_waits_in_the_kernel", || {
        let (runtime, began) = (InProcess::start(), Instant::now());
        let file = filled(&runtime.connect());
        while began.elapsed() < Duration::from_secs(5) {
            if measure(&runtime, write_and_sync(&file)).stretch >= STRETCH {
                return Ok(());
            }
        }
        Err("no stretch without a wait; try it alone, on an idle machine".into())
    })
    .needs(&[Need::SystemCallCounts])
}

fn filled(client: &Client) -> libfs::File {
    let file = leased(client, "file");
    file.write_all_at(&pattern(1, BLOCKS as usize * 4096), 0).and(client.checkpoint()).unwrap();
    file
}

fn write_and_sync(file: &libfs::File) -> impl FnMut(u64) {
    |offset| file.write_all_at(&[7; 4096], offset).and(file.sync_all()).unwrap()
}

fn a_staged_write_and_fsync_cost_no_allocation_and_no_system_call() {
    let runtime = InProcess::start();
    assert_free(&runtime, write_and_sync(&filled(&runtime.connect())));
}

fn an_uncached_read_costs_no_allocation_and_no_system_call() {
    let runtime = InProcess::start();
    drop(filled(&runtime.connect()));
    let client = Client::connect_with_cache(&runtime.socket, 0).unwrap();
    let (file, mut into) = (client.open("file").unwrap(), [0; 20_000]);
    // Whole blocks go straight to the client, and parts of blocks through a bounce buffer.
    for (skip, len) in [(0, 4096), (100, 20_000)] {
        assert_free(&runtime, |offset| _ = file.read_at(&mut into[..len], offset + skip).unwrap());
    }
}

fn a_queued_write_and_a_cached_read_cost_no_allocation_and_no_system_call() {
    let runtime = InProcess::start();
    let (file, mut block) = (filled(&runtime.connect()), [0; 4096]);
    assert_free(&runtime, |offset| {
        file.read_exact_at(&mut block, offset).and(file.write_all_at(&block, offset)).unwrap();
    });
}

fn with_persistent_logs_the_runtime_makes_only_preads() {
    let runtime = InProcess::with(Options::default(), true);
    let file = filled(&runtime.connect());
    assert_free(&runtime, write_and_sync(&file));
    let [_, preads] = measure(&runtime, write_and_sync(&file)).preads;
    assert!(preads > 0, "the runtime read nothing from the client's persistent log");
}

fn planted_costs_are_counted_on_either_side() {
    let runtime = InProcess::start();
    let file = filled(&runtime.connect());
    let mut operation = write_and_sync(&file);
    runtime.panel.wasteful.store(true, SeqCst);
    let costs = measure(&runtime, |offset| {
        waste();
        std::thread::yield_now();
        operation(offset);
    });
    // The runtime's counts can miss the operations of one turn at each end.
    let counted = |counts: [u64; 2]| counts.iter().all(|&count| count > OPERATIONS / 2);
    assert!(counted(costs.allocations) && counted(costs.other_calls), "{costs:?}");
    assert_eq!(costs.stretch, 0);
}
