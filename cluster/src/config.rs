//! A node's settings.

use crate::etcd::{Endpoint, Login};
use crate::tls::Identity;

/// How to take part in a cluster.
#[derive(Clone)]
pub struct Config {
    /// The members of an etcd cluster, which are tried in turn.
    pub etcd: Vec<Endpoint>,
    /// The certificates for the members whose URLs have `https`.
    pub etcd_identity: Option<Identity>,
    /// The user, for an etcd that has authentication on.
    pub etcd_login: Option<Login>,
    /// The cluster's name.
    pub cluster: String,
    /// This node's name.
    pub node: String,
    /// Where the others reach it.
    pub address: String,
    /// Its certificates. Without them, connections between nodes are neither encrypted nor authenticated.
    pub identity: Option<Identity>,
    /// The shortest chain that this node writes to.
    pub min_copies: usize,
    /// The high watermark of changes on their way, in bytes.
    pub window: u64,
    /// Whether to compress large chunks.
    pub compress: bool,
    /// The CPUs on which compression runs, since the reactor may be pinned.
    pub cpus: rustix::thread::CpuSet,
    /// If etcd has no such cluster, start it from this device even though that has been in one.
    pub found: bool,
}
