//! All that waits: for the device, for the drive, for other tasks or for other nodes.
//!
//! The [`engine`] owns the stores. Tasks share its thread and borrow the stores only between two
//! `await`s, so each sees them only between whole operations. From the bottom up:
//!
//! | Files | Job |
//! |---|---|
//! | [`engine`] | The stores, the device, and waiting for a condition |
//! | [`fetch`], [`update`], [`keep`] | Reading the drive's tree, and following its commits |
//! | [`stream`], [`checkpoint`], [`journal`], [`settle`], [`offload`], [`gc`], [`pace`], [`staging`], [`evict`] | Making changes durable, and getting room back |
//! | [`retry`], [`queued`], [`run`] | Calling an operation until it finishes |
//! | [`read`], [`contents`], [`list`], [`cluster`], [`query`] | What takes more than one operation |
//! | [`background`], [`stop`], [`start`] | The life of a file system |
//! | [`vfs`], [`replica`] | What sessions and the cluster call |
//!
//! A change becomes durable in the staging ring at an `fsync`, or in the journal in the background:
//!
//! | State of a change | Where | Until |
//! |---|---|---|
//! | unstaged | the change store | a transaction is assembled, given its place and published |
//! | staged | the ledger | its write, and those of the ring before it, have been flushed |
//! | journaled | the ledger | a later journal transaction vouches for it, so damage cannot pass for a torn write |
//! | eligible for replay | the ledger | a checkpoint takes it: it and all before it are durable |
//! | reclaimed | the drive's tree | |

mod background;
mod checkpoint;
mod cluster;
mod contents;
mod engine;
mod evict;
mod fetch;
mod gc;
mod journal;
mod keep;
mod list;
mod offload;
mod pace;
pub mod query;
mod queued;
mod read;
pub mod replica;
mod retry;
mod run;
mod settle;
mod staging;
pub mod start;
mod stop;
mod stream;
mod update;
pub mod vfs;
