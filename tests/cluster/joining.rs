//! Nodes that come back, and new ones.

use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use rustix::process::Signal;
use testkit::cluster::{Cluster, tree};
use testkit::etcd::Etcd;
use testkit::files::pattern;

use crate::sharing::open;

testkit::tests![
    a_blank_node_joins_while_the_files_change,
    catching_up_costs_what_changed_and_not_what_there_is,
    a_returning_node_drops_what_only_it_had,
    a_lone_survivor_founds_a_new_cluster_or_leaves,
];

fn a_blank_node_joins_while_the_files_change() {
    let mut cluster = Cluster::blank(3, Etcd::on_loopback(), None);
    // The founder's files are older than the cluster.
    let alone = cluster.nodes[0].sandbox.serve("--device image");
    tree::make_samples(&cluster.nodes[0].client(), "/before");
    cluster.nodes[0].sandbox.stop(alone);
    for count in 1..=2 {
        cluster.start(count - 1);
        cluster.await_chain(&[0, 1][..count]);
    }
    let (fs, joined) = (cluster.nodes[1].client(), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            let large = open(&fs, "/before/large");
            for round in (0..).take_while(|_| !joined.load(Relaxed)) {
                tree::make_samples(&fs, &format!("/during/{round}"));
                large.write_all_at(&pattern(round, 5000), round * 70_001).unwrap();
                if round > 1 {
                    fs.remove_dir_all(format!("/during/{}", round - 2)).unwrap();
                }
            }
        });
        let started =
            std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| cluster.start_all()));
        joined.store(true, Relaxed);
        started.unwrap();
    });
    assert_eq!(cluster.finish()[Path::new("/before/old")].contents, b"new");
}

fn catching_up_costs_what_changed_and_not_what_there_is() {
    let mut cluster = Cluster::new(3, "");
    let fs = cluster.nodes[0].client();
    let large = open(&fs, "/large");
    let mut files = 0;
    let costs = [(500, 4 << 20), (5000, 40 << 20)].map(|(count, bytes)| {
        (files..count)
            .for_each(|number| fs.write(format!("/{number}"), pattern(number, 1000)).unwrap());
        files = count;
        large.write_all_at(&pattern(count, bytes), 0).and(fs.sync()).unwrap();
        cluster.nodes[2].kill();
        large.write_all_at(b"changed", 3 << 20).and(fs.write("/7", "changed")).unwrap();
        fs.remove_file(format!("/{}", count - 1))
            .and(fs.write(format!("/new{count}"), "new"))
            .unwrap();
        cluster.start_all();
        ["catch_up_bytes", "catch_up_inodes"].map(|key| cluster.nodes[2].figure(key))
    });
    println!("catching up with 4.5 MiB and with 45 MiB took [bytes, inodes] {costs:?}");
    // One piece of the large file is 128 KiB.
    assert!(costs.iter().all(|&[bytes, inodes]| bytes < 200_000 && inodes == 5), "{costs:?}");
    cluster.finish();
}

fn a_returning_node_drops_what_only_it_had() {
    let mut cluster = Cluster::new(3, "");
    let fs = cluster.nodes[2].client();
    tree::make_samples(&fs, "/samples");
    fs.sync().unwrap();
    // Its changes wait in the sockets of the others, which die without having read them.
    cluster.etcd.kill();
    cluster.nodes[..2].iter_mut().for_each(|node| node.signal(Signal::STOP));
    fs.remove_file("/samples/large").and(fs.write("/samples/small", "lost")).unwrap();
    fs.write("/samples/stray", "lost").and(fs.checkpoint()).unwrap();
    cluster.nodes.iter_mut().for_each(|node| node.kill());
    let alone = cluster.nodes[2].sandbox.serve("--device image --read-only");
    assert_eq!(cluster.nodes[2].sandbox.ok("cat /samples/stray"), "lost");
    cluster.nodes[2].sandbox.stop(alone);

    cluster.etcd.start(std::process::Command::new("env"));
    (0..2).for_each(|index| cluster.start(index));
    cluster.await_chain(&[0, 1]);
    cluster.start_all();
    let tree = cluster.finish();
    assert!(tree[Path::new("/samples/large")].contents == pattern(1, 3 << 20));
    assert!(
        tree[Path::new("/samples/small")].contents == b"small"
            && !tree.contains_key(Path::new("/samples/stray"))
    );
}

fn a_lone_survivor_founds_a_new_cluster_or_leaves() {
    let mut cluster = Cluster::new(2, "");
    cluster.nodes[0].client().write("/file", "kept").unwrap();
    cluster.nodes.iter_mut().for_each(|node| drop(node.stop()));
    let sandbox = &cluster.nodes[1].sandbox;
    sandbox.fails("serve --device image", &["node of a cluster", "--leave-cluster"]);
    for flags in ["--leave-cluster", ""] {
        let alone = sandbox.serve(&format!("--device image {flags}"));
        assert_eq!(sandbox.ok("cat /file"), "kept");
        sandbox.stop(alone);
    }
    cluster.refuses(1, "b", "holds another file system");

    cluster.etcd = Etcd::on_loopback();
    cluster.refuses(0, "a", "etcd knows none named test");
    cluster.nodes[0].flags += " --found";
    cluster.start(0);
    cluster.await_chain(&[0]);
    cluster.nodes[1].wipe();
    cluster.start_all();
    assert_eq!(cluster.finish()[Path::new("/file")].contents, b"kept");
}
