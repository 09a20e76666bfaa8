//! Failures that no death ends, so that a cluster could wait for ever.

use std::net::TcpListener;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;
use std::thread;

use rustix::io::Errno;
use rustix::process::Signal;
use testkit::cluster::Cluster;
use testkit::etcd::Etcd;
use testkit::files::pattern;

use crate::relay::Relay;
use crate::sharing::open;

testkit::tests![
    a_long_drain_goes_in_steps_that_show_progress,
    a_node_without_room_for_a_write_restarts_and_so_makes_room,
    a_joiner_whose_chain_falls_silent_starts_again,
    a_link_that_breaks_without_etcd_stops_service_and_loses_nothing,
];

const RESTART: &str = "starts again to rejoin";

fn a_node_without_room_for_a_write_restarts_and_so_makes_room() {
    let mut cluster = Cluster::blank(2, Etcd::on_loopback(), None);
    for node in &mut cluster.nodes {
        node.sandbox.ok("mkfs image --size 32M --force");
        node.flags += " --replication-window 256K";
    }
    cluster.start_all();
    let [writer, holder] = [0, 1].map(|index| cluster.nodes[index].client());
    let free = || writer.statfs().unwrap().free_bytes;
    let data = pattern(1, free() as usize / 4 * 3);
    let held = open(&holder, "/held");
    held.write_all_at(&data, 0).and(held.sync_all()).and(holder.remove_file("/held")).unwrap();
    cluster.wait_until("only the holder lacks the space", |_| free() > data.len() as u64);

    // One copy is too few, so this may run out of patience while the other is away.
    let write = || writer.write("/file", &data).and(writer.sync());
    let first = write();
    cluster.await_log(1, RESTART);
    assert!(cluster.nodes[1].stderr().contains("no room for another's change"));
    cluster.await_chain(&[0, 1]);
    first.or_else(|_| write()).unwrap();
    assert!(held.read_exact_at(&mut [0], 0).is_err());
    assert!(cluster.finish()[Path::new("/file")].contents == data);
}

/// Leaves `c` in an epoch that has admitted it and cannot become active, since `b` does not hear of
/// it. Gives nothing if `a` changed the chain before this could suspend it.
fn strand_a_joiner() -> Option<Cluster> {
    let mut cluster = Cluster::blank(3, Etcd::on_loopback(), None);
    cluster.start(0);
    cluster.await_chain(&[0]);
    let relay = Relay::to(cluster.etcd.url.trim_start_matches("https://").parse().unwrap());
    let args =
        cluster.args(1, "b").replace(&cluster.etcd.url, &format!("https://{}", relay.address));
    cluster.nodes[1].process = Some(cluster.nodes[1].sandbox.spawn(&args));
    cluster.await_chain(&[0, 1]);
    let fs = cluster.nodes[0].client();
    fs.write("/file", "kept").and(fs.sync()).unwrap();

    // `c` mostly asks `b` first, which cannot admit it either, and must then turn to `a`.
    relay.lose_everything();
    cluster.start(2);
    cluster.await_log(2, "has the chain");
    cluster.nodes[2].stderr().contains("has the chain a > b > c").then_some(())?;
    // Machines that lose power close no connection.
    cluster.nodes[..2].iter_mut().for_each(|node| node.signal(Signal::STOP));
    cluster.await_log(2, RESTART);
    (!cluster.nodes[2].stderr().contains("has gone on without this node")).then_some(cluster)
}

fn a_joiner_whose_chain_falls_silent_starts_again() {
    let mut cluster =
        (0..5).find_map(|_| strand_a_joiner()).expect("the joiner was always left out");
    // Had it stayed, the others would take it for a live chain, and never revive the cluster.
    cluster.nodes[..2].iter_mut().for_each(|node| node.kill());
    cluster.start_all();
    assert_eq!(cluster.finish()[Path::new("/file")].contents, b"kept");
}

fn a_link_that_breaks_without_etcd_stops_service_and_loses_nothing() {
    break_a_link_without_etcd(false);
}

/// With `patience`, etcd stays away until an `fsync` has given up.
pub fn break_a_link_without_etcd(patience: bool) {
    let mut cluster = Cluster::blank(2, Etcd::on_loopback(), None);
    let port = TcpListener::bind("127.0.0.1:0").and_then(|it| it.local_addr()).unwrap();
    let relay = Relay::to(port);
    let args = cluster
        .args(0, "a")
        .replace("127.0.0.1:0", &format!("{port} --advertise {}", relay.address));
    cluster.nodes[0].process = Some(cluster.nodes[0].sandbox.spawn(&args));
    cluster.await_chain(&[0]);
    cluster.start_all();
    let (fs, epoch) = (cluster.nodes[0].client(), cluster.nodes[0].figure("epoch"));
    let file = open(&fs, "/file");
    file.write_all_at(b"old", 0).and(file.sync_all()).unwrap();
    cluster.etcd.kill();
    cluster.wait_until("the nodes miss etcd", |cluster| {
        cluster.nodes.iter().all(|it| it.status()["etcd_error"].is_string())
    });

    relay.lose_everything();
    let writer = thread::spawn(move || file.write_all_at(b"new", 0).and(file.sync_all()));
    cluster.wait_until("the write is lost, or too late to be sent", |cluster| {
        let status = cluster.nodes[0].status();
        status["chain"][1]["lag_bytes"] != 0 || status["state"] == "fenced"
    });
    relay.reset();
    // The link is back at once, and heartbeats alone would have them go on serving.
    cluster.wait_until("both wait for a new epoch", |cluster| {
        cluster.nodes.iter().all(|it| it.status()["reason"] == "the chain is changing")
    });
    cluster.wait_until("the `fsync` gives up", |_| !patience || writer.is_finished());
    assert_eq!(cluster.nodes[0].figure("epoch"), epoch);

    cluster.etcd.start(Command::new("env"));
    cluster.await_chain(&[0, 1]);
    assert!(cluster.nodes[0].figure("epoch") > epoch);
    let synced = writer.join().unwrap().map_err(|error| Errno::from_io_error(&error));
    assert!(synced == Err(Some(Errno::IO)) || (synced.is_ok() && !patience), "{synced:?}");
    let tree = cluster.finish();
    assert!(synced.is_err() || tree[Path::new("/file")].contents == b"new");
}

fn a_long_drain_goes_in_steps_that_show_progress() {
    let mut cluster = Cluster::blank(1, Etcd::on_loopback(), None);
    cluster.nodes[0].flags = "--device malloc:512M --staging 160M --min-copies 1".into();
    cluster.start_all();
    let (fs, sandbox) = (cluster.nodes[0].client(), &cluster.nodes[0].sandbox);
    let file = fs.create("/file").unwrap();
    let batches = || sandbox.status()["checkpoint"]["batches"].as_u64().unwrap();
    // Over a step's 64 MiB, and under the half of the ring that starts a checkpoint.
    while sandbox.status()["staging"]["used_bytes"].as_u64().unwrap() < 70 << 20 {
        (0..50).for_each(|_| file.write_all_at(&[1; 32 << 10], 0).and(file.sync_all()).unwrap());
    }
    let before = batches();
    fs.checkpoint().unwrap();
    assert!(batches() >= before + 2);
}
