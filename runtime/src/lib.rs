//! The trusted file service. It owns the namespace, permissions, caches and the allocation of
//! space, and makes changes durable in the two rings. It imports `bdev`, `format` and `pmem`, and
//! knows the drive only as a block device that takes vendor commands.

mod background;
mod cache;
mod config;
mod data;
mod drive;
mod engine;
mod filesystem;
mod locks;
mod log;
mod mirror;
mod namespace;
mod open_file;
mod query;
mod reclaim;
mod redo;
pub mod remote;
pub mod replica;
mod salvage;
mod scrub;
pub mod session;
mod sharing;
mod space;
mod start;
mod state;
mod stop;

pub use config::Config;
pub use filesystem::FileSystem;
pub use namespace::permission::Credentials;
pub use open_file::OpenFile;
pub use protocol::queue::Grant;
pub use query::Query;
#[cfg(feature = "planted-faults")]
#[doc(hidden)]
pub use redo::{Fence, SKIP_FENCE};
pub use rustix::io::Errno;
pub use sharing::{Client, Port};
pub use space::admission::{capacity, metadata_capacity};
pub use space::device_memory;
pub use start::StartError;

/// The most bytes that one read or write moves.
pub const MAX_IO: usize = 256 << 10;
