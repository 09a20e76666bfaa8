//! The guest's `init`.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use serde_json::Value;
use testkit::ledger::Ledger;
use testkit::{Process, Sandbox, wait_until};

use crate::setup::{self, Running, SPARE_NAMESPACE, Setup};
use crate::{faults, tools};

/// On the kernel's command line: `write`, `faults`, or the steps of each writer, to be checked.
pub const TASK: &str = "CSDFS_TEST_TASK";
/// Nothing but a hang keeps the guest silent for so long.
const HANG_LIMIT: Duration = Duration::from_secs(120);
static HAS_SPOKEN: AtomicBool = AtomicBool::new(false);
pub const PASSED: &str = "everything passed";
/// QEMU has passed a byte on by the time that a write to this I/O port returns.
const DEBUG_PORT: u64 = 0xe9;

fn send(bytes: &[u8]) {
    HAS_SPOKEN.store(true, Relaxed);
    let ports = File::options().write(true).open("/dev/port").unwrap();
    bytes.iter().for_each(|&byte| ports.write_all_at(&[byte], DEBUG_PORT).unwrap());
}

pub fn say(text: impl std::fmt::Display) {
    send(format!("{text}\n").as_bytes());
}

pub fn shell(script: &str) -> Process {
    let mut shell = Command::new("/bin/sh");
    Process::spawn(shell.args(["-ec", script]).env("PATH", "/usr/bin:/bin"))
}

pub fn run() -> ! {
    let outcome = std::panic::catch_unwind(|| {
        boot();
        thread::spawn(watch);
        match &*std::env::var(TASK).unwrap() {
            "write" => write(),
            "faults" => faults::each(),
            steps => recover(&steps.split(',').map(|it| it.parse().unwrap()).collect::<Vec<_>>()),
        }
    });
    if outcome.is_ok() {
        say(PASSED);
    }
    power_off()
}

/// Ends a guest that hangs, showing what its processes have logged.
fn watch() {
    while HAS_SPOKEN.swap(false, Relaxed) {
        thread::sleep(HANG_LIMIT);
    }
    let logs = "ps | grep -v '\\['; for pid in $(pidof csdfs); do cat /proc/$pid/fd/2; done";
    eprintln!("the guest hangs:\n{}", String::from_utf8_lossy(&shell(logs).finish().stdout));
    power_off();
}

fn power_off() -> ! {
    // Setting a terminal's modes waits for its output.
    let _ = Command::new("/bin/sh").args(["-c", "stty sane </dev/console; poweroff -f"]).status();
    std::process::exit(1)
}

fn boot() {
    let script = "/usr/bin/busybox --install -s /bin
        export PATH=/usr/bin:/bin
        mount -t devtmpfs dev /dev; mount -t proc proc /proc; mount -t sysfs sys /sys
        ln -s /proc/self/fd /dev/fd; ln -s /bin/env /usr/bin/env; ip link set lo up
        for module in $(cat /modules/order); do insmod $module || true; done";
    assert!(Command::new("/bin/sh").args(["-ec", script]).status().unwrap().success());
    let last = format!("/dev/nvme0n{SPARE_NAMESPACE}");
    wait_until("the disks appear", || {
        [&last, "/dev/pmem0"].iter().all(|it| fs::exists(it).unwrap())
    });
    say(format!(
        "booted Linux {}",
        fs::read_to_string("/proc/sys/kernel/osrelease").unwrap().trim()
    ));
}

fn write() {
    tools::set_up_a_blank_machine();
    let spare = setup::disk(SPARE_NAMESPACE);
    let unflushed =
        format!("dd if=/init of={spare} bs=4096 count=1 oflag=direct; cmp -n 4096 /init {spare}");
    shell(&unflushed).finish().success();

    let all: Vec<_> = Setup::all().map(|setup| (setup, setup.start())).collect();
    all.iter().for_each(|(setup, running)| check_status(*setup, &running.sandbox.status()));
    tools::a_drive_in_use_is_refused();
    say("writing");
    thread::scope(|scope| {
        for (setup, running) in &all {
            scope.spawn(move || {
                let (client, mut ledger) = (running.sandbox.client(), Ledger::at(0, 0));
                let file = ledger.open(&client).unwrap();
                while ledger.advance(&client, &file, setup.syncs()).is_ok() {
                    send(&[*setup as u8]);
                }
                eprintln!("the writer of {setup:?} failed:\n{}", running.runtime.stderr());
                power_off();
            });
        }
    });
}

fn check_status(setup: Setup, status: &Value) {
    let (bdev, is_shared) = (&status["bdev"], &status["drive"]["shared_namespace"]);
    assert!(status["volatile"] == false && status["hugepages"] == true, "{status}");
    assert_eq!(status["pmem"]["medium"] == "dax", setup == Setup::Pmem, "{status}");
    assert_eq!(is_shared == true, setup == Setup::Shared, "{status}");
    if setup.needs_spdk() {
        let sector = if setup.namespace().is_multiple_of(2) { 4096 } else { 512 };
        assert!(["pci", "flushes", "unmaps"].iter().all(|key| bdev[key] == true), "{bdev}");
        assert!(
            bdev["sector_bytes"] == sector && bdev["max_transfer_bytes"] == 512 << 10,
            "{bdev}"
        );
    }
}

fn recover(steps: &[u64]) {
    let spare = setup::disk(SPARE_NAMESPACE);
    shell(&format!("cmp -n 4096 /dev/zero {spare}")).finish().success();
    say("the power cut lost a write that was not flushed, as it should");
    shell("mount -t ext4 -o dax /dev/pmem0 /mnt; setup-sriov --functions 3 01:00.0")
        .finish()
        .success();

    for setup in Setup::all() {
        let fsck = format!("fsck {}", setup.disk());
        let found = Sandbox::new().ok(&fsck);
        assert_eq!(found.contains("persistent logs"), setup == Setup::Pmem, "{found}");
        let running = setup.start();
        let (client, steps) = (running.sandbox.client(), steps[setup as usize]);
        running.sandbox.ok("checkpoint");
        let bytes = Ledger::at(0, steps).verify(&client).unwrap();
        assert!(Ledger::at(0, steps + 2).verify(&client).is_err(), "a loss would pass");
        say(format!("{setup:?}: {bytes} bytes are as {steps} acknowledged steps left them"));

        let status = running.sandbox.status();
        let number = |key| status.pointer(key).and_then(Value::as_u64).unwrap();
        if setup.needs_spdk() {
            let direct = number("/bdev/zero_copy_bytes");
            assert!(direct > 1 << 20, "{status}");
            say(format!(
                "{setup:?}: the controller put {direct} bytes straight into clients' hugepages"
            ));
        }
        if setup == Setup::Shared {
            let link = number("/link/bytes_to_drive") + number("/link/bytes_from_drive");
            assert!(link < bytes as u64 / 20, "{status}");
            say(format!("{setup:?}: {link} bytes crossed the link"));
        }
        let Running { runtime, sandbox, drive } = running;
        sandbox.stop(runtime);
        drop(drive);
        assert!(sandbox.ok(&fsck).contains("is clean"));
    }
}
