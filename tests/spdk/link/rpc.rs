//! The drive's JSON-RPC methods.

use serde_json::{Value, json};
use testkit::link::HOST_NQN;

use super::Pair;

testkit::tests![
    a_drive_is_deleted_and_created_under_its_runtime,
    a_saved_configuration_starts_the_same_drive
];

fn a_drive_is_deleted_and_created_under_its_runtime() {
    let pair = Pair::new();
    let (sandbox, drive, runtime) = (&pair.sandbox, pair.drive(), pair.serve(""));
    let call = |method, params| pair.call("drive.rpc", method, params);
    sandbox.ok("put data /before");
    let stats = &call("bdev_csd_get_stats", json!({})).unwrap()[0];
    assert!(stats["name"] == "Csd0" && stats["attached"] == true, "{stats}");
    assert!(stats["media"]["bytes_written"].as_u64() > Some(3_000_000), "{stats}");
    for (method, params, code, words) in [
        ("bdev_csd_create", json!({"base_bdev_name": "Aio0"}), -16, "in use"),
        ("bdev_csd_create", json!({"base_bdev_name": "Aio1"}), -19, "no bdev Aio1"),
        ("bdev_csd_create", json!({"base": "Aio0"}), -32602, "base_bdev_name"),
        ("bdev_csd_create", json!({"base_bdev_name": "Aio0", "cache_bytes": 1}), -32602, "cache"),
        ("bdev_csd_delete", json!({"name": "Aio0"}), -19, "Aio0"),
        ("bdev_csd_delete", json!({}), -32602, "name"),
        ("bdev_csd_get_stats", json!({"name": "Csd1"}), -19, "Csd1"),
    ] {
        let error = call(method, params).unwrap_err();
        assert!(error["code"] == code && error["message"].to_string().contains(words), "{error}");
    }

    assert_eq!(call("bdev_csd_delete", json!({"name": "Csd0"})), Ok(true.into()));
    assert_eq!(call("bdev_csd_get_stats", json!({})), Ok(json!([])));
    sandbox.ok("fsck csdfs.img");
    let put = sandbox.spawn("put data /during");
    let created = call("bdev_csd_create", json!({"base_bdev_name": "Aio0", "name": "Csd0"}));
    assert_eq!(created, Ok("Csd0".into()));
    let namespace = json!({"nqn": "nqn.2016-06.io.spdk:csdfs", "namespace": {"bdev_name": "Csd0"}});
    call("nvmf_subsystem_add_ns", namespace).unwrap();
    put.finish().success();
    sandbox.assert_holds("/before", "data");
    pair.stop(runtime, drive);
}

fn save_config(pair: &Pair) -> Value {
    let call = |method, params| pair.call("drive.rpc", method, params).unwrap();
    let mut subsystems = call("framework_get_subsystems", json!({}));
    for entry in subsystems.as_array_mut().unwrap() {
        let name = entry["subsystem"].clone();
        *entry = json!({"subsystem": name, "config": call("framework_get_config", json!({"name": name}))});
    }
    json!({"subsystems": subsystems})
}

fn a_saved_configuration_starts_the_same_drive() {
    let pair = Pair::new();
    let sandbox = &pair.sandbox;
    sandbox.write("aio.json", include_str!("../../../spdk/examples/aio.json"));
    let allowed = rustix::thread::sched_getaffinity(None).unwrap();
    let cpus: Vec<_> = (0..128).filter(|&cpu| allowed.is_set(cpu)).take(2).collect();
    let drive = sandbox.drive(&format!(
        "--spdk-config aio.json --spdk-rpc-socket drive.rpc --device spdk:Aio0 --drive-cache 1M \
         --listen 127.0.0.1:{} --allow-host {HOST_NQN} --spdk-cores {}",
        pair.port.number,
        json!(cpus)
    ));
    let reactors = pair.call("drive.rpc", "framework_get_reactors", json!({})).unwrap();
    let cores = reactors["reactors"].as_array().unwrap().iter().map(|reactor| &reactor["lcore"]);
    assert_eq!(json!(cores.collect::<Vec<_>>()), json!(cpus));
    let (runtime, saved) = (pair.serve(""), save_config(&pair));
    sandbox.ok("mkdir /before");
    assert!(saved.to_string().contains(r#""cache_bytes":1048576"#), "{saved}");
    drive.kill();

    sandbox.write("drive.json", saved.to_string());
    let drive = pair.drive();
    assert_eq!(save_config(&pair), saved);
    sandbox.ok("mkdir /before/after");
    pair.stop(runtime, drive);
}
