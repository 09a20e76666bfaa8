//! An etcd that goes back in time, loses the record, or has it written again.

use std::path::Path;
use std::process::Command;

use testkit::cluster::Cluster;
use testkit::etcd::{Etcd, NODES};

testkit::tests![
    a_node_that_was_stopped_does_not_revive_an_old_record,
    a_stale_node_stops_serving_once_a_newer_device_is_seen,
    two_histories_with_writes_both_keep_them,
    a_device_of_the_first_release_is_protected_by_its_inode_numbers,
    a_running_chain_outlasts_whatever_becomes_of_its_record,
];

fn sync_a_file(cluster: &Cluster, index: usize, path: &str) {
    let fs = cluster.nodes[index].client();
    fs.write(path, "synced").and(fs.sync()).unwrap();
}

/// Kills etcd and then every node, and brings etcd back from its snapshot.
fn crash_and_restore(cluster: &mut Cluster) {
    cluster.etcd.kill();
    cluster.nodes.iter_mut().for_each(|node| node.kill());
    cluster.etcd.restore(Command::new("env"));
}

#[track_caller]
fn assert_device_has(cluster: &Cluster, index: usize, path: &str) {
    let sandbox = &cluster.nodes[index].sandbox;
    let alone = sandbox.serve("--device image --read-only");
    assert_eq!(sandbox.ok(&format!("cat {path}")), "synced");
    sandbox.stop(alone);
}

fn a_node_that_was_stopped_does_not_revive_an_old_record() {
    let mut cluster = Cluster::blank(3, Etcd::on_loopback(), None);
    cluster.nodes[2].flags += " --found";
    cluster.start_all();
    cluster.etcd.snapshot();
    cluster.nodes[2].stop();
    sync_a_file(&cluster, 0, "/file");
    (0..2).for_each(|index| drop(cluster.nodes[index].stop()));
    crash_and_restore(&mut cluster);
    cluster.refuses(2, "c", "is older than this device's epoch");
    cluster.refuses(0, "a", "delete the cluster's key in etcd");

    cluster.etcd.delete_record();
    cluster.refuses(2, "c", "--found seems to be left over");
    cluster.found_anew(0);
    sync_a_file(&cluster, 2, "/later");
    assert_eq!(cluster.finish()[Path::new("/file")].contents, b"synced");
}

fn a_stale_node_stops_serving_once_a_newer_device_is_seen() {
    let mut cluster = Cluster::new(3, "");
    cluster.etcd.snapshot();
    cluster.nodes[2].kill();
    sync_a_file(&cluster, 0, "/file");
    let epoch = cluster.nodes[0].figure("epoch");
    crash_and_restore(&mut cluster);
    // It cannot know better, and takes its own history past the others' epoch.
    for _ in 0..2 {
        cluster.nodes[2].kill();
        cluster.start(2);
        cluster.await_chain(&[2]);
    }
    assert!(cluster.nodes[2].figure("epoch") > epoch);

    cluster.refuses(0, "a", &format!("is of another history than this device's epoch {epoch}"));
    let ended = cluster.nodes[2].process.take().unwrap().finish();
    assert!(!ended.status.success() && ended.stderr.contains("the node a may have writes"));
    cluster.refuses(2, "c", "the node a may have writes");
    assert_device_has(&cluster, 0, "/file");
}

/// The snapshot is older than `b`'s place in the chain, and a copy of `a` that is as old goes on
/// from it with a blank node.
fn two_histories_with_writes_both_keep_them() {
    let mut cluster = Cluster::blank(3, Etcd::on_loopback(), None);
    cluster.start(0);
    cluster.await_chain(&[0]);
    cluster.nodes[0].stop();
    cluster.etcd.snapshot();
    cluster.nodes[0].sandbox.shell("cp --sparse=always image early").success();
    cluster.start(0);
    cluster.start(1);
    cluster.await_chain(&[0, 1]);
    sync_a_file(&cluster, 1, "/first");
    crash_and_restore(&mut cluster);
    cluster.nodes[0].sandbox.shell("mv early image").success();
    [0, 2].into_iter().for_each(|index| cluster.start(index));
    cluster.await_chain(&[0, 2]);
    sync_a_file(&cluster, 2, "/second");

    cluster.refuses(
        1,
        "b",
        "last took writes in epoch 3, and knows of epoch 3 with the chain a > b",
    );
    cluster.await_log(0, "the node b may have writes");
    assert!(cluster.nodes[0].status()["reason"].as_str().unwrap().contains("may have writes"));
    sync_a_file(&cluster, 0, "/third");
    assert_eq!(cluster.nodes[0].client().read("/second").unwrap(), b"synced");
    assert_device_has(&cluster, 1, "/first");
}

fn a_device_of_the_first_release_is_protected_by_its_inode_numbers() {
    let mut cluster = Cluster::new(2, "--min-copies 1");
    cluster.etcd.snapshot();
    cluster.nodes[1].stop();
    sync_a_file(&cluster, 0, "/file");
    crash_and_restore(&mut cluster);
    for node in &cluster.nodes {
        node.sandbox.image("image").amend_superblocks(248, &[0; 264]);
    }
    cluster.start(1);
    cluster.await_chain(&[1]);
    cluster.refuses(0, "a", "is of another history");
    assert_device_has(&cluster, 0, "/file");
}

fn a_running_chain_outlasts_whatever_becomes_of_its_record() {
    let mut cluster = Cluster::new(3, "");
    cluster.etcd.snapshot();
    let troubles: [fn(&mut Etcd); 3] = [
        |etcd| etcd.rewrite_record(),
        |etcd| etcd.restore(Command::new("env")),
        |etcd| etcd.delete_record(),
    ];
    for (victim, trouble) in troubles.into_iter().enumerate() {
        let record = cluster.etcd.record();
        trouble(&mut cluster.etcd);
        cluster.wait_until("the record is back", |cluster| cluster.etcd.record() == record);
        cluster.nodes[victim].stop();
        let others = [1, 2].map(|step| (victim + step) % 3);
        cluster.await_chain(&others);
        sync_a_file(&cluster, others[0], &format!("/without {}", NODES[victim]));
        cluster.start_all();
    }
    assert_eq!(cluster.finish().len(), 4);
}
