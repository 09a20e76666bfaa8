//! The FUSE mount: a client of the runtime that passes the kernel's requests on, and the runtime's
//! notices back. It imports `libfs`, `format`, `protocol` and `bdev`.
//!
//! [`serve`] mounts a [`MountPoint`] and starts the threads. `handler` turns each request into a
//! call on the connection, and keeps the open `files`, each directory's `listing` and, in a cluster,
//! the `locks`. The mount queues and caches nothing itself. Telling the kernel to drop what it
//! caches can wait for the answer to a request, so only the threads of `notices` do that.
//! `docs/posix.md` says what the kernel caches.

mod convert;
mod files;
mod handler;
mod listing;
mod locks;
mod notices;
mod options;
mod point;
mod serve;
mod sync;
mod watchdog;

pub use options::Options;
pub use point::MountPoint;
pub use serve::serve;
