//! What the nodes of a cluster keep on their devices and in etcd.
//!
//! etcd holds one [`Record`], which names the chain of the latest epoch and the epochs that led to it.
//! Each superblock holds a [`Membership`], which names the last epochs that its device has seen. A
//! device gives way only to a record that follows from those. Both layouts are part of format 1.
#![warn(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)]

mod history;
mod record;

use serde::{Deserialize, Serialize};

pub use history::{Departure, Epoch, LastEpochs, Mismatch, NAME_BYTES, Objection};
pub use record::{MAX_EPOCH, MAX_NODES, Member, Record, is_valid_label};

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
