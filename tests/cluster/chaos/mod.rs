//! Three nodes and etcd in network namespaces, with clients on every node, through seeded faults.
//! `CSDFS_FAULTS` gives their number and `CSDFS_SEED` the seed. Otherwise each kind comes once.

mod faults;
mod history;
mod load;
mod network;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use fastrand::Rng;
use libtest_mimic::Trial;

use crate::fixture::needing;
use crate::harness::etcd::Etcd;
use crate::rig::Rig;
use faults::Fault;
pub use history::trials as checker_trials;
use load::{Load, Role};
pub use network::Network;

pub fn trials() -> Vec<Trial> {
    let lacks =
        (!Network::is_possible()).then(|| "root, iproute2 and network namespaces".to_owned());
    let run = || {
        run();
        Ok(())
    };
    vec![needing(
        lacks,
        Trial::test("chaos::nothing_acknowledged_is_lost_and_no_read_is_stale", run),
    )]
}

fn setting(name: &str) -> Option<u64> {
    std::env::var(name)
        .ok()
        .map(|text| text.parse().unwrap_or_else(|_| panic!("{name} is not a number")))
}

fn mend(rig: &mut Rig) {
    if !rig.etcd.is_running() {
        rig.etcd.start(rig.network.as_ref().unwrap().router());
    }
    rig.start_all();
}

/// Ends the clients and their nodes, even after a panic.
struct Finally<'a>(&'a Load, &'a mut Rig);

impl Drop for Finally<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, Relaxed);
        if thread::panicking() {
            self.1.nodes.iter_mut().for_each(|node| node.kill());
        }
    }
}

fn run() {
    let (seed, count) = (setting("CSDFS_SEED").unwrap_or(1), setting("CSDFS_FAULTS"));
    let mut random = Rng::with_seed(seed);
    let faults = count.map_or(Fault::ALL.into(), |count| {
        Vec::from_iter((0..count).map(|_| random.choice(Fault::ALL).unwrap()))
    });
    let mut rig = Rig::blank(3, Etcd::at(Network::ETCD, [2379, 2380]), Some(Network::new(3)));
    rig.nodes[1].flags += " --compress --metadata-cache 256K";
    rig.nodes[2].use_pmem();
    mend(&mut rig);
    let (load, mut kinds) = (Load::prepare(&rig.nodes[0].client()), BTreeMap::new());
    thread::scope(|scope| {
        let Finally(load, rig) = &mut Finally(&load, &mut rig);
        for (index, node) in rig.nodes.iter().enumerate() {
            for role in [Role::Reader, Role::Writer, Role::Sharer, Role::Churner] {
                let (load, socket, random) = (*load, node.sandbox.socket(), random.fork());
                scope.spawn(move || load.run(index, socket, role, random));
            }
        }
        let progress = || load.progress.each_ref().map(|count| count.load(Relaxed));
        let recover = |rig: &mut Rig| {
            mend(rig);
            let before = progress();
            rig.wait_until("every node takes writes", |_| {
                progress().iter().zip(before).all(|(&now, before)| now > before + 5)
            });
            rig.await_chain(&[0, 1, 2]);
        };
        recover(rig);
        for (number, fault) in (1..).zip(&faults) {
            println!("fault {number} of {}, seed {seed}: {fault:?}", faults.len());
            fault.inflict(rig, &mut random, count.is_none());
            *kinds.entry(fault).or_insert(0) += 1;
            recover(rig);
        }
    });
    rig.await_chain(&[0, 1, 2]);
    let epoch = rig.nodes[0].figure("epoch");
    println!("{epoch} epochs through {kinds:?}\n{}", load.check(&rig.finish()));
}
