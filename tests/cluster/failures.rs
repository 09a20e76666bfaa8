//! What each failure does.

use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::process::Command;
use std::thread;

use rustix::process::Signal;
use testkit::cluster::{Cluster, tree};

use crate::sharing::open;

testkit::tests![
    the_clients_of_a_paused_node_read_nothing_stale_from_their_caches,
    too_few_copies_stop_writes_and_not_reads,
    a_cluster_works_on_without_etcd,
    only_a_node_of_the_last_chain_revives_the_cluster,
];

fn the_clients_of_a_paused_node_read_nothing_stale_from_their_caches() {
    let mut cluster = Cluster::new(3, "");
    let (writer, reader) = (cluster.nodes[0].client(), cluster.nodes[2].client());
    writer.write("/file", "old").unwrap();
    let file = reader.open("/file").unwrap();
    let read = || {
        let mut bytes = [0; 3];
        file.read_exact_at(&mut bytes, 0).map(|()| bytes)
    };
    let served = || cluster.nodes[2].sandbox.status()["sharing"]["served_reads"].clone();
    testkit::wait_until("the client reads from its cache", || {
        let before = served();
        (0..50).all(|_| read().unwrap() == *b"old" && reader.metadata("/file").unwrap().len() == 3)
            && served() == before
    });
    cluster.nodes[2].signal(Signal::STOP);
    writer.write("/file", "newer").and(writer.sync()).unwrap();
    thread::scope(|scope| {
        let (read, stat) = (scope.spawn(read), scope.spawn(|| reader.metadata("/file")));
        thread::sleep(std::time::Duration::from_millis(200));
        cluster.nodes[2].signal(Signal::CONT);
        assert!(read.join().unwrap().is_err() && stat.join().unwrap().is_err());
    });
    cluster.await_chain(&[0, 1, 2]);
    assert_eq!(cluster.nodes[2].client().read("/file").unwrap(), b"newer");
    cluster.finish();
}

fn too_few_copies_stop_writes_and_not_reads() {
    let mut cluster = Cluster::new(2, "");
    let fs = cluster.nodes[0].client();
    let file = open(&fs, "/file");
    file.write_all_at(b"safe", 0).and(file.sync_all()).unwrap();
    cluster.nodes[1].kill();
    cluster.await_chain(&[0]);
    assert_eq!(cluster.nodes[0].status()["state"], "read-only");
    assert_eq!(fs.read("/file").unwrap(), b"safe");
    assert_eq!(file.write_all_at(b"risk", 0).unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
    assert_eq!(fs.create_dir("/dir").unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
    assert!(file.sync_all().is_err());
    cluster.start_all();
    file.write_all_at(b"more", 4).and(file.sync_all()).unwrap();
    assert_eq!(cluster.nodes[1].client().read("/file").unwrap(), b"safemore");
}

/// The metrics and `csdfs top` follow it.
fn a_cluster_works_on_without_etcd() {
    let mut cluster = Cluster::new(3, "--metrics 0");
    let (clients, epoch) =
        ([0, 1].map(|index| cluster.nodes[index].client()), cluster.nodes[0].figure("epoch"));
    let health = |cluster: &Cluster| {
        cluster.nodes[0].metrics(["serving", "copies", "epoch", "etcd_failing"])
    };
    cluster.wait_until("the metrics show health", |cluster| health(cluster) == [1, 3, epoch, 0]);
    cluster.etcd.kill();
    cluster.wait_until("the nodes miss etcd", |cluster| {
        cluster.nodes.iter().all(|it| it.status()["etcd_error"].is_string())
    });
    tree::make_samples(&clients[0], "/samples");
    clients[1].remove_dir_all("/samples").and(clients[1].sync()).unwrap();
    cluster.wait_until("each node has applied what the others have changed", |cluster| {
        let keys = ["changed_bytes_total", "sent_bytes_total", "applied_bytes_total", "lag_bytes"];
        let all = [0, 1, 2].map(|index| cluster.nodes[index].metrics(keys));
        let total: u64 = all.iter().map(|it| it[0]).sum();
        all[0][0] > 3 << 20 && all.iter().all(|it| it[1..] == [it[0], total - it[0], 0])
    });
    let leases = |index: usize| cluster.nodes[index].metrics(["leases", "lease_requests_total"]);
    assert!(leases(1).iter().all(|&count| count > 0) && leases(2) == [0, 0]);
    let shows = |cluster: &Cluster, line: &str| {
        cluster.nodes[0].sandbox.ok("top -d 0.1 -n 1").contains(line)
    };
    cluster.wait_until("top shows health", |cluster| {
        shows(cluster, "a in test: 3 copies, 0 B of lag; serving\n")
    });

    cluster.nodes[2].kill();
    cluster.wait_until("the others stop serving", |cluster| {
        shows(cluster, "; the chain is changing\n")
    });
    assert_eq!(cluster.nodes[0].status()["state"], "fenced");
    assert_eq!(health(&cluster), [0, 3, epoch, 1]);
    cluster.etcd.start(Command::new("env"));
    cluster.await_chain(&[0, 1]);
    clients[0].write("/after", "after").and(clients[0].sync()).unwrap();
    cluster.wait_until("the metrics show the new chain", |cluster| {
        health(cluster) == [1, 2, cluster.nodes[1].figure("epoch"), 0]
            && shows(cluster, " 2 copies")
    });
}

fn only_a_node_of_the_last_chain_revives_the_cluster() {
    let mut cluster = Cluster::new(3, "");
    cluster.nodes[2].stop();
    let file = open(&cluster.nodes[0].client(), "/file");
    file.write_all_at(b"missed", 0).and(file.sync_all()).unwrap();
    // Without etcd the one that dies last cannot leave the other out.
    cluster.etcd.kill();
    cluster.nodes.iter_mut().for_each(|node| node.kill());
    cluster.etcd.start(Command::new("env"));
    cluster.start(2);
    cluster.nodes[2].process.as_mut().unwrap().wait_for_log("waiting for a node of the last chain");
    cluster.nodes[2].sandbox.fails("status", &["yet to join", "last chain"]);
    // The writer's device is lost too, and its replica has the write.
    cluster.nodes[0].wipe();
    cluster.start_all();
    assert_eq!(cluster.finish()[std::path::Path::new("/file")].contents, b"missed");
}
