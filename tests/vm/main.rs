//! The hardware paths, in a QEMU guest. `scripts/test-vm` makes the guest and runs this, which is
//! the guest's `init` too.

mod faults;
mod guest;
#[allow(dead_code, unused_imports, unused_macros, reason = "other tests use more of it")]
#[path = "../e2e/harness/mod.rs"]
mod harness;
#[path = "../ledger/mod.rs"]
mod ledger;
mod qemu;
#[path = "../spdk/rpc.rs"]
mod rpc;
mod setup;
mod tools;

use std::path::{Path, PathBuf};
use std::time::Duration;

use libtest_mimic::{Arguments, Trial};

use qemu::Machine;
use setup::Setup;

/// The steps that every writer takes before the power goes.
const STEPS: u64 = 250;

fn main() {
    if std::process::id() == 1 && std::env::var_os(guest::TASK).is_some() {
        guest::run();
    }
    let directory = std::env::var_os("CSDFS_TEST_VM").map(PathBuf::from);
    let trial = |name, can_run: bool, test: fn(&Path)| {
        let directory = directory.clone().filter(|_| can_run);
        let is_skipped = directory.is_none();
        let run = move || directory.map(|it| test(&it)).ok_or("see scripts/test-vm".into());
        Trial::test(name, run).with_ignored_flag(is_skipped)
    };
    let trials = vec![
        trial("power_cut (scripts/test-vm runs it)", true, power_cut),
        trial("faults (scripts/test-vm runs it, with SPDK)", cfg!(feature = "spdk"), faults),
    ];
    libtest_mimic::run(&Arguments::from_args(), trials).exit();
}

fn faults(directory: &Path) {
    Machine::new(directory).boot("faults").pass();
}

/// The first boot runs every set-up at once, each under a writer, until QEMU is killed. The second
/// checks what they had acknowledged.
fn power_cut(directory: &Path) {
    let machine = Machine::new(directory);
    let mut guest = machine.boot("write");
    while Setup::all().any(|setup| guest.acknowledged[setup as usize] < STEPS) {
        assert!(guest.listen(), "the guest ended by itself");
    }
    std::thread::sleep(Duration::from_micros(fastrand::u64(..500_000)));
    let acknowledged = guest.kill();
    for setup in Setup::all() {
        let (steps, flushes) = (acknowledged[setup as usize], machine.flushes(setup.namespace()));
        println!("{setup:?}: killed after {steps} steps; the controller had {flushes} flushes");
        assert!(flushes >= if setup.syncs() { steps } else { 1 }, "an fsync sent no flush");
    }
    assert_eq!(machine.flushes(setup::SPARE_NAMESPACE), 0, "flushes are counted wrongly");

    machine.boot(&acknowledged.map(|steps| steps.to_string()).join(",")).pass();
}
