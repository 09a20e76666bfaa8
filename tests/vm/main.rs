//! The hardware paths, in a QEMU guest. `scripts/test-vm` makes the guest and runs this, which is
//! the guest's `init` too.
//!
//! The first boot runs every set-up at once, each under a writer, until QEMU is killed. The second
//! checks what they had acknowledged, and then makes controllers fail.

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

use std::path::Path;
use std::time::Duration;

use libtest_mimic::{Arguments, Trial};

use qemu::Machine;
use setup::Setup;

/// The steps that every writer takes before the power goes.
const STEPS: u64 = 250;

fn main() {
    if std::process::id() == 1 && std::env::var_os(guest::ACKNOWLEDGED).is_some() {
        guest::run();
    }
    let directory = std::env::var_os("CSDFS_TEST_VM");
    let is_missing = directory.is_none();
    let trial = Trial::test("the guest (run scripts/test-vm)", || {
        power_cut(Path::new(&directory.ok_or("there is no guest")?));
        Ok(())
    });
    libtest_mimic::run(&Arguments::from_args(), vec![trial.with_ignored_flag(is_missing)]).exit();
}

fn power_cut(directory: &Path) {
    let machine = Machine::new(directory);
    let mut guest = machine.boot("");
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

    let mut guest = machine.boot(&acknowledged.map(|steps| steps.to_string()).join(","));
    while guest.listen() {}
    assert!(guest.passed, "the guest failed");
}
