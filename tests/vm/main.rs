//! The hardware paths, in a QEMU guest with an emulated NVMe drive and persistent memory.
//!
//! `scripts/test-vm` makes the guest and runs this program, which starts QEMU. A copy of it is the
//! guest's `init`, and reports each acknowledged step through an I/O port. So after QEMU has been
//! killed, the next boot knows what must have survived.

mod faults;
mod guest;
mod qemu;
mod setup;
mod tools;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use testkit::{Need, Test};

use qemu::Machine;
use setup::Setup;

/// The variable that names the directory with the guest's kernel and initramfs.
const GUEST: &str = "CSDFS_TEST_VM";
/// The steps that every writer takes before the power goes.
const STEPS: u64 = 250;

fn main() -> ExitCode {
    testkit::init!();
    if std::process::id() == 1 && std::env::var_os(guest::TASK).is_some() {
        guest::run();
    }
    let script = Need::Script { name: "test-vm", variable: GUEST };
    let directory = || PathBuf::from(std::env::var_os(GUEST).unwrap());
    testkit::run([vec![
        Test::new("power_cut", move || power_cut(&directory())).needs(&[script]),
        Test::new("faults", move || faults(&directory())).needs(&[script, Need::Spdk]),
    ]])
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
