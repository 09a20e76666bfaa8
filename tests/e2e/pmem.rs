//! `serve --pmem`: on tmpfs as emulation, and on an ordinary directory.

use std::fs;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use testkit::logs::{Logs, RUNTIME_LOG};
use testkit::{Sandbox, wait_until};

testkit::tests![
    sigkill_loses_nothing_on_tmpfs,
    sigkill_loses_nothing_in_an_ordinary_directory,
    emulation_is_announced,
    missing_and_damaged_logs_are_refused_until_discarded,
    the_logs_of_another_file_system_are_left_alone,
    a_clean_stop_leaves_only_the_files_of_others,
    unusable_directories_and_sizes_are_refused,
];

/// A formatted device, and a directory for its logs.
struct Machine {
    sandbox: Sandbox,
    logs: Logs,
}

impl Machine {
    fn with_logs_in(parent: &str) -> Machine {
        let sandbox = Sandbox::new();
        let logs = Logs::within(parent);
        std::os::unix::fs::symlink(logs.path(), sandbox.path("logs")).unwrap();
        sandbox.ok("mkfs image --size 128M");
        Machine { sandbox, logs }
    }

    fn new() -> Machine {
        Machine::with_logs_in("/dev/shm")
    }

    /// Leaves the device in need of its logs, with `/old` on it and `/new` acknowledged.
    fn crash(&self) {
        let (runtime, client) = (self.sandbox.serve(SERVE), self.sandbox.client());
        client.write("/old", "synced").unwrap();
        client.sync().unwrap();
        client.write("/new", "logged").unwrap();
        runtime.kill();
    }
}

const SERVE: &str = "--device image --pmem logs --log-size 1M";

fn record(number: u64) -> Vec<u8> {
    number.to_le_bytes().repeat(625)
}

/// Kills the runtime under a client that appends and one that replaces a file, and neither syncs.
fn sigkill_loses_nothing(machine: Machine, records: u64) {
    let mut runtime = machine.sandbox.serve(SERVE);
    for round in 0..3 {
        let (appended, renamed) = (AtomicU64::new(0), AtomicU64::new(0));
        let (appender, renamer) = (machine.sandbox.client(), machine.sandbox.client());
        let file = appender.create("/records").unwrap();
        thread::scope(|scope| {
            let appends = scope.spawn(|| {
                let append = |&nth: &u64| file.write_all_at(&record(nth), nth * 5000).is_ok();
                (0..10_000).take_while(append).for_each(|nth| appended.store(nth + 1, Relaxed));
            });
            let renames = scope.spawn(|| {
                let replace = |&nth: &u64| {
                    renamer
                        .write("/next", record(nth))
                        .and_then(|()| renamer.rename("/next", "/last"))
                        .is_ok()
                };
                (1..).take_while(replace).for_each(|nth| renamed.store(nth, Relaxed));
            });
            wait_until("the clients get somewhere", || {
                let far = |count: &AtomicU64, goal| count.load(Relaxed) >= goal;
                (far(&appended, records) || appends.is_finished())
                    && (far(&renamed, 5) || renames.is_finished())
            });
            runtime.kill();
        });
        let (appended, renamed) = (appended.into_inner(), renamed.into_inner());
        assert!(appended >= records && renamed >= 5, "a client failed before the kill");
        assert!(machine.sandbox.ok("fsck image").contains("persistent logs"));

        runtime = machine.sandbox.serve(SERVE);
        let client = machine.sandbox.client();
        let found = client.read("/records").unwrap();
        let count = found.len().div_ceil(5000) as u64;
        assert!((appended..=appended + 1).contains(&count), "round {round}: {count} of {appended}");
        assert!(found == (0..count).flat_map(record).collect::<Vec<_>>());
        let last = client.read("/last").unwrap();
        assert!(last == record(renamed) || last == record(renamed + 1), "round {round}");
    }
    machine.sandbox.stop(runtime);
    assert!(!machine.sandbox.ok("fsck image").contains("persistent logs"));
}

fn sigkill_loses_nothing_on_tmpfs() {
    sigkill_loses_nothing(Machine::new(), 1000);
}

fn sigkill_loses_nothing_in_an_ordinary_directory() {
    sigkill_loses_nothing(Machine::with_logs_in(env!("CARGO_TARGET_TMPDIR")), 250);
}

fn emulation_is_announced() {
    let Machine { sandbox, .. } = &Machine::new();
    let runtime = sandbox.serve(SERVE);
    let expected =
        serde_json::json!({"directory": "logs", "medium": "emulated", "log_bytes": 1 << 20});
    assert_eq!(sandbox.status()["pmem"], expected);
    assert!(sandbox.ok("status").contains("logs (emulated persistent memory"));
    assert!(sandbox.stop(runtime).contains("logs (emulated persistent memory"));
    let _runtime = sandbox.serve("--device image");
    assert!(sandbox.status()["pmem"].is_null());
}

fn missing_and_damaged_logs_are_refused_until_discarded() {
    let machine = Machine::new();
    let (sandbox, own) = (&machine.sandbox, machine.logs.path().join(RUNTIME_LOG));
    let refused =
        |args: &str, cause| sandbox.fails(&format!("serve {args}"), &[cause, "--discard-logs"]);
    machine.crash();
    refused("--device image", "none were given");
    refused("--device image --pmem elsewhere", "is not in elsewhere");

    let sound = fs::read(&own).unwrap();
    let flipped = |at: usize| [&sound[..at], &[!sound[at]], &sound[at + 1..]].concat();
    let cut = sound[..sound.len() - 4096].to_vec();
    for damaged in [flipped(20), flipped(format::redo::START_AT), cut] {
        fs::write(&own, damaged).unwrap();
        refused(SERVE, "is damaged");
    }
    // No refusal has done any harm.
    fs::write(&own, sound).unwrap();
    let runtime = sandbox.serve(SERVE);
    assert_eq!(sandbox.ok("cat /new"), "logged");
    sandbox.stop(runtime);

    machine.crash();
    machine.logs.clear();
    refused(SERVE, "is not in logs");
    let runtime = sandbox.serve("--device image --discard-logs");
    assert_eq!(sandbox.ok("cat /old"), "synced");
    assert!(sandbox.stop(runtime).contains("discarding the persistent logs"));
    assert!(!sandbox.ok("fsck image").contains("persistent logs"));
}

fn the_logs_of_another_file_system_are_left_alone() {
    let machine = Machine::new();
    let sandbox = &machine.sandbox;
    machine.crash();
    sandbox.ok("mkfs other --size 64M");
    sandbox.fails("serve --device other --pmem logs", &["another file system", "--discard-logs"]);
    let runtime = sandbox.serve(SERVE);
    assert_eq!(sandbox.ok("cat /new"), "logged");
    runtime.kill();

    sandbox.serve("--device other --pmem logs --log-size 1M --discard-logs").kill();
    sandbox.fails(&format!("serve {SERVE}"), &["of another file system"]);
}

fn a_clean_stop_leaves_only_the_files_of_others() {
    let machine = Machine::new();
    let notes = machine.logs.path().join("notes");
    fs::write(&notes, "mine").unwrap();
    let (runtime, client) = (machine.sandbox.serve(SERVE), machine.sandbox.client());
    let file = client.create("/file").unwrap();
    file.write_all_at(b"still open", 0).unwrap();
    assert!(machine.logs.files().len() > 1);
    machine.sandbox.stop(runtime);
    assert_eq!(machine.logs.files(), [notes]);
    let _runtime = machine.sandbox.serve("--device image");
    assert_eq!(machine.sandbox.ok("cat /file"), "still open");
}

fn unusable_directories_and_sizes_are_refused() {
    let Machine { sandbox, .. } = &Machine::new();
    sandbox.fails("serve --pmem no/such", &["no/such", "No such file"]);
    sandbox.fails("serve --pmem image", &["Not a directory"]);
    sandbox.fails("serve --pmem logs --log-size 3M", &["power of two"]);
    sandbox.fails("serve --log-size 4M", &["--pmem"]);
    let _runtime = sandbox.serve(SERVE);
    sandbox.fails("--socket second serve --device malloc:64M --pmem logs", &["another runtime"]);
}
