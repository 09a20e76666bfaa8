//! The client's logic: its queues, leases, write log and caches. It is no part of the public API.
//!
//! Nothing here opens a socket, reads a clock or waits for the runtime by itself. All of that goes
//! through a [`Transport`], so a simulated runtime can drive the code that real clients run. A
//! [`Connection`] owns the parts, and a [`Handle`] is a file that is open on it. Imports go down
//! this list: `connection`, `transfer`, `lease`, `cache` and `log`, `channel`, `queue`, `peer`.
//!
//! - Locks are taken in this order: a queue, the write log, a file's lease, a shard of the block
//!   cache. Nothing that an application supplies runs under them, so only our own bug poisons one.
//! - `Peer::check` comes before any lock is taken, since after `fork` its holder may not exist.
//! - `Peer::confirm` follows whatever was answered under a lease, since only a live runtime
//!   honours its leases.
#![warn(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)]

mod backoff;
mod cache;
mod channel;
mod connection;
mod lease;
mod log;
mod peer;
mod queue;
mod sync;
#[cfg(test)]
mod tests;
mod transfer;

pub(crate) use connection::checked_offset;
pub use connection::{Connection, Handle};
pub use peer::Transport;
pub(crate) use peer::gone;
pub use queue::QueueEnd;
pub(crate) use queue::transferred;
pub(crate) use sync::locked;
