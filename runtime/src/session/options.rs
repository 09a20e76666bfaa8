//! What a host gives a server, and what it gets back.

use bdev::Budget;
use pmem::Directory;

use super::limits::Limits;
use super::scheduler::Policy;

/// How a [`Server`](super::Server) treats its clients.
#[derive(Clone, Default)]
pub struct Options {
    /// Which of their requests goes first.
    pub scheduler: Policy,
    /// What they may take up.
    pub limits: Limits,
    /// The memory for their regions, their logs and the files that they have open.
    pub memory: Budget,
    /// Where their persistent write logs go, and the size of each. It must be the directory that
    /// the file system was started with.
    pub logs: Option<(Directory, usize)>,
    /// Where a client is going to mount the file system. It is stopped when that client leaves.
    pub mount: Option<std::path::PathBuf>,
}

/// What the sessions add to `csdfs status`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SessionStatus {
    /// Connected clients, the one that asks included and the mount left out.
    pub clients: usize,
    /// Whether the region of the client that asks is in hugepages.
    pub hugepages: bool,
    /// The calls that the preload library has kept from the kernel, as its clients claim.
    pub preloaded_calls: u64,
    /// How long requests have taken.
    pub latency: protocol::latency::Latencies,
    /// The clients that have sent the most, first.
    pub connections: Vec<protocol::status::Connection>,
}
