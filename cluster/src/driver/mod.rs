//! The driver, which owns the state machines and does their I/O. It is a stack of parts. Each keeps
//! its own machine private, and calls only the parts below it:
//!
//! | Part | Does |
//! |---|---|
//! | `node` | Owns the rest. It routes what arrives, runs the heartbeat, and answers the runtime |
//! | `join`, `view_change` | Take the steps into the chain, and those at the start of each epoch |
//! | `catch_up`, `leases`, `locks`, `replicator` | Drive one machine each. `leases` uses `replicator` |
//! | `group` | Drives the membership machine, and lets tasks wait for a change |
//! | `transport` | Sends frames, and matches replies to requests |
//!
//! All of it runs on one reactor. No cell is borrowed across an `await`, and a machine's decision is
//! carried out before any other task runs.

mod catch_up;
mod group;
mod join;
mod leases;
mod locks;
mod node;
mod replicator;
mod transport;
mod view_change;

use std::io;
use std::net::TcpListener;
use std::rc::Rc;

use reactor::Handle;
use runtime::FileSystem;

use crate::config::Config;
use crate::membership::End;
use node::Node;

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
        Node::start(reactor, fs, config, listener).map(Cluster)
    }

    /// Waits until the node is in its cluster no longer.
    pub async fn ended(&self) -> End {
        self.0.ended().await
    }

    /// The chain, the epoch and the lag.
    pub fn status(&self) -> protocol::cluster::status::Cluster {
        self.0.status()
    }
}
