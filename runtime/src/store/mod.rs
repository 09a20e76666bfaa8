//! The runtime's data structures. Each store keeps its fields private, checks its own invariants
//! and never waits. A store that lacks something says so with a [`Stall`](stall::Stall).
//!
//! | Store | Knows |
//! |---|---|
//! | [`metadata`] | The cached inodes, each with its [`directory`] or its [`block_map`] |
//! | [`pages`] | The file blocks that are in memory |
//! | [`space`] | What is used and what is free, in the main area and the metadata region |
//! | [`changes`] | What has changed and is in no transaction yet |
//! | [`ledger`], [`rounds`] | The transactions in the rings, and the rounds of the journal |
//! | [`stream`] | The data on its way straight to the main area |
//! | [`coherence`], [`kernel_cache`] | What clients and the kernel cache, and what clients have queued |
//! | [`versions`] | The old contents of files that queries see |
//! | [`redo`] | The runtime's log in persistent memory |
//! | [`replication`] | This node's leases in a cluster, and the changes that other nodes lack |
//!
//! One invariant spans them: whatever differs from the drive's tree is pinned in memory, by its
//! [`Tenure`](tenure::Tenure), until the transaction that holds it has been checkpointed. So the
//! drive is right about everything that is not cached.

pub mod block_map;
pub mod changes;
pub mod coherence;
pub mod cost;
pub mod directory;
pub mod health;
pub mod inode;
pub mod kernel_cache;
pub mod ledger;
pub mod locks;
pub mod metadata;
pub mod pages;
pub mod redo;
pub mod replication;
pub mod rounds;
pub mod space;
pub mod stall;
pub mod stream;
mod tenure;
pub mod versions;
