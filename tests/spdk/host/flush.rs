//! A flush reaches the media, or the set-up is refused.

use std::fs::File;

use serde_json::json;
use testkit::{Process, Sandbox};

use super::{call, configure, sandbox};
use crate::config::{self, Loopback, aio, malloc, passthru};

testkit::tests![
    nvme_flushes_reach_the_controller_unasked,
    nvme_without_flushes_is_refused_at_any_depth,
    a_logical_volume_over_a_cache_is_refused,
];

/// An NVMe/TCP target for the file `disk`, behind a bdev that can be made to fail. Any `csdfs
/// serve` is an SPDK application that can be one.
struct Target {
    _process: Process,
    sandbox: Sandbox,
    link: Loopback,
}

impl Target {
    fn start() -> Target {
        let (sandbox, link) = (sandbox(), Loopback::new());
        File::create(sandbox.path("disk")).unwrap().set_len(64 << 20).unwrap();
        let faulty = config::call("bdev_error_create", json!({"base_name": "Disk"}));
        let mut calls = vec![malloc("Malloc0", 32), aio("Disk", "disk"), faulty];
        calls.extend(link.target());
        calls.push(link.export("EE_Disk"));
        Target { _process: sandbox.serve(&configure(&sandbox, "Malloc0", &calls)), sandbox, link }
    }
}

fn nvme_flushes_reach_the_controller_unasked() {
    let (target, sandbox) = (Target::start(), sandbox());
    let example = include_str!("../../../spdk/examples/nvme-tcp.json");
    assert!(example.contains("4420") && !example.contains("enable_flush"));
    sandbox.write("nvme.json", example.replace("4420", &target.link.port.to_string()));
    let runtime = sandbox.serve("--device spdk:Nvme0n1 --spdk-config nvme.json --mkfs");
    sandbox.ok("put data /data");
    sandbox.ok("checkpoint");
    sandbox.assert_holds("/data", "data");

    let fault =
        json!({"name": "EE_Disk", "io_type": "flush", "error_type": "failure", "num": 1000});
    call(&target.sandbox, "bdev_error_inject_error", fault);
    sandbox.fails("put data /unflushed", &["Input/output error"]);
    assert!(runtime.stderr().contains("Nvme0n1 is across a fabric"));
    runtime.kill();
    target.sandbox.ok("fsck disk");
}

fn nvme_without_flushes_is_refused_at_any_depth() {
    let (target, sandbox) = (Target::start(), sandbox());
    let raid = json!({"name": "Raid", "raid_level": "concat", "strip_size_kb": 64, "base_bdevs": ["Malloc0", "Overp0"]});
    let calls = [
        config::call("bdev_nvme_set_options", json!({"enable_flush": false})),
        target.link.attach(),
        passthru("Over", "Nvme0n1"),
        config::call("bdev_split_create", json!({"base_bdev": "Over", "split_count": 1})),
        malloc("Malloc0", 1),
        config::call("bdev_raid_create", raid),
    ];
    for (name, depth) in [("Nvme0n1", 2), ("Over", 3), ("Raid", 6)] {
        let serve = format!("serve --mkfs {}", configure(&sandbox, name, &calls[..depth]));
        sandbox.fails(&serve, &["Nvme0n1", "would ignore flushes", "enable_flush"]);
    }
    assert!(target.sandbox.read("disk").iter().all(|byte| *byte == 0));
}

fn a_logical_volume_over_a_cache_is_refused() {
    let sandbox = sandbox();
    File::create(sandbox.path("disk")).unwrap().set_len(128 << 20).unwrap();
    let over = |base| {
        let store = json!({"bdev_name": "Base", "lvs_name": "Store", "clear_method": "none"});
        let volume = json!({"lvs_name": "Store", "lvol_name": "Volume", "size_in_mib": 64});
        let calls = [
            base,
            config::call("bdev_lvol_create_lvstore", store),
            config::call("bdev_lvol_create", volume),
        ];
        configure(&sandbox, "Store/Volume", &calls)
    };
    sandbox
        .fails(&format!("serve --mkfs {}", over(aio("Base", "disk"))), &["lvol", "cannot flush"]);

    // Over malloc it promises nothing, and says so.
    let runtime = sandbox.serve(&over(malloc("Base", 80)));
    sandbox.ok("put data /data");
    assert!(sandbox.stop(runtime).contains("is volatile"));
}
