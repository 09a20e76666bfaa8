//! The other nodes of a cluster, as the file system asks things of them.

use std::any::Any;
use std::pin::Pin;

use protocol::cluster::{Conflict, LockRequest, Want};
use rustix::io::Errno;

/// Something that the other nodes have been asked for.
pub type Pending<T> = Pin<Box<dyn Future<Output = Result<T, Errno>>>>;

/// The other nodes.
pub trait Peers {
    /// Waits until this node may serve reads, or `writes` too.
    fn await_service(&self, writes: bool) -> Pending<()>;

    /// Gets leases, all at once. They stay until the result is dropped. It may also end without
    /// them, when the chain has changed.
    fn lease(&self, wants: Vec<Want>) -> Pending<Box<dyn Any>>;

    /// Sends the outbox now, and then waits until every node has synced what it asks for.
    fn replicate(&self) -> Pending<()>;

    /// Waits until every close and `fsync` that has returned on any node has arrived here.
    fn barrier(&self) -> Pending<()>;

    /// Sets or tests a lock, and gives the one that is in the way. An unlock is made even if the
    /// result is dropped.
    fn lock(&self, request: LockRequest) -> Pending<Option<Conflict>>;

    /// Hands on what is in the outbox, if it can, and leaves the cluster.
    fn leave(&self) -> Pending<()>;
}
