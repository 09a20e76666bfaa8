//! An etcd that goes back in time, loses the record, or has it written again.

use std::path::Path;
use std::process::Command;

use crate::harness::etcd::{Etcd, NODES};
use crate::rig::Rig;
use crate::trials;

trials![
    a_node_that_was_stopped_does_not_revive_an_old_record,
    a_stale_node_stops_serving_once_a_newer_device_is_seen,
    two_histories_with_writes_both_keep_them,
    a_device_of_the_first_release_is_protected_by_its_inode_numbers,
    a_running_chain_outlasts_whatever_becomes_of_its_record,
];

fn sync_a_file(rig: &Rig, index: usize, path: &str) {
    let fs = rig.nodes[index].client();
    fs.write(path, "synced").and(fs.sync()).unwrap();
}

/// Kills etcd and then every node, and brings etcd back from its snapshot.
fn crash_and_restore(rig: &mut Rig) {
    rig.etcd.kill();
    rig.nodes.iter_mut().for_each(|node| node.kill());
    rig.etcd.restore(Command::new("env"));
}

#[track_caller]
fn assert_device_has(rig: &Rig, index: usize, path: &str) {
    let sandbox = &rig.nodes[index].sandbox;
    let alone = sandbox.serve("--device image --read-only");
    assert_eq!(sandbox.ok(&format!("cat {path}")), "synced");
    sandbox.stop(alone);
}

fn a_node_that_was_stopped_does_not_revive_an_old_record() {
    let mut rig = Rig::blank(3, Etcd::on_loopback(), None);
    rig.nodes[2].flags += " --found";
    rig.start_all();
    rig.etcd.snapshot();
    rig.nodes[2].stop();
    sync_a_file(&rig, 0, "/file");
    (0..2).for_each(|index| drop(rig.nodes[index].stop()));
    crash_and_restore(&mut rig);
    rig.refuses(2, "c", "is older than this device's epoch");
    rig.refuses(0, "a", "delete the cluster's key in etcd");

    rig.etcd.delete_record();
    rig.refuses(2, "c", "--found seems to be left over");
    rig.found_anew(0);
    sync_a_file(&rig, 2, "/later");
    assert_eq!(rig.finish()[Path::new("/file")].contents, b"synced");
}

fn a_stale_node_stops_serving_once_a_newer_device_is_seen() {
    let mut rig = Rig::new(3, "");
    rig.etcd.snapshot();
    rig.nodes[2].kill();
    sync_a_file(&rig, 0, "/file");
    let epoch = rig.nodes[0].figure("epoch");
    crash_and_restore(&mut rig);
    // It cannot know better, and takes its own history past the others' epoch.
    for _ in 0..2 {
        rig.nodes[2].kill();
        rig.start(2);
        rig.await_chain(&[2]);
    }
    assert!(rig.nodes[2].figure("epoch") > epoch);

    rig.refuses(0, "a", &format!("is of another history than this device's epoch {epoch}"));
    let ended = rig.nodes[2].process.take().unwrap().finish();
    assert!(!ended.status.success() && ended.stderr.contains("the node a may have writes"));
    rig.refuses(2, "c", "the node a may have writes");
    assert_device_has(&rig, 0, "/file");
}

/// The snapshot is older than `b`'s place in the chain, and a copy of `a` that is as old goes on
/// from it with a blank node.
fn two_histories_with_writes_both_keep_them() {
    let mut rig = Rig::blank(3, Etcd::on_loopback(), None);
    rig.start(0);
    rig.await_chain(&[0]);
    rig.nodes[0].stop();
    rig.etcd.snapshot();
    rig.nodes[0].sandbox.shell("cp --sparse=always image early").success();
    rig.start(0);
    rig.start(1);
    rig.await_chain(&[0, 1]);
    sync_a_file(&rig, 1, "/first");
    crash_and_restore(&mut rig);
    rig.nodes[0].sandbox.shell("mv early image").success();
    [0, 2].into_iter().for_each(|index| rig.start(index));
    rig.await_chain(&[0, 2]);
    sync_a_file(&rig, 2, "/second");

    rig.refuses(1, "b", "last took writes in epoch 3, and knows of epoch 3 with the chain a > b");
    rig.await_log(0, "the node b may have writes");
    assert!(rig.nodes[0].status()["reason"].as_str().unwrap().contains("may have writes"));
    sync_a_file(&rig, 0, "/third");
    assert_eq!(rig.nodes[0].client().read("/second").unwrap(), b"synced");
    assert_device_has(&rig, 1, "/first");
}

fn a_device_of_the_first_release_is_protected_by_its_inode_numbers() {
    let mut rig = Rig::new(2, "--min-copies 1");
    rig.etcd.snapshot();
    rig.nodes[1].stop();
    sync_a_file(&rig, 0, "/file");
    crash_and_restore(&mut rig);
    for node in &rig.nodes {
        node.sandbox.image("image").amend_superblocks(248, &[0; 264]);
    }
    rig.start(1);
    rig.await_chain(&[1]);
    rig.refuses(0, "a", "is of another history");
    assert_device_has(&rig, 0, "/file");
}

fn a_running_chain_outlasts_whatever_becomes_of_its_record() {
    let mut rig = Rig::new(3, "");
    rig.etcd.snapshot();
    let troubles: [fn(&mut Etcd); 3] = [
        |etcd| etcd.rewrite_record(),
        |etcd| etcd.restore(Command::new("env")),
        |etcd| etcd.delete_record(),
    ];
    for (victim, trouble) in troubles.into_iter().enumerate() {
        let record = rig.etcd.record();
        trouble(&mut rig.etcd);
        rig.wait_until("the record is back", |rig| rig.etcd.record() == record);
        rig.nodes[victim].stop();
        let others = [1, 2].map(|step| (victim + step) % 3);
        rig.await_chain(&others);
        sync_a_file(&rig, others[0], &format!("/without {}", NODES[victim]));
        rig.start_all();
    }
    assert_eq!(rig.finish().len(), 4);
}
