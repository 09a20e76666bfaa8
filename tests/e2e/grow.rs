//! `csdfs grow` and `serve --grow`. The simulations crash it.

use std::os::unix::fs::MetadataExt;

use testkit::{Sandbox, tree};

testkit::tests![
    a_full_device_grows_twice_and_is_filled_again,
    what_cannot_grow_is_left_as_it_was,
    serve_grows_once_the_device_is_larger_and_clean,
    an_image_gets_its_blocks_or_is_warned_of,
];

/// The room for data and for metadata.
fn room(sandbox: &Sandbox) -> [u64; 2] {
    let space = &sandbox.status()["space"];
    ["total_bytes", "metadata_total_bytes"].map(|key| space[key].as_u64().unwrap())
}

fn a_full_device_grows_twice_and_is_filled_again() {
    let sandbox = Sandbox::new();
    sandbox.ok("mkfs image --size 32M");
    sandbox.shell("mkdir tree; for n in {1..300}; do echo $n > tree/$n; done").success();
    let (mut last, mut fills) = ([0, 0], Vec::new());
    for (size, fill) in [("", "a"), ("64M", "b"), ("100M", "c")] {
        if !size.is_empty() {
            assert!(sandbox.ok(&format!("grow image --size {size}")).starts_with("grew image: "));
            sandbox.ok("fsck image");
        }
        let runtime = sandbox.serve("--device image");
        let now = room(&sandbox);
        assert!(now[0] >= last[0] + (16 << 20) && now[1] > last[1], "{last:?} to {now:?}");
        last = now;
        sandbox.ok(&format!("put tree /tree-{fill}"));
        let free = sandbox.status()["space"]["free_bytes"].as_u64().unwrap();
        tree::write_random(&sandbox.path(fill), free as usize - (256 << 10));
        sandbox.ok(&format!("put {fill} /{fill}"));
        sandbox.fails(&format!("put {fill} /more"), &["No space left"]);
        fills.push(fill);
        for fill in &fills {
            sandbox.assert_holds(&format!("/{fill}"), fill);
        }
        sandbox.assert_holds("/tree-a", "tree");
        sandbox.stop(runtime);
    }
    sandbox.ok("fsck image");
}

fn what_cannot_grow_is_left_as_it_was() {
    let sandbox = Sandbox::new();
    sandbox.ok("mkfs image --size 32M");
    let runtime = sandbox.serve("--device image");
    sandbox.fails("grow image --size 64M", &["in use", "stop the runtime"]);
    runtime.kill();
    sandbox.fails("grow image --size 64M", &["not stopped cleanly", "serve it and stop it"]);
    sandbox.stop(sandbox.serve("--device image"));
    let before = sandbox.read("image");
    sandbox.fails("grow image", &["32.00 MiB already", "--size"]);
    sandbox.fails("grow image --size 16M", &["never shrinks"]);
    sandbox.fails("grow image --size 33M", &["too little", "at least 36 MiB"]);
    sandbox.fails("grow image --size 64M --metadata 1M", &["metadata region is too small"]);
    sandbox.fails("grow image --size 200T", &["free", "smaller --size"]);
    assert!(sandbox.read("image") == before);
    sandbox.ok("grow image --size 36M");
    // In proportion, its metadata would take more than it gains.
    sandbox.ok("mkfs wide --size 64M --metadata 32M");
    sandbox.ok("grow wide --size 100M");
    sandbox.write("other", [1; 8192]);
    sandbox.fails("grow other --size 64M", &["no csdfs file system"]);
}

fn serve_grows_once_the_device_is_larger_and_clean() {
    let sandbox = Sandbox::new();
    sandbox.ok("mkfs image --size 32M");
    let runtime = sandbox.serve("--device image --grow");
    let small = room(&sandbox);
    sandbox.ok("mkdir /kept");
    runtime.kill();
    sandbox.shell("truncate --size 96M image").success();
    let runtime = sandbox.serve("--device image --grow");
    assert_eq!(room(&sandbox), small);
    assert!(sandbox.stop(runtime).contains("not stopped cleanly"));
    for grows in [true, false] {
        let runtime = sandbox.serve("--device image --grow");
        assert!(room(&sandbox)[0] > small[0] + (50 << 20) && sandbox.ok("ls") == "kept\n");
        assert_eq!(sandbox.stop(runtime).contains("grew"), grows);
    }
}

fn an_image_gets_its_blocks_or_is_warned_of() {
    let sandbox = Sandbox::new();
    for (size, option, stays_sparse) in
        [("32M", "--mkfs", false), ("48M", "", true), ("48M", "--grow", false)]
    {
        sandbox.shell(&format!("truncate --size {size} image")).success();
        let log = sandbox.stop(sandbox.serve(&format!("--device image {option}")));
        let image = sandbox.path("image").metadata().unwrap();
        assert_eq!(image.blocks() * 512 < image.len(), stays_sparse, "{option}");
        assert_eq!(log.contains("image is sparse"), stays_sparse, "{log}");
    }
}
