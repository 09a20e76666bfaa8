//! The nodes of a cluster, with their etcd.
//!
//! Each node is a real `csdfs serve` on an image in its own sandbox. The nodes talk over the
//! loopback interface, or through a [`Network`] whose links a test can cut. A node that ends while
//! the test waits for something fails the test, and [`Cluster::finish`] insists that all nodes hold
//! the same tree.

mod network;
mod node;
pub mod tree;

use std::process::Command;
use std::time::{Duration, Instant};

use crate::etcd::{Etcd, NODES};
use crate::process::Process;
pub use network::Network;
pub use node::Node;

/// Only a hang takes this long.
const HANG_LIMIT: Duration = Duration::from_secs(90);

pub struct Cluster {
    pub nodes: Vec<Node>,
    pub etcd: Etcd,
    pub network: Option<Network>,
}

impl Cluster {
    /// Blank nodes that have yet to be started.
    pub fn blank(count: usize, etcd: Etcd, network: Option<Network>) -> Cluster {
        let nodes = (0..count).map(|_| Node::blank()).collect();
        Cluster { nodes, etcd, network }
    }

    /// Nodes on the loopback interface that serve.
    pub fn new(count: usize, flags: &str) -> Cluster {
        let mut cluster = Cluster::blank(count, Etcd::on_loopback(), None);
        for node in &mut cluster.nodes {
            node.flags += &format!(" {flags}");
        }
        cluster.start_all();
        cluster
    }

    /// The same, each with its mount.
    pub fn mounted(count: usize) -> Cluster {
        let mut cluster = Cluster::blank(count, Etcd::on_loopback(), None);
        cluster.nodes.iter_mut().for_each(|node| node.use_mount());
        cluster.start_all();
        cluster
    }

    /// The arguments that serve the node at `index` under `name`.
    pub fn args(&self, index: usize, name: &str) -> String {
        let listen =
            self.network.as_ref().map_or("127.0.0.1:0".into(), |_| Network::address(index));
        format!("serve {} --listen {listen} {}", self.etcd.flags(name), self.nodes[index].flags)
    }

    /// Checks that the node at `index` cannot join as `name`, and says `words`.
    #[track_caller]
    pub fn refuses(&self, index: usize, name: &str, words: &str) {
        let mut process = self.spawn(index, name);
        crate::process::wait_until("the node is refused", || {
            let log = process.stderr();
            assert!(
                !log.contains("serving in epoch") && !log.contains("serving only"),
                "it serves"
            );
            !process.is_running()
        });
        let ended = process.finish();
        assert!(!ended.status.success() && ended.stderr.contains(words), "{}", ended.stderr);
    }

    fn spawn(&self, index: usize, name: &str) -> Process {
        let wrapper = self
            .network
            .as_ref()
            .map_or_else(|| Command::new("env"), |network| network.within(index));
        self.nodes[index].sandbox.spawn_within(wrapper, &self.args(index, name))
    }

    pub fn start(&mut self, index: usize) {
        self.nodes[index].process = Some(self.spawn(index, NODES[index]));
    }

    #[track_caller]
    pub fn start_all(&mut self) {
        let all = Vec::from_iter(0..self.nodes.len());
        for &index in &all {
            if self.nodes[index].process.is_none() {
                self.start(index);
            }
        }
        self.await_chain(&all);
    }

    /// Takes the way on that docs/cluster.md gives for a lost record, from the device at `index`.
    pub fn found_anew(&mut self, index: usize) {
        self.nodes.iter_mut().for_each(Node::kill);
        self.etcd.delete_record();
        let flags = self.nodes[index].flags.clone();
        self.nodes[index].flags += " --found";
        self.start(index);
        self.nodes[index].flags = flags;
        self.await_chain(&[index]);
        for node in self.nodes.iter().filter(|node| node.process.is_none()) {
            node.wipe();
        }
        self.start_all();
    }

    #[track_caller]
    pub fn wait_until(&mut self, what: &str, mut condition: impl FnMut(&Cluster) -> bool) {
        let began = Instant::now();
        while !condition(self) {
            for process in self.nodes.iter_mut().flat_map(|node| &mut node.process) {
                assert!(process.is_running(), "a node ended before {what}");
            }
            assert!(began.elapsed() < HANG_LIMIT, "gave up waiting until {what}");
            std::thread::sleep(Duration::from_millis(30));
        }
    }

    #[track_caller]
    pub fn await_log(&mut self, index: usize, words: &str) {
        let what = format!("{} says {words:?}", NODES[index]);
        self.wait_until(&what, |cluster| cluster.nodes[index].stderr().contains(words));
    }

    /// Waits until these nodes, and no others, are the active chain.
    #[track_caller]
    pub fn await_chain(&mut self, members: &[usize]) {
        self.wait_until(&format!("the chain is {members:?}"), |cluster| {
            members.iter().map(|&index| cluster.nodes[index].status()).all(|status| {
                let names = Vec::from_iter(
                    status["chain"].as_array().into_iter().flatten().map(|it| &it["name"]),
                );
                ["serving", "read-only"].iter().any(|state| status["state"] == *state)
                    && names.len() == members.len()
                    && members.iter().all(|&index| names.iter().any(|name| **name == NODES[index]))
            })
        });
    }

    /// Checks that every node holds the same tree, and that each device is sound. Gives the tree.
    #[track_caller]
    pub fn finish(mut self) -> tree::Tree {
        let mut trees = self.nodes.iter().map(|node| tree::read(&node.client()));
        let first = trees.next().unwrap();
        trees.for_each(|other| tree::assert_same(&first, &other));
        self.nodes.iter_mut().for_each(|node| drop(node.stop()));
        self.nodes.iter().for_each(|node| drop(node.sandbox.ok("fsck image")));
        first
    }
}
