//! Nodes that come back, and new ones.

use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use rustix::process::Signal;

use crate::harness::etcd::Etcd;
use crate::rig::Rig;
use crate::sharing::open;
use crate::{tree, trials};

trials![
    a_blank_node_joins_while_the_files_change,
    catching_up_costs_what_changed_and_not_what_there_is,
    a_returning_node_drops_what_only_it_had,
    a_lone_survivor_founds_a_new_cluster_or_leaves,
];

fn a_blank_node_joins_while_the_files_change() {
    let mut rig = Rig::blank(3, Etcd::on_loopback(), None);
    // The founder's files are older than the cluster.
    let alone = rig.nodes[0].sandbox.serve("--device image");
    tree::make_samples(&rig.nodes[0].client(), "/before");
    rig.nodes[0].sandbox.stop(alone);
    for count in 1..=2 {
        rig.start(count - 1);
        rig.await_chain(&[0, 1][..count]);
    }
    let (fs, joined) = (rig.nodes[1].client(), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            let large = open(&fs, "/before/large");
            for round in (0..).take_while(|_| !joined.load(Relaxed)) {
                tree::make_samples(&fs, &format!("/during/{round}"));
                large.write_all_at(&tree::noise(round, 5000), round * 70_001).unwrap();
                if round > 1 {
                    fs.remove_dir_all(format!("/during/{}", round - 2)).unwrap();
                }
            }
        });
        let started = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| rig.start_all()));
        joined.store(true, Relaxed);
        started.unwrap();
    });
    assert_eq!(rig.finish()[Path::new("/before/old")].contents, b"new");
}

fn catching_up_costs_what_changed_and_not_what_there_is() {
    let mut rig = Rig::new(3, "");
    let fs = rig.nodes[0].client();
    let large = open(&fs, "/large");
    let mut files = 0;
    let costs = [(500, 4 << 20), (5000, 40 << 20)].map(|(count, bytes)| {
        (files..count)
            .for_each(|number| fs.write(format!("/{number}"), tree::noise(number, 1000)).unwrap());
        files = count;
        large.write_all_at(&tree::noise(count, bytes), 0).and(fs.sync()).unwrap();
        rig.nodes[2].kill();
        large.write_all_at(b"changed", 3 << 20).and(fs.write("/7", "changed")).unwrap();
        fs.remove_file(format!("/{}", count - 1))
            .and(fs.write(format!("/new{count}"), "new"))
            .unwrap();
        rig.start_all();
        ["catch_up_bytes", "catch_up_inodes"].map(|key| rig.nodes[2].figure(key))
    });
    println!("catching up with 4.5 MiB and with 45 MiB took [bytes, inodes] {costs:?}");
    // One piece of the large file is 128 KiB.
    assert!(costs.iter().all(|&[bytes, inodes]| bytes < 200_000 && inodes == 5), "{costs:?}");
    rig.finish();
}

fn a_returning_node_drops_what_only_it_had() {
    let mut rig = Rig::new(3, "");
    let fs = rig.nodes[2].client();
    tree::make_samples(&fs, "/samples");
    fs.sync().unwrap();
    // Its changes wait in the sockets of the others, which die without having read them.
    rig.etcd.kill();
    rig.nodes[..2].iter_mut().for_each(|node| node.signal(Signal::STOP));
    fs.remove_file("/samples/large").and(fs.write("/samples/small", "lost")).unwrap();
    fs.write("/samples/stray", "lost").and(fs.checkpoint()).unwrap();
    rig.nodes.iter_mut().for_each(|node| node.kill());
    let alone = rig.nodes[2].sandbox.serve("--device image --read-only");
    assert_eq!(rig.nodes[2].sandbox.ok("cat /samples/stray"), "lost");
    rig.nodes[2].sandbox.stop(alone);

    rig.etcd.start(std::process::Command::new("env"));
    (0..2).for_each(|index| rig.start(index));
    rig.await_chain(&[0, 1]);
    rig.start_all();
    let tree = rig.finish();
    assert!(tree[Path::new("/samples/large")].contents == tree::noise(1, 3 << 20));
    assert!(
        tree[Path::new("/samples/small")].contents == b"small"
            && !tree.contains_key(Path::new("/samples/stray"))
    );
}

fn a_lone_survivor_founds_a_new_cluster_or_leaves() {
    let mut rig = Rig::new(2, "");
    rig.nodes[0].client().write("/file", "kept").unwrap();
    rig.nodes.iter_mut().for_each(|node| drop(node.stop()));
    let sandbox = &rig.nodes[1].sandbox;
    sandbox.fails("serve --device image", &["node of a cluster", "--leave-cluster"]);
    for flags in ["--leave-cluster", ""] {
        let alone = sandbox.serve(&format!("--device image {flags}"));
        assert_eq!(sandbox.ok("cat /file"), "kept");
        sandbox.stop(alone);
    }
    rig.refuses(1, "b", "holds another file system");

    rig.etcd = Etcd::on_loopback();
    rig.refuses(0, "a", "etcd knows none named test");
    rig.nodes[0].flags += " --found";
    rig.start(0);
    rig.await_chain(&[0]);
    rig.nodes[1].wipe();
    rig.start_all();
    assert_eq!(rig.finish()[Path::new("/file")].contents, b"kept");
}
