//! What the nodes of a cluster send each other, and what they keep on their devices and in etcd.
//! `docs/cluster.md` describes the protocol.

pub mod catch_up;
mod change;
mod history;
mod message;
mod record;
pub mod status;

use serde::{Deserialize, Serialize};

pub use change::{CHUNK_BYTES, Change};
pub use history::{Departure, Epoch, LastEpochs, Mismatch, NAME_BYTES, Objection};
pub use message::{
    ChunkHead, Conflict, Flushed, Frame, Hello, Lane, LockAction, LockRequest, LockedRange,
    Message, Want,
};
pub use record::{MAX_EPOCH, MAX_NODES, Member, Record, is_valid_label};

/// The version of the protocol between nodes. Nothing that is stored depends on it.
pub const VERSION: u32 = 2;

/// How long requests wait for a node that cannot serve them, before they fail.
pub const PATIENCE: std::time::Duration = std::time::Duration::from_secs(15);

/// How often a lock that was refused is asked for again.
pub const LOCK_RETRY: std::time::Duration = std::time::Duration::from_millis(5);

/// The longest that a request is put off because the lock in its way may be about to end.
pub const CLOSING_LIMIT: std::time::Duration = std::time::Duration::from_secs(2);

/// What a superblock says of its cluster. All zeros is a file system that is in none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Membership {
    /// The cluster's id.
    pub cluster: u64,
    /// The id under which this copy last became whole. 0 while it is catching up.
    pub copy: u64,
    /// What it remembers of the cluster's history.
    pub epochs: LastEpochs,
    /// The node had `--found` among its options when it was last in a chain.
    pub had_found_flag: bool,
}

/// One process of one node. It is a random number, so a node that restarts is a stranger.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Run(pub u64);
