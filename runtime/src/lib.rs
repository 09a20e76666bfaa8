//! The trusted file service. It owns the namespace, permissions, caches and the allocation of
//! space, and makes changes durable in the two rings. It knows the drive only as a block device
//! that takes vendor commands.
//!
//! The crate has four layers, and each imports only those below it:
//!
//! | Layer | Holds |
//! |---|---|
//! | [`session`] | Sockets, queues and the scheduler |
//! | `tasks` | All that waits: the retry loop, I/O, background work, and the interface that sessions call |
//! | `ops` | Operations such as write and rename, which are synchronous and atomic |
//! | `store` | The data structures, each of which guards its own invariants |
//!
//! Three modules stand beside the layers and import none of them: `config`, `drive`, which sends
//! the vendor commands, and [`remote`], the link to a drive in another process.

mod config;
mod drive;
mod ops;
pub mod remote;
pub mod session;
mod store;
mod tasks;

pub use config::{Config, MAX_IO};
pub use ops::permission::Credentials;
pub use protocol::queue::Grant;
pub use rustix::io::Errno;
pub use store::coherence::Port;
#[cfg(feature = "planted-faults")]
#[doc(hidden)]
pub use store::redo::{Fence, SKIP_FENCE};
pub use store::space::{capacity, device_memory, metadata_capacity};
pub use tasks::query::Query;
pub use tasks::replica;
pub use tasks::start::StartError;
pub use tasks::vfs::{Client, FileSystem, OpenFile};
