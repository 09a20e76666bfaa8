//! A configuration that is saved after the drive's bdev has been changed starts the same again.

use std::path::Path;

use serde_json::{Value, json};
use testkit::link::{HOST_NQN, Port};
use testkit::{Sandbox, rpc};

use super::{MALLOC, sandbox};
use crate::config;

testkit::tests![the_drive_of_a_runtime_keeps_its_settings, an_exported_drive_keeps_its_settings];

const DRIVE: &str = "csd_Malloc0";

fn call(socket: &Path, method: &str, params: Value) -> Value {
    rpc::send(socket, config::call(method, params)).unwrap()
}

/// Changes the drive's bdev, and overwrites the configuration as `save_config` would.
fn change_and_save(sandbox: &Sandbox, socket: &Path) {
    call(socket, "bdev_set_qos_limit", json!({"name": DRIVE, "rw_mbytes_per_sec": 500}));
    call(socket, "bdev_enable_histogram", json!({"name": DRIVE, "enable": true}));
    let save = |subsystem: &Value| {
        let name = &subsystem["subsystem"];
        json!({"subsystem": name, "config": call(socket, "framework_get_config", json!({"name": name}))})
    };
    let subsystems = call(socket, "framework_get_subsystems", json!({}));
    let saved: Vec<_> = subsystems.as_array().unwrap().iter().map(save).collect();
    sandbox.write("malloc.json", json!({"subsystems": saved}).to_string());
}

fn assert_changed(socket: &Path) {
    let drive = call(socket, "bdev_get_bdevs", json!({"name": DRIVE}));
    assert_eq!(drive[0]["assigned_rate_limits"]["rw_mbytes_per_sec"], 500);
    assert!(call(socket, "bdev_get_histogram", json!({"name": DRIVE}))["histogram"].is_string());
}

fn the_drive_of_a_runtime_keeps_its_settings() {
    let sandbox = sandbox();
    let (runtime, socket) = (sandbox.serve(MALLOC), sandbox.path("socket.rpc"));
    change_and_save(&sandbox, &socket);
    sandbox.stop(runtime);

    let runtime = sandbox.serve(MALLOC);
    assert_changed(&socket);
    sandbox.ok("put data /data");
    sandbox.stop(runtime);
    let vanilla = sandbox.serve(&format!("{MALLOC} --mode vanilla"));
    assert!(sandbox.stop(vanilla).contains("so they do nothing"));
}

fn an_exported_drive_keeps_its_settings() {
    let (sandbox, port) = (sandbox(), Port::new());
    let export = format!("--listen 127.0.0.1:{} --allow-host {HOST_NQN}", port.number);
    let (args, socket) = (format!("{MALLOC} {export} --spdk-rpc-socket rpc"), sandbox.path("rpc"));
    let drive = sandbox.drive(&args);
    change_and_save(&sandbox, &socket);
    drive.kill();
    let _drive = sandbox.drive(&args);
    assert_changed(&socket);
}
