//! Pieces of SPDK configurations.

use std::net::TcpListener;

use serde_json::{Value, json};

pub const NQN: &str = "nqn.2016-06.io.spdk:cnode1";

pub fn call(method: &str, params: Value) -> Value {
    let mut call = json!({"method": method});
    // Some methods refuse even an empty object.
    if params != json!({}) {
        call["params"] = params;
    }
    call
}

/// A whole configuration. SPDK runs each call at the right stage, whatever its subsystem.
pub fn of(calls: &[Value]) -> String {
    json!({"subsystems": [{"subsystem": "bdev", "config": calls}]}).to_string()
}

pub fn malloc(name: &str, mib: u64) -> Value {
    call("bdev_malloc_create", json!({"name": name, "num_blocks": mib << 11, "block_size": 512}))
}

pub fn aio(name: &str, file: &str) -> Value {
    call("bdev_aio_create", json!({"name": name, "filename": file, "block_size": 512}))
}

pub fn passthru(name: &str, base: &str) -> Value {
    call("bdev_passthru_create", json!({"name": name, "base_bdev_name": base}))
}

pub fn raid(name: &str, level: &str, legs: &[&str]) -> Value {
    let strip = if level == "raid1" { 0 } else { 64 };
    call(
        "bdev_raid_create",
        json!({"name": name, "raid_level": level, "strip_size_kb": strip, "base_bdevs": legs}),
    )
}

/// Both ends of NVMe/TCP on a free port of the loopback interface.
pub struct Loopback {
    pub port: u16,
}

impl Loopback {
    pub fn new() -> Loopback {
        Loopback { port: TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port() }
    }

    fn address(&self) -> Value {
        json!({"trtype": "TCP", "adrfam": "IPv4", "traddr": "127.0.0.1", "trsvcid": self.port.to_string()})
    }

    /// Sets up a small target with no namespace. Its buffers are so short that data is scattered.
    pub fn target(&self) -> Vec<Value> {
        let transport = json!({"trtype": "TCP", "io_unit_size": 16384, "num_shared_buffers": 64, "buf_cache_size": 8});
        vec![
            call("iobuf_set_options", json!({"small_pool_count": 2048, "large_pool_count": 256})),
            call("nvmf_create_transport", transport),
            call("nvmf_create_subsystem", json!({"nqn": NQN, "allow_any_host": true})),
            call(
                "nvmf_subsystem_add_listener",
                json!({"nqn": NQN, "listen_address": self.address()}),
            ),
        ]
    }

    pub fn export(&self, bdev: &str) -> Value {
        // With the bdev's own identifiers, the namespace could not be attached in the same process.
        let uuid = "6b1d2c55-0f0e-4c59-9d57-3c1b6f0c5d01";
        let namespace = json!({"bdev_name": bdev, "uuid": uuid, "nguid": uuid.replace('-', "")});
        call("nvmf_subsystem_add_ns", json!({"nqn": NQN, "namespace": namespace}))
    }

    /// Makes the target's namespace the bdev `Nvme0n1`.
    pub fn attach(&self) -> Value {
        let mut params = self.address();
        (params["name"], params["subnqn"]) = ("Nvme0".into(), NQN.into());
        call("bdev_nvme_attach_controller", params)
    }
}
