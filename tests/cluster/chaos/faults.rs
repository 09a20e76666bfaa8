//! The faults. Each lasts for a seeded time, so some end before the cluster has noticed.

use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;
use rustix::process::Signal;
use testkit::cluster::Cluster;
use testkit::etcd::NODES;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    Kill,
    Pause,
    /// From the other nodes, and sometimes from etcd too.
    Isolate,
    OneWay,
    /// With the death of a node half of the time.
    EtcdOutage,
    RestartEverything,
    /// A node comes back blank.
    Wipe,
    Stop,
    /// A second node dies while the chain is closing round the first.
    KillTwo,
    /// The node, or another, dies while it is catching up.
    KillAgain,
    /// One node cannot reach etcd when another dies.
    Deaf,
    /// The record is written again unchanged, and then a node dies.
    RewriteRecord,
    /// etcd goes back to an earlier epoch while the nodes run.
    RestoreBeneath,
    /// Everything dies, and etcd comes back with an epoch that has a stale node in its chain.
    RestoreEverything,
}

impl Fault {
    pub const ALL: [Fault; 14] = {
        use Fault::*;
        [
            Kill,
            Pause,
            Isolate,
            OneWay,
            EtcdOutage,
            RestartEverything,
            Wipe,
            Stop,
            KillTwo,
            KillAgain,
            Deaf,
            RewriteRecord,
            RestoreBeneath,
            RestoreEverything,
        ]
    };

    /// Brings it about, and ends it. If it is to be `noticed`, it outlasts every timeout.
    pub fn inflict(self, cluster: &mut Cluster, random: &mut Rng, noticed: bool) {
        let victim = random.usize(..3);
        let [other, third] =
            if random.bool() { [1, 2] } else { [2, 1] }.map(|step| (victim + step) % 3);
        let lasting = Duration::from_millis(random.u64(if noticed { 2600..3000 } else { 0..3200 }));
        // These leave etcd alone, and must change the chain if they last.
        let changes_chain = noticed && matches!(self, Fault::Kill | Fault::Pause | Fault::Isolate);
        let epoch = |cluster: &Cluster| cluster.etcd.record()["epoch"].as_u64();
        let epoch_before = changes_chain.then(|| epoch(cluster));
        match self {
            Fault::Kill => cluster.nodes[victim].kill(),
            Fault::Pause => cluster.nodes[victim].signal(Signal::STOP),
            Fault::Isolate => {
                let network = cluster.network.as_mut().unwrap();
                for peer in [other, third] {
                    network.cut(Some(victim), peer);
                    network.cut(Some(peer), victim);
                }
                if random.bool() {
                    network.cut(None, victim);
                }
            }
            Fault::OneWay => {
                let peers = &[other, third][..random.usize(1..=2)];
                let outward = random.bool();
                for &peer in peers {
                    let (from, to) = if outward { (victim, peer) } else { (peer, victim) };
                    cluster.network.as_mut().unwrap().cut(Some(from), to);
                }
            }
            Fault::EtcdOutage => {
                cluster.etcd.kill();
                if random.bool() {
                    cluster.nodes[victim].kill();
                }
            }
            Fault::RestartEverything => {
                cluster.nodes.iter_mut().for_each(|node| node.signal(Signal::KILL));
                cluster.nodes.iter_mut().for_each(|node| node.kill());
                return cluster.etcd.kill();
            }
            Fault::Wipe => {
                cluster.nodes[victim].kill();
                return cluster.nodes[victim].wipe();
            }
            Fault::RewriteRecord => {
                cluster.etcd.rewrite_record();
                cluster.nodes[victim].kill();
                if noticed {
                    cluster.await_chain(&[other, third]);
                }
            }
            Fault::RestoreBeneath => return restore_beneath(cluster, victim, random),
            Fault::RestoreEverything => {
                return restore_everything(cluster, [victim, other, third], random);
            }
            Fault::Deaf => {
                cluster.network.as_mut().unwrap().cut(None, victim);
                cluster.nodes[other].kill();
                if noticed {
                    cluster.await_chain(&[third]);
                }
            }
            Fault::Stop => return drop(cluster.nodes[victim].stop()),
            Fault::KillTwo => {
                cluster.nodes[victim].kill();
                sleep(Duration::from_millis(random.u64(1400..2300)));
                return cluster.nodes[other].kill();
            }
            Fault::KillAgain => {
                cluster.nodes[victim].kill();
                cluster.start(victim);
                cluster.wait_until("it catches up", |cluster| {
                    let status = cluster.nodes[victim].status();
                    status["catch_up_inodes"].as_u64() > Some(0) || status["state"] == "serving"
                });
                sleep(Duration::from_millis(random.u64(..60)));
                return cluster.nodes[if random.bool() { victim } else { other }].kill();
            }
        }
        sleep(lasting);
        if let Some(before) = epoch_before {
            cluster.wait_until("the fault is noticed", |cluster| epoch(cluster) > before);
        }
        if self == Fault::Pause {
            cluster.nodes[victim].signal(Signal::CONT);
        }
        cluster.network.as_mut().unwrap().heal();
    }
}

fn restore(cluster: &mut Cluster) {
    cluster.etcd.restore(cluster.network.as_ref().unwrap().router());
}

/// The chain must write its record back by itself.
fn restore_beneath(cluster: &mut Cluster, victim: usize, random: &mut Rng) {
    cluster.etcd.snapshot();
    cluster.nodes[victim].stop();
    if random.bool() {
        cluster.start_all();
    } else {
        cluster.await_chain(&[(victim + 1) % 3, (victim + 2) % 3]);
    }
    let epoch = cluster.etcd.record()["epoch"].as_u64();
    restore(cluster);
    cluster.wait_until("the record is back", |cluster| {
        cluster.etcd.record()["epoch"].as_u64() >= epoch
    });
}

/// The newer nodes must refuse, and the operator then founds the cluster anew from one of them.
fn restore_everything(cluster: &mut Cluster, [stale, newer, third]: [usize; 3], random: &mut Rng) {
    cluster.etcd.snapshot();
    let is_stopped = random.bool();
    if is_stopped {
        cluster.nodes[stale].stop();
    } else {
        cluster.nodes[stale].kill();
    }
    cluster.await_chain(&[newer, third]);
    sleep(Duration::from_millis(random.u64(200..600)));
    cluster.etcd.kill();
    cluster.nodes.iter_mut().for_each(|node| node.kill());
    restore(cluster);
    // A node that was killed, and is alone, cannot know that it is stale. It may then serve old
    // files, so it starts where the clients do not find it.
    if !is_stopped && random.bool() {
        let args = format!("{} --socket unknown", cluster.args(stale, NODES[stale]));
        let within = cluster.network.as_ref().unwrap().within(stale);
        let mut alone = cluster.nodes[stale].sandbox.spawn_within(within, &args);
        alone.wait_for_log("serving only reads");
        cluster.refuses(newer, NODES[newer], "this device's epoch");
        assert!(alone.finish().stderr.contains("may have writes"));
    } else {
        cluster.refuses(newer, NODES[newer], "is older than this device's epoch");
        cluster.refuses(stale, NODES[stale], "--found");
    }
    cluster.found_anew(if random.bool() { newer } else { third });
}
