//! A bdev is formatted by the same rule as a file, at any depth and across a link.

use std::os::unix::fs::MetadataExt;

use serde_json::json;
use testkit::Sandbox;
use testkit::link::{HOST_NQN, Port};

use super::{configure, sandbox};
use crate::config::{self, aio, passthru};

testkit::tests![
    data_deep_in_a_stack_is_refused_until_the_named_command_erases_it,
    a_drive_across_a_link_follows_the_same_rule,
    a_bdev_with_separate_metadata_is_served,
];

/// Has `serve` refuse `args`, and runs the command that it names.
fn erase_as_told(sandbox: &Sandbox, args: &str) {
    let before = sandbox.read("image");
    let refusal = sandbox.spawn(&format!("serve --mkfs {args}")).finish();
    assert!(
        !refusal.status.success() && refusal.stderr.contains("holds other data"),
        "{}",
        refusal.stderr
    );
    let remedy = refusal.stderr.split('`').nth(1).unwrap().strip_prefix("csdfs ").unwrap();
    sandbox.fails(&remedy.replace("--force", ""), &["holds data", "--force"]);
    assert!(sandbox.read("image") == before);
    sandbox.ok(remedy);
    let image = sandbox.path("image").metadata().unwrap();
    assert!(image.blocks() * 512 >= image.len(), "the image has holes");
}

fn data_deep_in_a_stack_is_refused_until_the_named_command_erases_it() {
    let sandbox = sandbox();
    sandbox.shell("truncate -s 60M image; echo precious >>image; truncate -s 80M image").success();
    let split = config::call("bdev_split_create", json!({"base_bdev": "Over", "split_count": 2}));
    let calls = [aio("Aio0", "image"), passthru("Over", "Aio0"), split];
    let args = configure(&sandbox, "Overp1", &calls);
    erase_as_told(&sandbox, &args);
    let runtime = sandbox.serve(&args);
    sandbox.ok("put data /data");
    assert!(!sandbox.stop(runtime).contains("sparse"));

    // What the other half holds is no concern of this one's, and stays.
    sandbox.stop(sandbox.serve(&format!("{} --mkfs", configure(&sandbox, "Overp0", &calls))));
    let _runtime = sandbox.serve(&configure(&sandbox, "Overp1", &calls));
    sandbox.assert_holds("/data", "data");
}

fn a_drive_across_a_link_follows_the_same_rule() {
    let (sandbox, port) = (sandbox(), Port::new());
    sandbox.shell("truncate -s 20M image; echo precious >>image; truncate -s 40M image").success();
    let base = configure(&sandbox, "Aio0", &[aio("Aio0", "image")]);
    let _drive = sandbox
        .drive(&format!("{base} --listen 127.0.0.1:{} --allow-host {HOST_NQN}", port.number));
    let args = sandbox.attach_to(&port);
    erase_as_told(&sandbox, &args);
    sandbox.shell("fallocate --punch-hole --offset 39M --length 1M image").success();
    let runtime = sandbox.serve(&args);
    sandbox.ok("put data /data");
    assert!(sandbox.stop(runtime).contains("the drive's image is sparse"));
}

fn a_bdev_with_separate_metadata_is_served() {
    let sandbox = sandbox();
    let with_metadata = |interleaved| {
        let mut disk = config::malloc("Disk", 32);
        (disk["params"]["md_size"], disk["params"]["md_interleave"]) =
            (json!(16), json!(interleaved));
        configure(&sandbox, "Over", &[disk, passthru("Over", "Disk")])
    };
    sandbox.fails(&format!("serve {}", with_metadata(true)), &["interleaved", "separate metadata"]);
    let _runtime = sandbox.serve(&with_metadata(false));
    sandbox.ok("put data /data");
    sandbox.ok("checkpoint");
    sandbox.assert_holds("/data", "data");
}
