//! Three nodes and etcd in network namespaces, with clients on every node, through seeded faults.
//!
//! `load` records what each client was told, `faults` breaks the cluster, and after each fault every
//! node must take writes again. At the end `history` checks the records against the promises.
//! `CSDFS_FAULTS` gives the number of faults and `CSDFS_SEED` the seed. Otherwise each kind comes
//! once.

mod faults;
mod history;
mod load;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use fastrand::Rng;
use testkit::Need;
use testkit::cluster::{Cluster, Network};
use testkit::etcd::Etcd;

use faults::Fault;
pub use history::tests as checker_tests;
use load::{Load, Role};

testkit::tests![nothing_acknowledged_is_lost_and_no_read_is_stale needs [Need::Network]];

fn setting(name: &str) -> Option<u64> {
    std::env::var(name)
        .ok()
        .map(|text| text.parse().unwrap_or_else(|_| panic!("{name} is not a number")))
}

fn mend(cluster: &mut Cluster) {
    if !cluster.etcd.is_running() {
        cluster.etcd.start(cluster.network.as_ref().unwrap().router());
    }
    cluster.start_all();
}

/// Ends the clients and their nodes, even after a panic.
struct Finally<'a>(&'a Load, &'a mut Cluster);

impl Drop for Finally<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, Relaxed);
        if thread::panicking() {
            self.1.nodes.iter_mut().for_each(|node| node.kill());
        }
    }
}

fn nothing_acknowledged_is_lost_and_no_read_is_stale() {
    let (seed, count) = (setting("CSDFS_SEED").unwrap_or(1), setting("CSDFS_FAULTS"));
    let mut random = Rng::with_seed(seed);
    let faults = count.map_or(Fault::ALL.into(), |count| {
        Vec::from_iter((0..count).map(|_| random.choice(Fault::ALL).unwrap()))
    });
    let mut cluster =
        Cluster::blank(3, Etcd::at(Network::ETCD, [2379, 2380]), Some(Network::new(3)));
    cluster.nodes[1].flags += " --compress --metadata-cache 256K";
    cluster.nodes[2].use_logs("1M");
    mend(&mut cluster);
    let (load, mut kinds) = (Load::prepare(&cluster.nodes[0].client()), BTreeMap::new());
    thread::scope(|scope| {
        let Finally(load, cluster) = &mut Finally(&load, &mut cluster);
        for (index, node) in cluster.nodes.iter().enumerate() {
            for role in [Role::Reader, Role::Writer, Role::Sharer, Role::Churner] {
                let (load, socket, random) = (*load, node.sandbox.socket(), random.fork());
                scope.spawn(move || load.run(index, socket, role, random));
            }
        }
        let progress = || load.progress.each_ref().map(|count| count.load(Relaxed));
        let recover = |cluster: &mut Cluster| {
            mend(cluster);
            let before = progress();
            cluster.wait_until("every node takes writes", |_| {
                progress().iter().zip(before).all(|(&now, before)| now > before + 5)
            });
            cluster.await_chain(&[0, 1, 2]);
        };
        recover(cluster);
        cluster.nodes[2].assert_logs_used();
        for (number, fault) in (1..).zip(&faults) {
            println!("fault {number} of {}, seed {seed}: {fault:?}", faults.len());
            fault.inflict(cluster, &mut random, count.is_none());
            *kinds.entry(fault).or_insert(0) += 1;
            recover(cluster);
        }
    });
    cluster.await_chain(&[0, 1, 2]);
    let epoch = cluster.nodes[0].figure("epoch");
    println!("{epoch} epochs through {kinds:?}\n{}", load.check(&cluster.finish()));
}
