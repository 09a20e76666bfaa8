//! Network namespaces: one for each node, and one for a router that has etcd and drops what it is
//! told to. Each lasts as long as a process that ends with the test, so nothing is left behind.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

pub struct Network {
    /// The nodes', and then the router's.
    holders: Vec<Child>,
    cuts: Vec<String>,
}

impl Network {
    pub const ETCD: &str = "10.7.0.1";

    fn host(index: usize) -> String {
        format!("10.7.{}.2", index + 1)
    }

    pub fn address(index: usize) -> String {
        format!("{}:7400", Network::host(index))
    }

    pub fn new(nodes: usize) -> Network {
        let hold = |_| {
            let mut command = Command::new("unshare");
            command
                .args(["--net", "sh", "-c", "echo && exec cat"])
                .stdin(Stdio::piped())
                .stdout(Stdio::piped());
            let mut holder = command.spawn().unwrap();
            // Until it speaks, it is still in this process's namespace.
            assert_eq!(
                BufReader::new(holder.stdout.take().unwrap())
                    .read_line(&mut String::new())
                    .unwrap(),
                1
            );
            holder
        };
        let network = Network { holders: (0..=nodes).map(hold).collect(), cuts: Vec::new() };
        network.run(nodes, &format!("ip link set lo up; ip address add {} dev lo; echo 1 >/proc/sys/net/ipv4/ip_forward", Network::ETCD));
        for index in 0..nodes {
            let (host, router, pid) = (
                Network::host(index),
                format!("10.7.{}.1", index + 1),
                network.holders[index].id(),
            );
            network.run(nodes, &format!("ip link add name to{index} type veth peer name out netns {pid}; ip address add {router}/24 dev to{index}; ip link set to{index} up"));
            network.run(index, &format!("ip link set lo up; ip address add {host}/24 dev out; ip link set out up; ip route add default via {router}"));
        }
        network
    }

    /// Runs its further arguments in a node's namespace.
    pub fn within(&self, index: usize) -> Command {
        let mut command = Command::new("nsenter");
        command.arg(format!("--net=/proc/{}/ns/net", self.holders[index].id()));
        command
    }

    pub fn router(&self) -> Command {
        self.within(self.holders.len() - 1)
    }

    fn run(&self, index: usize, script: &str) {
        assert!(
            self.within(index).args(["sh", "-ec", script]).status().unwrap().success(),
            "{script}"
        );
    }

    /// Drops all that goes one way. `None` is etcd.
    pub fn cut(&mut self, from: Option<usize>, to: usize) {
        let rule = format!(
            "from {} to {} blackhole",
            from.map_or(Network::ETCD.into(), Network::host),
            Network::host(to)
        );
        if !self.cuts.contains(&rule) {
            self.run(self.holders.len() - 1, &format!("ip rule add {rule}"));
            self.cuts.push(rule);
        }
    }

    pub fn heal(&mut self) {
        for rule in std::mem::take(&mut self.cuts) {
            self.run(self.holders.len() - 1, &format!("ip rule delete {rule}"));
        }
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        for holder in &mut self.holders {
            let _ = (holder.kill(), holder.wait());
        }
    }
}
