//! SPDK's RAID bdevs: a mirror is refused and its files stay reachable, and legs must keep their places.

use serde_json::{Value, json};
use testkit::{Sandbox, tree};

use super::{configure, sandbox};
use crate::config::{aio, malloc, passthru, raid};

testkit::tests![
    a_mirror_is_refused_at_any_depth,
    the_files_of_a_bare_mirror_are_reached_as_its_refusal_says,
    the_files_of_a_mirror_with_a_superblock_are_read_only,
    legs_in_another_order_are_refused_and_unharmed,
    one_file_cannot_be_two_legs,
];

/// Superblocks know their legs by UUID.
fn mirror(superblock: bool) -> Vec<Value> {
    let mut calls = vec![aio("A", "a"), aio("B", "b"), raid("R", "raid1", &["A", "B"])];
    for (nth, leg) in calls[..2].iter_mut().enumerate() {
        leg["params"]["uuid"] = json!(format!("0f6b7c1e-52a4-4d0e-8a3f-9c1d2e3f4a5{nth}"));
    }
    calls[2]["params"]["superblock"] = superblock.into();
    calls
}

/// Stores the file `data` as `path` in `image`, as a release that served mirrors did on each leg.
fn store(sandbox: &Sandbox, image: &str, path: &str) {
    let runtime = sandbox.serve(&format!("--device {image} --mkfs"));
    sandbox.ok(&format!("put data {path}"));
    sandbox.stop(runtime);
}

fn assert_serves(sandbox: &Sandbox, args: &str, path: &str) {
    let runtime = sandbox.serve(args);
    sandbox.assert_holds(path, "data");
    sandbox.stop(runtime);
}

fn a_mirror_is_refused_at_any_depth() {
    let sandbox = sandbox();
    sandbox.shell("truncate -s 40M a b").success();
    let mut calls = mirror(false);
    calls.extend([passthru("Over", "R"), malloc("M", 1), raid("Top", "concat", &["Over", "M"])]);
    for (name, depth) in [("R", 3), ("Top", 6)] {
        let args = configure(&sandbox, name, &calls[..depth]);
        let mkfs = format!("mkfs --force --spdk-config custom.json spdk:{name}");
        for command in
            [format!("serve --mkfs {args}"), format!("drive --spdk-rpc-socket rpc {args}"), mkfs]
        {
            sandbox.fails(&command, &["raid1 bdev R", "--read-only"]);
        }
    }
    assert!(sandbox.read("a").iter().all(|&byte| byte == 0));
    // No leg of this one outlives a crash.
    let in_memory = [malloc("A", 32), malloc("B", 32), raid("R", "raid1", &["A", "B"])];
    sandbox.stop(sandbox.serve(&configure(&sandbox, "R", &in_memory)));
}

fn the_files_of_a_bare_mirror_are_reached_as_its_refusal_says() {
    let sandbox = sandbox();
    sandbox.shell("truncate -s 40M b").success();
    store(&sandbox, "b", "/before");
    sandbox.shell("cp b a").success();
    let args = configure(&sandbox, "R", &mirror(false));
    assert_serves(&sandbox, &format!("{args} --read-only"), "/before");

    store(&sandbox, "b", "/after");
    for more in ["", "--read-only"] {
        sandbox.fails(
            &format!("serve {args} {more}"),
            &["remove its bdev_raid_create", "newest leg, B,"],
        );
    }
    assert_serves(&sandbox, &configure(&sandbox, "B", &mirror(false)[..2]), "/after");
}

fn the_files_of_a_mirror_with_a_superblock_are_read_only() {
    let sandbox = sandbox();
    sandbox.shell("truncate -s 41M a b; truncate -s 40M image").success();
    let args = configure(&sandbox, "R", &mirror(true));
    sandbox.fails(&format!("serve --mkfs {args}"), &["raid1 bdev R"]);
    store(&sandbox, "image", "/kept");
    sandbox
        .shell("for leg in a b; do dd if=image of=$leg bs=1M seek=1 conv=notrunc; done")
        .success();
    // The array puts itself together.
    let args = configure(&sandbox, "R", &mirror(true)[..2]);
    sandbox.fails(&format!("serve {args}"), &["raid1 bdev R", "serve it with --read-only"]);
    assert_serves(&sandbox, &format!("{args} --read-only"), "/kept");
}

fn legs_in_another_order_are_refused_and_unharmed() {
    for (level, crashes) in [("concat", false), ("concat", true), ("raid0", false)] {
        let sandbox = sandbox();
        sandbox.shell("truncate -s 20M a b c").success();
        tree::write_random(&sandbox.path("data"), 24 << 20);
        let array = |files: [&str; 3]| {
            let legs = [aio("A", files[0]), aio("B", files[1]), aio("C", files[2])];
            configure(&sandbox, "R", &[&legs[..], &[raid("R", level, &["A", "B", "C"])]].concat())
        };
        let runtime = sandbox.serve(&format!("{} --mkfs", array(["a", "b", "c"])));
        sandbox.ok("put data /data");
        if crashes {
            runtime.kill();
        } else {
            sandbox.stop(runtime);
        }

        let swapped = array(["a", "c", "b"]);
        sandbox.fails(&format!("serve --mkfs {swapped}"), &["same order"]);
        sandbox.fails(&format!("drive --spdk-rpc-socket rpc {swapped}"), &["same order"]);
        sandbox.fails(&format!("serve --mkfs {}", array(["c", "a", "b"])), &["holds other data"]);
        assert_serves(&sandbox, &array(["a", "b", "c"]), "/data");
    }
}

fn one_file_cannot_be_two_legs() {
    let sandbox = sandbox();
    sandbox.shell("truncate -s 40M a").success();
    let calls = [aio("A", "a"), aio("B", "a"), raid("R", "raid0", &["A", "B"])];
    sandbox.fails(
        &format!("serve --mkfs {}", configure(&sandbox, "R", &calls)),
        &["A and B are both a"],
    );
}
