//! Catching up where a device is damaged.

use std::os::unix::fs::FileExt;

use crate::harness::etcd::Etcd;
use crate::rig::{Node, Rig};
use crate::sharing::open;
use crate::{tree, trials};

trials![
    a_file_is_put_together_from_members_that_are_each_damaged,
    what_no_member_can_read_is_reported_and_never_copied,
];

/// Marks that lie in different pieces of `/file`.
const MARKS: [&[u8]; 2] = [b"the first mark", b"the second mark"];

fn write_the_file(node: &Node) -> Vec<u8> {
    let mut contents = tree::noise(1, 1 << 20);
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
    let mut rig = Rig::blank(3, Etcd::on_loopback(), None);
    (0..2).for_each(|index| rig.start(index));
    rig.await_chain(&[0, 1]);
    let contents = write_the_file(&rig.nodes[0]);
    for (node, mark) in rig.nodes.iter().zip(MARKS) {
        node.sandbox.ok("checkpoint");
        damage(node, mark);
    }
    rig.start_all();
    assert!(rig.nodes[2].client().read("/file").unwrap() == contents);
    assert!(rig.nodes[2].log().contains("is damaged on the donor, and was copied from"));

    // A node that returns mends its own copy of a file that has changed.
    rig.nodes[0].stop();
    let file = open(&rig.nodes[2].client(), "/file");
    file.write_all_at(&contents[..10], 0).and(file.sync_all()).unwrap();
    rig.start_all();
    assert!(rig.nodes[0].client().read("/file").unwrap() == contents);
    assert!(rig.nodes[0].log().contains("is damaged on this node, and is copied anew"));
}

fn what_no_member_can_read_is_reported_and_never_copied() {
    let mut rig = Rig::blank(2, Etcd::on_loopback(), None);
    rig.nodes[0].flags += " --min-copies 1";
    rig.start(0);
    rig.await_chain(&[0]);
    let contents = write_the_file(&rig.nodes[0]);
    let fs = rig.nodes[0].client();
    let ino = fs.checkpoint().and(fs.metadata("/file")).unwrap().ino();
    damage(&rig.nodes[0], MARKS[0]);
    rig.start(1);
    rig.await_log(1, &format!("inode {ino} is damaged on a"));
    rig.await_log(0, &format!("the piece at byte 131072 of inode {ino} is damaged"));
    assert_eq!(rig.nodes[1].status()["state"], "joining");

    fs.write("/file", &contents).and(fs.sync()).unwrap();
    rig.await_chain(&[0, 1]);
    assert!(rig.nodes[1].client().read("/file").unwrap() == contents);
}
