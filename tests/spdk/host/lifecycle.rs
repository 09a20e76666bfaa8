//! Starting, stopping, and sharing a machine.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use rustix::process::Signal;
use serde_json::json;
use testkit::{rpc, tree};

use super::{AIO, MALLOC, MALLOC_JSON, call, configure, sandbox};
use crate::config;

testkit::tests![
    every_way_to_stop_is_clean_and_leaves_no_files,
    instances_run_side_by_side,
    the_rpc_socket_can_be_chosen_and_is_private,
    a_saved_configuration_starts_the_same_runtime,
    a_configuration_from_windows_is_read,
    removing_the_base_bdev_gives_errors_and_loses_nothing,
];

/// What SPDK and DPDK keep for a process, in the places where they do.
fn leftovers(pid: &str) -> Vec<String> {
    let user = std::env::var("XDG_RUNTIME_DIR").unwrap_or("/tmp".into()) + "/dpdk";
    let places = ["/var/run/dpdk", &user, "/var/tmp", "/dev/shm", "/dev/hugepages"];
    let entries = places.iter().flat_map(|place| Path::new(place).read_dir()).flatten().flatten();
    let names = entries.map(|entry| entry.path().display().to_string());
    let has_pid =
        |name: &String| name.split(|c: char| !c.is_ascii_digit()).any(|number| number == pid);
    names
        .filter(|name| (name.contains("spdk") || name.contains("csdfs")) && has_pid(name))
        .collect()
}

fn every_way_to_stop_is_clean_and_leaves_no_files() {
    let sandbox = sandbox();
    sandbox.ok("mkfs csdfs.img --size 64M");
    let before = tree::names(&sandbox.path(""));
    for way in ["stop", "SIGINT", "SIGTERM", "spdk_kill_instance"] {
        let mut runtime = sandbox.serve(AIO);
        let pid = sandbox.status()["pid"].to_string();
        // Not even SIGKILL could leave any.
        assert_eq!(leftovers(&pid), [""; 0]);
        sandbox.ok(&format!("put data /{way}"));
        match way {
            "stop" => _ = sandbox.shell("$CSDFS stop; $CSDFS fsck csdfs.img").success(),
            "SIGINT" => runtime.signal(Signal::INT),
            "SIGTERM" => runtime.signal(Signal::TERM),
            method => _ = call(&sandbox, method, json!({"sig_name": "SIGTERM"})),
        }
        let finished = runtime.finish();
        assert!(
            finished.status.success() && !finished.stderr.contains("SPDK:"),
            "{}",
            finished.stderr
        );
        assert!(sandbox.ok("fsck csdfs.img").contains("is clean"));
        assert_eq!((tree::names(&sandbox.path("")), leftovers(&pid)), (before.clone(), vec![]));
    }
}

fn instances_run_side_by_side() {
    let sandboxes = [sandbox(), sandbox()];
    let runtimes = sandboxes.each_ref().map(|sandbox| {
        sandbox.serve(&configure(sandbox, "Malloc0", &[config::malloc("Malloc0", 64)]))
    });
    for sandbox in &sandboxes {
        sandbox.ok("put data /data");
    }
    let cpus = |pid: &str| {
        let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
        status.lines().find(|line| line.starts_with("Cpus_allowed_list")).unwrap().to_owned()
    };
    for (sandbox, runtime) in sandboxes.iter().zip(runtimes) {
        assert_eq!(cpus(&sandbox.status()["pid"].to_string()), cpus("self"), "it was pinned");
        sandbox.assert_holds("/data", "data");
        sandbox.stop(runtime);
    }
}

fn the_rpc_socket_can_be_chosen_and_is_private() {
    let sandbox = sandbox();
    let runtime = sandbox.serve(&format!("{MALLOC} --spdk-rpc-socket chosen"));
    let socket = sandbox.path("chosen");
    assert_eq!(socket.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert!(!sandbox.path("socket.rpc").exists());

    let second = format!("serve --socket second {MALLOC} --spdk-rpc-socket");
    sandbox.fails(&format!("{second} chosen"), &["chosen is in use"]);
    sandbox.fails(&format!("{second} socket"), &["socket is in use"]);
    sandbox.fails(&format!("{second} data"), &["not a socket"]);
    sandbox.fails(&format!("{second} nowhere/rpc"), &["directory"]);
    sandbox.fails(&format!("{second} {}", "x".repeat(200)), &["too long"]);
    sandbox.ok("put data /data");
    rpc::send(&socket, config::call("bdev_get_bdevs", json!({}))).unwrap();
    sandbox.stop(runtime);
}

fn a_saved_configuration_starts_the_same_runtime() {
    let sandbox = sandbox();
    sandbox.ok("mkfs csdfs.img --size 64M");
    let runtime = sandbox.serve(AIO);
    sandbox.ok("put data /data");
    let mut subsystems = call(&sandbox, "framework_get_subsystems", json!({}));
    for entry in subsystems.as_array_mut().unwrap() {
        let name = entry["subsystem"].clone();
        let config = call(&sandbox, "framework_get_config", json!({"name": name}));
        *entry = json!({"subsystem": name, "config": config});
    }
    sandbox.stop(runtime);

    sandbox.write("aio.json", json!({"subsystems": subsystems}).to_string());
    let runtime = sandbox.serve(AIO);
    sandbox.assert_holds("/data", "data");
    sandbox.stop(runtime);
}

fn a_configuration_from_windows_is_read() {
    let sandbox = sandbox();
    let text = format!("\u{feff}// Für csdfs\n{MALLOC_JSON}").replace('\n', "\r\n");
    for bytes in [text.encode_utf16().flat_map(u16::to_le_bytes).collect(), text.into_bytes()] {
        sandbox.write("malloc.json", bytes);
        sandbox.stop(sandbox.serve(MALLOC));
    }
}

fn removing_the_base_bdev_gives_errors_and_loses_nothing() {
    let sandbox = sandbox();
    sandbox.ok("mkfs csdfs.img --size 64M");
    let runtime = sandbox.serve(AIO);
    sandbox.ok("put data /before");
    call(&sandbox, "bdev_aio_delete", json!({"name": "Aio0"}));
    sandbox.fails("put data /after", &["Input/output error"]);
    sandbox.fails("stop", &["Input/output error"]);
    let finished = runtime.finish();
    assert_eq!(finished.status.code(), Some(1));
    assert!(finished.stderr.contains("Aio0 was removed"), "{}", finished.stderr);

    let runtime = sandbox.serve(AIO);
    sandbox.assert_holds("/before", "data");
    sandbox.stop(runtime);
}
