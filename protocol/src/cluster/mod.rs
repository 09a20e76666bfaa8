//! What the nodes of a cluster send each other. `docs/cluster.md` describes the protocol.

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
