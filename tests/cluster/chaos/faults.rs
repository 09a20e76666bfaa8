//! The faults. Each lasts for a seeded time, so some end before the cluster has noticed.

use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;
use rustix::process::Signal;

use crate::rig::Rig;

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
}

impl Fault {
    pub const ALL: [Fault; 11] = {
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
        ]
    };

    /// Brings it about, and ends it. If it is to be `noticed`, it outlasts every timeout.
    pub fn inflict(self, rig: &mut Rig, random: &mut Rng, noticed: bool) {
        let victim = random.usize(..3);
        let [other, third] =
            if random.bool() { [1, 2] } else { [2, 1] }.map(|step| (victim + step) % 3);
        let lasting = Duration::from_millis(random.u64(if noticed { 2600..3000 } else { 0..3200 }));
        match self {
            Fault::Kill => rig.nodes[victim].kill(),
            Fault::Pause => rig.nodes[victim].signal(Signal::STOP),
            Fault::Isolate => {
                let network = rig.network.as_mut().unwrap();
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
                    rig.network.as_mut().unwrap().cut(Some(from), to);
                }
            }
            Fault::EtcdOutage => {
                rig.etcd.kill();
                if random.bool() {
                    rig.nodes[victim].kill();
                }
            }
            Fault::RestartEverything => {
                rig.nodes.iter_mut().for_each(|node| node.signal(Signal::KILL));
                rig.nodes.iter_mut().for_each(|node| node.kill());
                return rig.etcd.kill();
            }
            Fault::Wipe => {
                // Its logs would be another file system's.
                let node = if rig.nodes[victim].has_pmem() {
                    &mut rig.nodes[other]
                } else {
                    &mut rig.nodes[victim]
                };
                node.kill();
                return node.wipe();
            }
            Fault::Deaf => {
                rig.network.as_mut().unwrap().cut(None, victim);
                rig.nodes[other].kill();
                if noticed {
                    rig.await_chain(&[third]);
                }
            }
            Fault::Stop => return drop(rig.nodes[victim].stop()),
            Fault::KillTwo => {
                rig.nodes[victim].kill();
                sleep(Duration::from_millis(random.u64(1400..2300)));
                return rig.nodes[other].kill();
            }
            Fault::KillAgain => {
                rig.nodes[victim].kill();
                rig.start(victim);
                rig.wait_until("it catches up", |rig| {
                    let status = rig.nodes[victim].status();
                    status["catch_up_inodes"].as_u64() > Some(0) || status["state"] == "serving"
                });
                sleep(Duration::from_millis(random.u64(..60)));
                return rig.nodes[if random.bool() { victim } else { other }].kill();
            }
        }
        sleep(lasting);
        if self == Fault::Pause {
            rig.nodes[victim].signal(Signal::CONT);
        }
        rig.network.as_mut().unwrap().heal();
    }
}
