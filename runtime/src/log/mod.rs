//! Making changes durable: in the staging ring at `fsync`, and in the journal in the background.
//!
//! | State of a change | Where | Until |
//! |---|---|---|
//! | unstaged | [`changes`] | a transaction is assembled, given its place and published |
//! | staged | [`ledger`] | its write, and those of the ring before it, have been flushed |
//! | journaled | [`ledger`] | a later journal transaction vouches for it, so damage cannot pass for a torn write |
//! | eligible for replay | [`ledger`] | a checkpoint takes it: it and all before it are durable |
//! | reclaimed | the drive's tree | |

pub mod assemble;
pub mod changes;
pub mod journal;
pub mod ledger;
mod ring;
pub mod staging;
