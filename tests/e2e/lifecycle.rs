//! Starting, stopping and killing the runtime.

use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::process::Signal;
use testkit::{Sandbox, link, tree, wait_until};

testkit::tests![
    the_c_headers_and_a_gibibyte_survive_sigkill,
    modes_can_be_switched_between_kills,
    sigint_and_sigterm_stop_cleanly,
    a_hangup_stops_cleanly_unless_it_is_ignored,
    the_default_device_is_announced_as_volatile,
    status_has_its_promised_keys,
    clients_are_treated_as_the_options_say,
    the_mode_decides_what_crosses_the_link,
    clients_get_an_error_when_the_runtime_dies,
    the_least_budgets_are_enough,
    mkfs_on_serve_formats_only_once,
];

const HEADERS: &str = "/usr/include";

fn the_c_headers_and_a_gibibyte_survive_sigkill() {
    let sandbox = Sandbox::new();
    tree::write_random(&sandbox.path("large"), 1 << 30);
    sandbox.ok("mkfs image --size 3G");
    let runtime = sandbox.serve("--device image");
    sandbox.ok("put large /large");
    sandbox.ok(&format!("put {HEADERS} /include"));
    runtime.kill();
    sandbox.ok("fsck image");

    let runtime = sandbox.serve("--device image");
    sandbox.assert_holds("/include", HEADERS);
    sandbox.assert_holds("/large", "large");
    sandbox.stop(runtime);
    assert!(sandbox.ok("fsck image").contains("is clean"));
}

fn modes_can_be_switched_between_kills() {
    let sandbox = Sandbox::new();
    sandbox.ok("mkfs image --size 128M");
    let modes = ["vanilla", "offload", "coalesce", "vanilla", "coalesce", "offload", "vanilla"];
    for (round, mode) in modes.into_iter().enumerate() {
        let runtime = sandbox.serve(&format!("--device image --mode {mode}"));
        assert_eq!(sandbox.status()["mode"], mode);
        for earlier in 0..round {
            sandbox.assert_holds(&format!("/{earlier}"), earlier.to_string());
        }
        tree::write_random(&sandbox.path(round.to_string()), 100 << (2 * round));
        sandbox.ok(&format!("put {round} /{round}"));
        runtime.kill();
    }
    assert!(sandbox.ok("fsck image").contains("await recovery"));
}

fn a_hangup_stops_cleanly_unless_it_is_ignored() {
    let sandbox = Sandbox::new();
    sandbox.ok("mkfs image --size 32M");
    // Like a terminal that has gone, the log takes nothing.
    let script = r#"
        serve() {
            env --$1-signal=HUP $CSDFS serve --device image 2>/dev/full &
            until $CSDFS status >/dev/null 2>&1; do kill -0 $!; sleep 0.01; done
            kill -HUP $!
        }
        serve ignore; $CSDFS mkdir /still; $CSDFS stop; wait $!
        serve default; wait $!"#;
    sandbox.shell(script).success();
    assert!(!sandbox.ok("fsck image").contains("await"));
}

fn sigint_and_sigterm_stop_cleanly() {
    let sandbox = Sandbox::new();
    sandbox.ok("mkfs image --size 64M");
    for (files, signal) in [(1, Signal::INT), (2, Signal::TERM)] {
        let mut runtime = sandbox.serve("--device image");
        let client = sandbox.client();
        client.write(format!("/{files}"), "never synced").unwrap();
        runtime.signal(signal);
        runtime.finish().success();
        assert!(!sandbox.socket().exists());
        let report = sandbox.ok("fsck image");
        assert!(
            report.contains(&format!(" {files} files")) && !report.contains("await"),
            "{report}"
        );
    }
}

/// The host and the device that a runtime names when it is asked to serve `device`.
fn served_as(device: &str) -> (&str, &str) {
    if link::is_everywhere() { ("spdk", "spdk:Drive0n1") } else { ("embedded", device) }
}

fn the_default_device_is_announced_as_volatile() {
    let sandbox = Sandbox::new();
    let runtime = sandbox.serve("");
    assert_eq!(sandbox.status()["volatile"], true);
    let (_, device) = served_as("malloc:1G");
    assert!(sandbox.ok("status").contains(&format!("{device} (volatile")));
    assert!(sandbox.stop(runtime).contains(&format!("{device} is volatile")));
}

fn status_has_its_promised_keys() {
    let sandbox = Sandbox::new();
    let _runtime = sandbox.serve("--device malloc:64M");
    let before = sandbox.status();
    tree::write_random(&sandbox.path("file"), 100_000);
    sandbox.ok("put file /file");
    sandbox.ok("checkpoint");
    sandbox.ok("gc");
    // A drive across a link reports a moment late.
    wait_until("the drive reports", || sandbox.status()["media"] != before["media"]);
    let (after, (host, device)) = (sandbox.status(), served_as("malloc:64M"));
    assert_eq!([&after["host"], &after["device"]], [host, device]);
    assert!(after["hugepages"].is_boolean());
    for key in ["/clients", "/space/total_bytes", "/gc/moved_blocks"] {
        assert!(after.pointer(key).is_some_and(|value| value.is_u64()), "{key} in {after}");
    }
    let growth = |key| {
        after.pointer(key).unwrap().as_i64().unwrap()
            - before.pointer(key).unwrap().as_i64().unwrap()
    };
    assert!(growth("/space/free_bytes") < 0);
    for key in [
        "/link/bytes_to_drive",
        "/link/bytes_from_drive",
        "/media/bytes_written",
        "/checkpoint/raw_blocks",
        "/checkpoint/replayed_blocks",
        "/busy/host_ns",
        "/busy/drive_ns",
    ] {
        assert!(growth(key) > 0, "{key} in {after}");
    }
}

fn clients_are_treated_as_the_options_say() {
    let sandbox = Sandbox::new();
    sandbox.fails("serve --socket-mode 999", &["octal"]);
    sandbox.fails("serve --user-memory 1M", &["too small"]);
    sandbox.fails("serve --user-memory 8M --pmem logs", &["22.00 MiB", "--user-memory"]);
    let options = "--scheduler round-robin --socket-mode 666 --user-files 1";
    let runtime = sandbox.serve(&format!("--device malloc:128M {options}"));
    assert_eq!(sandbox.socket().metadata().unwrap().mode() & 0o777, 0o666);
    let client = sandbox.client();
    let mut file = client.create("file").unwrap();
    (0..3).for_each(|_| file.write_all(b"x").unwrap());
    file.sync_all().unwrap();
    sandbox.fails("cat /file", &["many open files"]);

    let status = sandbox.status();
    assert_eq!(status["scheduler"], "round-robin");
    for (key, count) in [("exclusive_leases", 1), ("blocking_writes", 1), ("queued_writes", 2)] {
        assert_eq!(status["sharing"][key], count, "{key}");
    }
    sandbox.stop(runtime);
}

fn the_mode_decides_what_crosses_the_link() {
    let after_checkpoint = |mode| {
        let sandbox = Sandbox::new();
        let _runtime = sandbox.serve(&format!("--device malloc:256M --staging 32M --mode {mode}"));
        let client = sandbox.client();
        let mut file = client.create("/file").unwrap();
        for _ in 0..500 {
            file.write_all(&[1; 4096]).and_then(|()| file.sync_all()).unwrap();
        }
        sandbox.ok("checkpoint");
        let status = sandbox.status();
        [&status["link"]["bytes_from_drive"], &status["busy"]["drive_ns"]]
            .map(|n| n.as_u64().unwrap())
    };
    let ([read_by_host, no_time], [offloaded, time]) =
        (after_checkpoint("vanilla"), after_checkpoint("offload"));
    assert!(read_by_host >= offloaded + 500 * 4096, "{read_by_host} against {offloaded}");
    assert!(no_time == 0 && time > 0);
}

fn clients_get_an_error_when_the_runtime_dies() {
    let sandbox = Sandbox::new();
    let runtime = sandbox.serve("--device malloc:64M");
    let client = sandbox.client();
    let file = client.create("/file").unwrap();
    let writer =
        std::thread::spawn(
            move || while file.write_at(b"x", 0).and_then(|_| file.sync_all()).is_ok() {},
        );
    runtime.kill();
    wait_until("the busy client fails", || writer.is_finished());
    assert!(client.metadata("/").is_err());

    sandbox.fails("ls", &["no runtime is listening", "csdfs serve"]);
    assert!(sandbox.socket().exists(), "the killed runtime leaves a stale socket");
    let runtime = sandbox.serve("--device malloc:64M");
    sandbox.stop(runtime);
}

fn the_least_budgets_are_enough() {
    let sandbox = Sandbox::new();
    sandbox.ok("mkfs image --size 128M --staging 256K --journal 256K");
    let budgets = "--metadata-cache 256K --write-cache 1M --drive-cache 256K";
    let runtime = sandbox.serve(&format!("--device image {budgets}"));
    sandbox.ok(&format!("put {HEADERS}/linux /linux"));
    sandbox.assert_holds("/linux", format!("{HEADERS}/linux"));
    sandbox.stop(runtime);
    sandbox.ok("fsck image");
}

fn mkfs_on_serve_formats_only_once() {
    let sandbox = Sandbox::new();
    sandbox.shell("truncate -s 64M image").success();
    for listing in ["", "kept\n"] {
        let runtime = sandbox.serve("--device image --mkfs");
        assert_eq!(sandbox.ok("ls"), listing);
        sandbox.ok("mkdir -p /kept");
        sandbox.stop(runtime);
    }
}
