//! Catching up where a device is damaged.

use std::os::unix::fs::FileExt;

use testkit::cluster::{Cluster, Node};
use testkit::etcd::Etcd;
use testkit::files::pattern;

use crate::sharing::open;

testkit::tests![
    a_file_is_put_together_from_members_that_are_each_damaged,
    what_no_member_can_read_is_reported_and_never_copied,
];

/// Marks that lie in different pieces of `/file`.
const MARKS: [&[u8]; 2] = [b"the first mark", b"the second mark"];

fn write_the_file(node: &Node) -> Vec<u8> {
    let mut contents = pattern(1, 1 << 20);
    for (mark, at) in MARKS.into_iter().zip([200_000, 700_000]) {
        contents[at..][..mark.len()].copy_from_slice(mark);
    }
    let fs = node.client();
    fs.write("/file", &contents).and(fs.sync()).unwrap();
    contents
}

fn damage(node: &Node, mark: &[u8]) {
    let image = node.sandbox.image("image");
    image.damage(image.superblock().layout.main, mark);
}

fn a_file_is_put_together_from_members_that_are_each_damaged() {
    let mut cluster = Cluster::blank(3, Etcd::on_loopback(), None);
    (0..2).for_each(|index| cluster.start(index));
    cluster.await_chain(&[0, 1]);
    let contents = write_the_file(&cluster.nodes[0]);
    for (node, mark) in cluster.nodes.iter().zip(MARKS) {
        node.sandbox.ok("checkpoint");
        damage(node, mark);
    }
    cluster.start_all();
    assert!(cluster.nodes[2].client().read("/file").unwrap() == contents);
    assert!(cluster.nodes[2].stderr().contains("is damaged on the donor, and was copied from"));

    // A node that returns mends its own copy of a file that has changed.
    cluster.nodes[0].stop();
    let file = open(&cluster.nodes[2].client(), "/file");
    file.write_all_at(&contents[..10], 0).and(file.sync_all()).unwrap();
    cluster.start_all();
    assert!(cluster.nodes[0].client().read("/file").unwrap() == contents);
    assert!(cluster.nodes[0].stderr().contains("is damaged on this node, and is copied anew"));
}

fn what_no_member_can_read_is_reported_and_never_copied() {
    let mut cluster = Cluster::blank(2, Etcd::on_loopback(), None);
    cluster.nodes[0].flags += " --min-copies 1";
    cluster.start(0);
    cluster.await_chain(&[0]);
    let contents = write_the_file(&cluster.nodes[0]);
    let fs = cluster.nodes[0].client();
    let ino = fs.checkpoint().and(fs.metadata("/file")).unwrap().ino();
    damage(&cluster.nodes[0], MARKS[0]);
    cluster.start(1);
    cluster.await_log(1, &format!("inode {ino} is damaged on a"));
    cluster.await_log(0, &format!("the piece at byte 131072 of inode {ino} is damaged"));
    assert_eq!(cluster.nodes[1].status()["state"], "joining");

    fs.write("/file", &contents).and(fs.sync()).unwrap();
    cluster.await_chain(&[0, 1]);
    assert!(cluster.nodes[1].client().read("/file").unwrap() == contents);
}
