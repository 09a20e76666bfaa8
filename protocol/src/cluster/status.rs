//! What `csdfs status` says of a cluster. Counters run from start-up.

use serde::{Deserialize, Serialize};

/// What a node is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Stage {
    /// It has yet to serve.
    Joining,
    /// It serves reads and writes.
    Serving,
    /// The chain is shorter than the minimum number of copies.
    ReadOnly,
    /// It serves nothing, until it hears from the chain or a new epoch has begun.
    Fenced,
}

/// A node of the chain.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Peer {
    /// Its name.
    pub name: String,
    /// Where it is reached.
    pub address: String,
    /// This node's changes that have been sent and that it has not acknowledged.
    pub lag_bytes: u64,
}

/// The work of a node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    /// Its own changes.
    pub changed_bytes: u64,
    /// What was sent for those, after compression.
    pub sent_bytes: u64,
    /// Changes of other nodes that it has applied.
    pub applied_bytes: u64,
    /// Times that it asked the head for leases.
    pub lease_requests: u64,
    /// Inodes that it compared, and so copied or deleted, to catch up.
    pub catch_up_inodes: u64,
    /// All that crossed its connections until it first served.
    pub catch_up_bytes: u64,
}

/// A cluster, as one node sees it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cluster {
    /// Its name.
    pub name: String,
    /// This node's name.
    pub node: String,
    /// What this node is doing.
    pub state: Stage,
    /// Why the node does not serve reads and writes, or else that its record is disputed.
    pub reason: Option<String>,
    /// The latest epoch that it knows of, or 0.
    pub epoch: u64,
    /// That epoch's chain, from its head on.
    pub chain: Vec<Peer>,
    /// The shortest chain that this node writes to.
    pub min_copies: u64,
    /// This node's changes that some node has yet to apply.
    pub lag_bytes: u64,
    /// The leases that it holds.
    pub leases: u64,
    /// The threads that compress now.
    pub compressors: u64,
    /// Why etcd did not answer the last request.
    pub etcd_error: Option<String>,
    /// Its work.
    #[serde(flatten)]
    pub counts: Counts,
}
