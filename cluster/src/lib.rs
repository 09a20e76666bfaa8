//! Replication. It owns the protocol between nodes and their record in etcd, and imports `runtime`,
//! `bdev` and `format`. `docs/cluster.md` describes it.
//!
//! The protocol runs on the runtime's reactor. Threads do only what blocks or takes long: talking to
//! etcd, making connections, and compressing.
#![forbid(unsafe_code)]

mod catch_up;
mod chain;
mod config;
mod etcd;
mod hooks;
mod leases;
mod locks;
mod mail;
mod membership;
mod net;
mod node;
mod status;
mod switchboard;
pub mod tls;

use std::io;
use std::net::TcpListener;
use std::rc::Rc;

use reactor::{Handle, Poller};
use runtime::FileSystem;

pub use config::Config;
pub use etcd::{Endpoint, Login};
use node::Node;

/// Why a node is in its cluster no longer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum End {
    /// Its file system is stopping.
    Left,
    /// The others have gone on without it. What its clients hold is void, and it can come back only
    /// as a new process.
    Expelled,
    /// It cannot be in it, for this reason.
    Failed(String),
}

/// One node's part in a cluster.
#[derive(Clone)]
pub struct Cluster(Rc<Node>);

impl Cluster {
    /// Makes `fs`, which has had no client, a node that takes connections on `listener`. It serves
    /// once it has joined.
    pub fn start(
        reactor: Handle,
        fs: FileSystem,
        config: Config,
        listener: TcpListener,
    ) -> io::Result<Cluster> {
        let node = Node::new(reactor.clone(), fs, config)?;
        reactor.expect_company();
        reactor.add_poller(Rc::downgrade(&(node.clone() as Rc<dyn Poller>)));
        reactor.spawn(membership::enter::enter(node.clone(), listener));
        reactor.spawn(membership::heartbeat::beat(node.clone()));
        chain::outgoing::spawn(&node);
        Ok(Cluster(node))
    }

    /// Waits until the node is in its cluster no longer.
    pub async fn ended(&self) -> End {
        self.0.ending.until(|| self.0.has_ended()).await;
        self.0.end.get().cloned().expect("it has ended")
    }

    /// The chain, the epoch and the lag.
    pub fn status(&self) -> protocol::cluster::status::Cluster {
        status::of(&self.0)
    }
}
