//! What the nodes of a cluster send each other. `docs/replication.md` describes the protocol.
//!
//! A connection opens with a [`Hello`] each way, and then carries [`Frame`]s, each with one
//! [`Message`]. The payload of a chunk is a run of [`Change`]s. Decoding checks the checksum and the
//! bounds, so what it gives may be acted on. None of this is stored, and nodes whose [`VERSION`]s
//! differ refuse each other.
#![warn(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)]

pub mod catch_up;
mod change;
mod message;
pub mod status;

pub use change::{CHUNK_BYTES, Change};
pub use message::{
    ChunkHead, Conflict, Flushed, Frame, Hello, Lane, LockAction, LockRequest, LockedRange,
    Message, Want,
};

/// The version of the protocol between nodes. Nothing that is stored depends on it.
pub const VERSION: u32 = 2;

/// How long requests wait for a node that cannot serve them, before they fail.
pub const PATIENCE: std::time::Duration = std::time::Duration::from_secs(15);

/// How often a lock that was refused is asked for again.
pub const LOCK_RETRY: std::time::Duration = std::time::Duration::from_millis(5);

/// The longest that a request is put off because the lock in its way may be about to end.
pub const CLOSING_LIMIT: std::time::Duration = std::time::Duration::from_secs(2);
