//! A real block device: a loop device over a file of the test's own.

use std::os::unix::fs::MetadataExt;

use testkit::{Need, Sandbox, tree};

testkit::tests![
    a_loop_device_holds_a_file_system;
    all need [Need::LoopDevices]
];

struct LoopDevice<'a>(&'a Sandbox, String);

impl Drop for LoopDevice<'_> {
    fn drop(&mut self) {
        self.0.shell(&format!("losetup --detach {}", self.1));
    }
}

fn a_loop_device_holds_a_file_system() {
    let sandbox = Sandbox::new();
    let attached =
        sandbox.shell("truncate -s 96M backing; losetup --find --show backing").success();
    let attached = LoopDevice(&sandbox, attached.trim().into());
    let device = &attached.1;
    sandbox.fails(&format!("mkfs {device} --size 1G"), &["holds only 96.00 MiB"]);
    sandbox.shell(&format!("echo precious | dd of={device} bs=1M seek=50 conv=fsync")).success();
    sandbox.fails(&format!("mkfs {device}"), &["holds data"]);
    sandbox.fails(&format!("serve --device {device} --mkfs"), &["holds other data"]);
    sandbox.ok(&format!("mkfs --force {device}"));
    tree::write_random(&sandbox.path("file"), 10_000_000);
    let runtime = sandbox.serve(&format!("--device {device}"));
    sandbox.ok("put file /file");
    sandbox.fails(&format!("mkfs {device} --force"), &["in use"]);
    runtime.kill();

    let runtime = sandbox.serve(&format!("--device {device}"));
    sandbox.assert_holds("/file", "file");
    // A loop device turns a discard into a hole in its file.
    let allocated = || sandbox.path("backing").metadata().unwrap().blocks() * 512;
    let before = allocated();
    sandbox.ok("rm /file");
    sandbox.ok("gc");
    // An aio bdev, which a drive across the link has, is not sent unmaps.
    let is_thinner = allocated() + 8_000_000 < before;
    assert_eq!(is_thinner, !testkit::link::is_everywhere(), "{} of {before}", allocated());
    sandbox.stop(runtime);
    sandbox.ok(&format!("fsck {device}"));
}
