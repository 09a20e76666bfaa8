//! The nodes of a cluster, which end with their test.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::{Duration, Instant};

use libfs::Client;
use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::chaos::Network;
use crate::harness::etcd::{Etcd, NODES};
use crate::harness::{Process, Sandbox};
use crate::tree;

/// Only a hang takes this long.
const HANG_LIMIT: Duration = Duration::from_secs(90);

pub struct Node {
    pub process: Option<Process>,
    pub sandbox: Sandbox,
    /// Its flags, but for those of the cluster.
    pub flags: String,
    logs: Option<TempDir>,
}

pub struct Rig {
    pub nodes: Vec<Node>,
    pub etcd: Etcd,
    pub network: Option<Network>,
}

impl Node {
    /// One that has yet to get a device.
    pub fn new() -> Node {
        Node { process: None, sandbox: Sandbox::new(), flags: "--device image".into(), logs: None }
    }

    pub fn wipe(&self) {
        self.sandbox.ok("mkfs image --size 256M --staging 4M --journal 8M --metadata 32M --force");
        // Its persistent logs would be another file system's.
        for log in self.logs.iter().flat_map(|logs| logs.path().read_dir().unwrap()) {
            std::fs::remove_file(log.unwrap().path()).unwrap();
        }
    }

    /// Gives it persistent logs, emulated.
    pub fn use_pmem(&mut self) {
        let logs = tempfile::Builder::new().prefix("csdfs-test-").tempdir_in("/dev/shm").unwrap();
        self.flags += &format!(" --pmem {} --log-size 1M", logs.path().display());
        self.logs = Some(logs);
    }

    pub fn client(&self) -> Client {
        self.sandbox.client()
    }

    /// The `cluster` of its status, or null while it does not answer.
    pub fn status(&self) -> Value {
        let text = libfs::frontend::connect_operator(&self.sandbox.socket())
            .and_then(|it| it.status_json());
        text.map_or(Value::Null, |text| {
            serde_json::from_str::<Value>(&text).unwrap()["cluster"].take()
        })
    }

    #[track_caller]
    pub fn figure(&self, key: &str) -> u64 {
        self.status()[key].as_u64().unwrap()
    }

    /// The values of the metrics that are named `csdfs_cluster_` and each of `names`.
    pub fn metrics<const N: usize>(&self, names: [&str; N]) -> [u64; N] {
        let address = self.sandbox.status()["metrics"].take();
        let (mut stream, mut page) =
            (TcpStream::connect(address.as_str().unwrap()).unwrap(), String::new());
        stream.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
        stream.read_to_string(&mut page).unwrap();
        names.map(|name| {
            let (_, rest) = page.split_once(&format!("\ncsdfs_cluster_{name} ")).expect(name);
            rest.lines().next().unwrap().parse().unwrap()
        })
    }

    pub fn log(&self) -> String {
        self.process.as_ref().unwrap().stderr()
    }

    pub fn signal(&mut self, signal: Signal) {
        self.process.as_mut().unwrap().signal(signal);
    }

    pub fn unmount(&self) {
        let unmount = if crate::fixture::is_root() {
            "umount --force --lazy --no-canonicalize"
        } else {
            "fusermount3 -uz"
        };
        self.sandbox.shell(&format!("{unmount} \"$PWD/mnt\""));
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    #[track_caller]
    pub fn stop(&mut self) -> String {
        self.sandbox.stop(self.process.take().unwrap())
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
        if self.flags.contains("--mount") {
            self.unmount();
        }
    }
}

impl Rig {
    /// Blank nodes that have yet to be started.
    pub fn blank(count: usize, etcd: Etcd, network: Option<Network>) -> Rig {
        let nodes: Vec<Node> = (0..count).map(|_| Node::new()).collect();
        nodes.iter().for_each(Node::wipe);
        Rig { nodes, etcd, network }
    }

    /// Nodes on the loopback interface that serve.
    pub fn new(count: usize, flags: &str) -> Rig {
        let mut rig = Rig::blank(count, Etcd::on_loopback(), None);
        for node in &mut rig.nodes {
            node.flags += &format!(" {flags}");
            if flags.contains("--mount") {
                node.sandbox.shell("mkdir mnt").success();
            }
        }
        rig.start_all();
        rig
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
        crate::harness::wait_until("the node is refused", || {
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
    pub fn wait_until(&mut self, what: &str, mut condition: impl FnMut(&Rig) -> bool) {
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
        self.wait_until(&what, |rig| rig.nodes[index].log().contains(words));
    }

    /// Waits until these nodes, and no others, are the active chain.
    #[track_caller]
    pub fn await_chain(&mut self, members: &[usize]) {
        self.wait_until(&format!("the chain is {members:?}"), |rig| {
            members.iter().map(|&index| rig.nodes[index].status()).all(|status| {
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
