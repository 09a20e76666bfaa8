//! Set-ups that cannot be served, each refused on one line and without harm.

use std::fs::File;

use serde_json::json;
use testkit::tree;

use super::{AIO, MALLOC, MALLOC_JSON, configure, sandbox};
use crate::config::{aio, call, malloc, passthru};

testkit::tests![
    a_bad_configuration_is_named,
    an_unsuitable_bdev_is_named,
    a_file_is_served_by_one_runtime_under_either_host,
    only_a_blank_bdev_is_formatted_and_only_when_asked,
];

fn a_bad_configuration_is_named() {
    let sandbox = sandbox();
    let before = tree::names(&sandbox.path(""));
    sandbox.fails("serve --spdk-config malloc.json", &["--device spdk:BDEV"]);
    sandbox.fails("serve --spdk-no-huge", &["--spdk-config"]);
    sandbox.fails(
        "serve --device spdk:Malloc0 --spdk-config absent.json",
        &["absent.json", "No such file"],
    );
    sandbox.fails("serve --device spdk:Malloc0 --spdk-config data", &["data", "not text"]);
    sandbox.fails(&format!("serve {AIO}"), &["aio.json", "csdfs.img", "No such file"]);
    for (right, wrong, words) in [
        ("4096 }", "4096, }", &["not valid JSON", "line 8"][..]),
        ("subsystems", "subsystem", &["not an SPDK configuration", "subsystems"]),
        ("bdev_malloc_create", "bdev_maloc_create", &["bdev_maloc_create", "not found"]),
        ("num_blocks", "blocks", &["SPDK", "bdev_malloc_create"]),
        ("4096", "1000", &["512 bytes"]),
        ("65536", "65536000000", &["memory", "smaller"]),
    ] {
        sandbox.write("malloc.json", MALLOC_JSON.replace(right, wrong));
        sandbox.fails(&format!("serve {MALLOC}"), &[&["malloc.json"], words].concat());
    }
    assert_eq!(tree::names(&sandbox.path("")), before);
}

fn an_unsuitable_bdev_is_named() {
    let sandbox = sandbox();
    sandbox.ok("mkfs csdfs.img --size 64M");
    let sectors = |size| json!({"name": "Odd", "num_blocks": 8192, "block_size": size});
    let mut read_only = aio("Aio0", "csdfs.img");
    read_only["params"]["readonly"] = true.into();
    for (name, calls, words) in [
        ("Malloc1", vec![malloc("Malloc0", 1)], &["no bdev Malloc1", "choose from Malloc0"][..]),
        ("Malloc0", vec![], &["no bdev Malloc0", "creates none"]),
        ("Malloc0", vec![malloc("Malloc0", 1)], &["too small"]),
        (
            "Malloc0",
            vec![malloc("Malloc0", 1), passthru("Over", "Malloc0")],
            &["in use", "passthru"],
        ),
        ("Odd", vec![call("bdev_malloc_create", sectors(8192))], &["8192 bytes at a time"]),
        ("Odd", vec![call("bdev_null_create", sectors(4096))], &["discards data"]),
        ("Aio0", vec![read_only], &["read-only"]),
    ] {
        sandbox.fails(&format!("serve {}", configure(&sandbox, name, &calls)), words);
    }
}

fn a_file_is_served_by_one_runtime_under_either_host() {
    let sandbox = sandbox();
    sandbox.ok("mkfs csdfs.img --size 64M");
    let stacked =
        configure(&sandbox, "Over", &[aio("Aio0", "csdfs.img"), passthru("Over", "Aio0")]);
    let hosts = ["--device csdfs.img", AIO, &stacked];
    for first in hosts {
        let runtime = sandbox.serve(first);
        for second in hosts {
            sandbox.fails(&format!("serve --socket second {second}"), &["csdfs.img is in use"]);
        }
        sandbox.fails("mkfs csdfs.img --force", &["in use"]);
        sandbox.ok("put data /data");
        sandbox.stop(runtime);
        assert!(sandbox.ok("fsck csdfs.img").contains("is clean"));
    }
}

fn only_a_blank_bdev_is_formatted_and_only_when_asked() {
    let sandbox = sandbox();
    File::create(sandbox.path("csdfs.img")).unwrap().set_len(64 << 20).unwrap();
    sandbox.fails(&format!("serve {AIO}"), &["blank", "--mkfs"]);

    tree::write_random(&sandbox.path("csdfs.img"), 40 << 20);
    let before = sandbox.read("csdfs.img");
    sandbox.fails(&format!("serve {AIO} --mkfs"), &["not a csdfs device"]);
    assert!(sandbox.read("csdfs.img") == before);
}
