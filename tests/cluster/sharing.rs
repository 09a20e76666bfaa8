//! Clients on several nodes, with no failure. tests/clients checks their histories too.

use std::fs::TryLockError;
use std::os::unix::fs::FileExt;
use std::thread;

use libfs::{Client, File, LockKind, OpenOptions};
use testkit::cluster::{Cluster, tree};
use testkit::files::pattern;

testkit::tests![
    every_kind_of_change_reaches_every_node,
    a_subtree_is_its_makers_until_another_node_needs_it,
    renames_between_subtrees_make_no_cycle,
    locks_hold_across_nodes_and_end_with_theirs,
    a_file_stays_shared_after_its_last_name,
    a_query_sees_each_close_on_any_node_and_nothing_half_done,
    compression_saves_what_it_can_and_changes_nothing,
];

pub fn open(fs: &Client, path: &str) -> File {
    OpenOptions::new().read(true).write(true).create(true).open(fs, path).unwrap()
}

fn every_kind_of_change_reaches_every_node() {
    let mut cluster = Cluster::blank(3, testkit::etcd::Etcd::on_loopback(), None);
    cluster.nodes[1].use_logs("1M");
    cluster.start_all();
    thread::scope(|scope| {
        for (index, node) in cluster.nodes.iter().enumerate() {
            scope.spawn(move || tree::make_samples(&node.client(), &format!("/{index}")));
        }
    });
    cluster.nodes[1].assert_logs_used();
    let text = cluster.nodes[2].sandbox.ok("status");
    assert!(
        ["as c, in epoch ", "serving", " > ", "of lag"].iter().all(|word| text.contains(word)),
        "{text}"
    );
    assert!(cluster.finish()[std::path::Path::new("/1/large")].contents == pattern(1, 3 << 20));
}

fn a_subtree_is_its_makers_until_another_node_needs_it() {
    let cluster = Cluster::new(2, "");
    let [a, b] = [0, 1].map(|index| cluster.nodes[index].client());
    a.create_dir("/mine").unwrap();
    let before = cluster.nodes[0].figure("lease_requests");
    tree::make_samples(&a, "/mine/samples");
    assert_eq!(cluster.nodes[0].figure("lease_requests"), before);
    assert_eq!(b.read("/mine/samples/small").unwrap(), b"small");
    let before = cluster.nodes[1].figure("lease_requests");
    assert!(
        before > 0
            && b.read("/mine/samples/small").is_ok()
            && a.read("/mine/samples/small").is_ok()
    );
    assert_eq!(cluster.nodes[1].figure("lease_requests"), before);

    // More files than a node keeps leases on.
    (0..18_000).for_each(|number| drop(a.create(format!("/mine/{number}")).unwrap()));
    let mut cluster = cluster;
    cluster.wait_until("old leases are given back", |cluster| {
        cluster.nodes[0].figure("leases") <= 16_384
    });
    b.remove_file("/mine/0").and(b.remove_file("/mine/17999")).unwrap();
    assert_eq!(a.read_dir("/mine").unwrap().count(), 17_999);
}

fn renames_between_subtrees_make_no_cycle() {
    let cluster = Cluster::new(3, "");
    (0..3).for_each(|index| cluster.nodes[0].client().create_dir(format!("/{index}")).unwrap());
    let moves = |index: usize| {
        let (fs, own, inside) = (
            cluster.nodes[index].client(),
            format!("/{index}"),
            format!("/{}/{index}", (index + 1) % 3),
        );
        let there_and_back = |_: &u32| {
            fs.rename(&own, &inside).is_ok() && {
                // The directory that it went into may itself be inside another for a while.
                while fs.rename(&inside, &own).is_err() {}
                true
            }
        };
        (0..150).filter(there_and_back).count()
    };
    let counts = thread::scope(|scope| {
        [0, 1, 2].map(|index| scope.spawn(move || moves(index))).map(|it| it.join().unwrap())
    });
    assert!(counts.iter().sum::<usize>() > 0);
    assert_eq!(cluster.finish().len(), 4);
}

fn locks_hold_across_nodes_and_end_with_theirs() {
    let mut cluster = Cluster::new(3, "");
    let head = cluster.nodes[0].status()["chain"][0]["name"].clone();
    cluster.nodes.sort_by_key(|node| node.status()["node"] != head);
    let [first, second, third] =
        [0, 1, 2].map(|index| open(&cluster.nodes[index].client(), "/file"));
    let is_refused = |tried| matches!(tried, Err(TryLockError::WouldBlock));
    first.try_lock_range(LockKind::Exclusive, 0..10).unwrap();
    second.try_lock_range(LockKind::Shared, 10..20).unwrap();
    third.try_lock_range(LockKind::Shared, 15..30).unwrap();
    assert!(is_refused(third.try_lock_range(LockKind::Shared, 9..10)));
    // The head, which keeps the locks.
    cluster.nodes[0].kill();
    third.lock_range(LockKind::Exclusive, 0..10).unwrap();
    assert!(is_refused(third.try_lock_range(LockKind::Exclusive, 10..11)));
    assert!(is_refused(second.try_lock_range(LockKind::Shared, 0..1)));
    drop(second);
    third.try_lock().unwrap();
}

fn a_file_stays_shared_after_its_last_name() {
    let cluster = Cluster::new(3, "");
    let clients = [0, 1, 2].map(|index| cluster.nodes[index].client());
    let (free, files) = (
        clients[0].statfs().unwrap().free_bytes,
        [0, 1].map(|index| open(&clients[index], "/file")),
    );
    files[0].write_all_at(&pattern(1, 1 << 20), 0).unwrap();
    clients[2].remove_file("/file").unwrap();
    for (round, [writer, reader]) in (0..).zip([[0, 1], [1, 0], [0, 1]]) {
        let mut read = [0; 4];
        files[writer].write_all_at(&[round; 4], 10).and(files[writer].sync_all()).unwrap();
        files[reader].read_exact_at(&mut read, 10).unwrap();
        assert_eq!(read, [round; 4]);
    }
    drop(files);
    let mut cluster = cluster;
    cluster.wait_until("its space is free", |_| {
        clients.iter().all(|it| it.statfs().unwrap().free_bytes == free)
    });
    assert_eq!(cluster.finish().len(), 1);
}

fn a_query_sees_each_close_on_any_node_and_nothing_half_done() {
    let cluster = Cluster::new(2, "");
    let (writer, grep) =
        (cluster.nodes[0].client(), || cluster.nodes[1].sandbox.ok("grep version /"));
    writer.write("/file", "version 1\n").unwrap();
    assert_eq!(grep(), "/file:version 1\n");
    let file = open(&writer, "/file");
    file.write_all_at(b"version 2", 0).unwrap();
    assert_eq!(cluster.nodes[1].client().read("/file").unwrap(), b"version 2\n");
    assert_eq!(grep(), "/file:version 1\n");
    drop(file);
    assert_eq!(grep(), "/file:version 2\n");
    let file = open(&writer, "/file");
    for round in 3..10 {
        file.write_all_at(format!("version {round}").as_bytes(), 0).and(file.sync_all()).unwrap();
    }
    assert_eq!(grep(), "/file:version 9\n");
}

fn compression_saves_what_it_can_and_changes_nothing() {
    let cluster = Cluster::new(3, "--compress --replication-window 1M");
    let fs = cluster.nodes[0].client();
    let sent_for = |name: &str, data: &[u8]| {
        let before = cluster.nodes[0].figure("sent_bytes");
        fs.write(name, data).and(fs.sync()).unwrap();
        (cluster.nodes[0].figure("sent_bytes") - before) as f64 / data.len() as f64
    };
    let mut data = pattern(3, 8 << 20);
    let noise = data.clone();
    data.chunks_mut(100).for_each(|record| record.iter_mut().skip(20).for_each(|byte| *byte = 0));
    assert!((0.2..0.4).contains(&sent_for("/sparse", &data)));
    assert!((1.0..1.01).contains(&sent_for("/noise", &noise)));
    assert!(cluster.finish()[std::path::Path::new("/sparse")].contents == data);
}
