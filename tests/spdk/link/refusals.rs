//! Who may not connect, and what may not be exported.

use serde_json::json;
use testkit::link::HOST_NQN;

use super::{DRIVE, Pair};
use crate::config;

testkit::tests![
    only_named_hosts_connect_and_only_a_session_writes,
    a_drive_that_cannot_serve_says_why
];

fn only_named_hosts_connect_and_only_a_session_writes() {
    let pair = Pair::new();
    let (sandbox, _drive) = (&pair.sandbox, pair.drive());
    let named = String::from_utf8(sandbox.read("remote.json")).unwrap();
    sandbox.write("remote.json", named.replace("host1", "host2"));
    sandbox.fails(&format!("serve {}", pair.remote), &["bdev_nvme_attach_controller"]);

    // Beneath another bdev the drive looks like a plain namespace.
    let mut hidden: serde_json::Value = serde_json::from_str(&named).unwrap();
    let calls = hidden["subsystems"][0]["config"].as_array_mut().unwrap();
    calls.push(config::call(
        "bdev_split_create",
        json!({"base_bdev": "Drive0n1", "split_count": 1}),
    ));
    sandbox.write("remote.json", hidden.to_string());
    sandbox.fails(&format!("serve {}", pair.remote.replace("n1", "n1p0")), &["cannot format"]);
    assert!(sandbox.read("csdfs.img").iter().all(|&byte| byte == 0));
}

fn a_drive_that_cannot_serve_says_why() {
    let pair = Pair::new();
    let (sandbox, port) = (&pair.sandbox, pair.port.number);
    sandbox.write("aio.json", include_str!("../../../spdk/examples/aio.json"));
    let aio = "drive --spdk-no-huge --spdk-config aio.json";
    let listen = format!("--listen 127.0.0.1:{port}");
    sandbox.fails("drive", &["--spdk-config"]);
    sandbox.fails(aio, &["creates no drive", "--device"]);
    sandbox.fails(&format!("{aio} --device spdk:Aio0"), &["exports nothing", "--listen"]);
    sandbox.fails(&format!("{aio} --device spdk:Aio0 {listen}"), &["--allow-host"]);
    sandbox.fails(&format!("{aio} --device spdk:Aio0 {listen} --allow-host me"), &["nqn."]);
    let export = format!("{listen} --allow-host {HOST_NQN}");
    sandbox.fails(
        &format!("{aio} --device spdk:Aio1 {export}"),
        &["bdev_csd_create", "no bdev Aio1", "Aio0"],
    );
    sandbox.fails(&format!("{aio} --device Aio0 {export} --spdk-cores [999]"), &["CPU 999"]);

    let runtime = sandbox.serve("--device csdfs.img --mkfs");
    sandbox.fails(&format!("drive --spdk-no-huge {DRIVE}"), &["csdfs.img is in use"]);
    sandbox.stop(runtime);
    let example = String::from_utf8(sandbox.read("drive.json")).unwrap();
    let open = example.replacen(r#"csdfs" }"#, r#"csdfs", "allow_any_host": true }"#, 1);
    sandbox.write("drive.json", open);
    sandbox.fails(&format!("drive {DRIVE}"), &["any host", "nvmf_subsystem_add_host"]);
    // The drive exists by the time that this call fails.
    sandbox
        .write("drive.json", example.replace(r#""bdev_name": "Csd0""#, r#""bdev_name": "Csd1""#));
    sandbox.fails(&format!("drive --spdk-no-huge {DRIVE}"), &["Csd1"]);
}
