//! Failures that take the longest timeouts to be noticed. `scripts/soak-cluster` runs these.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::thread;

use rustix::process::Signal;
use testkit::cluster::Cluster;
use testkit::etcd::Etcd;
use testkit::{Mounted, Need};

use crate::sharing::open;
use crate::stalls;

testkit::tests![
    an_fsync_gives_up_after_a_link_breaks_without_etcd,
    a_device_that_sticks_under_anothers_fsync_is_left_out,
    a_device_that_sticks_as_an_epoch_begins_is_left_out,
    a_donor_whose_device_sticks_lets_its_joiner_go;
    all need [SOAK, Need::Fuse, Need::LoopDevices]
];

const SOAK: Need = Need::Script { name: "soak-cluster", variable: "CSDFS_TEST_SLOW" };

fn an_fsync_gives_up_after_a_link_breaks_without_etcd() {
    stalls::break_a_link_without_etcd(true);
}

/// Three nodes, of which the first `running` serve. The device of `a` is a loop device over a
/// file on the mount of another runtime, so it sticks while that is suspended. The file alone would
/// block the node's reactor, and so silence it.
struct Sticky {
    /// First, since a process cannot end while it waits for the mount.
    host: Mounted,
    cluster: Cluster,
    /// The loop device goes when it is last closed.
    _device: File,
}

impl Sticky {
    fn new(running: usize) -> Sticky {
        let host = Mounted::new();
        let mut cluster = Cluster::blank(3, Etcd::on_loopback(), None);
        host.sandbox.ok("mkfs mnt/image --size 64M");
        let path = host.sandbox.shell("losetup --find --show mnt/image").success();
        let _device = File::open(path.trim()).unwrap();
        host.sandbox.shell(&format!("losetup --detach {path}")).success();
        cluster.nodes[0].flags += " --min-copies 1";
        let image = cluster.nodes[0].sandbox.path("image");
        std::fs::remove_file(&image).unwrap();
        std::os::unix::fs::symlink(path.trim(), image).unwrap();
        let mut sticky = Sticky { host, cluster, _device };
        for count in 1..=running {
            sticky.cluster.start(count - 1);
            sticky.cluster.await_chain(&[0, 1, 2][..count]);
        }
        sticky
    }

    /// Checks that the others go on without `a`, which says why at once.
    fn is_left_out(&mut self) {
        let cluster = &mut self.cluster;
        cluster.await_chain(&[1, 2]);
        cluster.await_log(0, "device is stuck");
        let fs = cluster.nodes[2].client();
        fs.write("/after", "after").and(fs.sync()).unwrap();
        self.recover();
    }

    /// Frees the device. Then `a` exits with an error, and can be served again.
    fn recover(&mut self) {
        let Sticky { host, cluster, .. } = self;
        host.signal(Signal::CONT);
        assert_eq!(cluster.nodes[0].process.take().unwrap().finish().status.code(), Some(1));
        cluster.start_all();
    }

    fn finish(self) {
        assert_eq!(self.cluster.finish()[Path::new("/file")].contents, b"data");
    }
}

fn a_device_that_sticks_under_anothers_fsync_is_left_out() {
    let mut it = Sticky::new(3);
    let file = open(&it.cluster.nodes[1].client(), "/file");
    it.host.signal(Signal::STOP);
    let writer = thread::spawn(move || file.write_all_at(b"data", 0).and(file.sync_all()));
    it.is_left_out();
    writer.join().unwrap().unwrap();
    it.finish();
}

fn a_device_that_sticks_as_an_epoch_begins_is_left_out() {
    let mut it = Sticky::new(3);
    it.host.signal(Signal::STOP);
    // It applies this in memory, and has to make it durable for the next epoch.
    it.cluster.nodes[1].client().write("/file", "data").unwrap();
    assert_eq!(it.cluster.nodes[2].client().read("/file").unwrap(), b"data");
    it.cluster.nodes[2].stop();
    it.cluster.start(2);
    it.is_left_out();
    it.finish();
}

fn a_donor_whose_device_sticks_lets_its_joiner_go() {
    let mut it = Sticky::new(1);
    it.host.signal(Signal::STOP);
    // A donor begins with a checkpoint, which this gives something to write.
    it.cluster.nodes[0].client().write("/file", "data").unwrap();
    it.cluster.start(1);
    it.cluster.await_log(0, "device is stuck");
    it.cluster.await_log(1, "catching up from a failed");
    it.recover();
    it.finish();
}
