//! The runtime's way to a client's memory.

use std::sync::atomic::AtomicU32;

use format::Ino;
use pmem::LogSource;
use protocol::queue::Board;

/// The memory that one client shares with the runtime. The client can write any of it at any time.
pub trait Port {
    /// Its leases and the positions in its write log.
    fn board(&self) -> &Board<AtomicU32>;

    /// Its write log.
    fn log(&self) -> &dyn LogSource;

    /// The size of the log: a power of two from `MIN_CAPACITY` to `MAX_CAPACITY`.
    fn log_capacity(&self) -> usize;

    /// The name of the log in the [`LogStore`](pmem::LogStore), where it is durably. A runtime
    /// with persistent logs lets no other client queue writes.
    fn log_id(&self) -> Option<u64>;

    /// Tells the client until when it can rely on its leases, in a cluster.
    fn set_horizon(&self, _horizon: u64) {}

    /// Gives `each` the `fsync`s that the client has answered by itself since the last call: a file
    /// that it has open for writing, and the low bits of where its log ended.
    fn take_syncs(&self, _each: &mut dyn FnMut(Ino, u32)) {}
}
