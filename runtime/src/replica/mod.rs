//! The file system as one node of a cluster. The protocol is another crate's, which drives a
//! [`Replica`] and answers as [`Peers`].
//!
//! Any node may read an inode unless another holds its lease, and may change it only if it holds
//! the lease itself. What is made in a directory comes under a lease at once, so a subtree that one
//! node builds is its own without a message. The results of its operations go into an outbox, and
//! every other node repeats them.

mod apply;
mod copy;
mod duties;
mod guard;
mod handle;
mod outbox;
mod record;
mod watch;

use std::any::Any;
use std::cell::RefCell;
use std::collections::VecDeque;
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::time::Duration;

use format::Ino;
use format::cluster::Run;
use protocol::cluster::{Change, Conflict, LockRequest, Want};
use rustc_hash::{FxHashMap, FxHashSet};
use rustix::io::Errno;
use rustix::time::{ClockId, clock_gettime};

use crate::engine::Engine;
pub use crate::locks::with_lock;
use crate::sharing::lease;
pub use apply::Syncs;
pub(crate) use guard::{
    Guard, Lack, Leases, begin_step, catch_up, claim, exempt, may_change, pace,
};
pub use handle::{Replica, Standing};
pub use outbox::Chunk;
pub(crate) use record::{end_step, note, note_deleted, note_seal, note_write};
pub use watch::Watch;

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

/// The part of the state that only a node of a cluster has.
pub(crate) struct Replication {
    peers: Rc<dyn Peers>,
    standing: Standing,
    /// The inodes that this node may change.
    owned: FxHashSet<Ino>,
    /// Those, oldest first, and some that it has given up since.
    ages: VecDeque<Ino>,
    outbox: outbox::Outbox,
    /// For the running operation. Stamps count up from a random number.
    stamp: u64,
    /// Files that are held open for the sake of their old versions, while these nodes write them.
    rewriting: FxHashMap<Ino, Run>,
    watches: Vec<Weak<RefCell<watch::Changes>>>,
    /// While there are watches, the deleted inodes that the drive's tree may still hold.
    gone: FxHashSet<Ino>,
    /// Counted as used space, so that no node takes a write for which another has no room.
    reserved: u64,
    /// The tasks that are repeating changes of other nodes.
    applying: usize,
}

/// The clock of horizons, which also runs while the machine is suspended.
pub fn uptime() -> Duration {
    Duration::try_from(clock_gettime(ClockId::Boottime)).unwrap_or_default()
}

pub(crate) fn peers(engine: &Engine) -> Option<Rc<dyn Peers>> {
    engine.state().replication.as_ref().map(|it| it.peers.clone())
}

/// Starts the other nodes' part of an `fsync` of one file, or of all.
#[inline]
pub(crate) fn sync(engine: &Engine, ino: Option<Ino>) -> Option<Pending<()>> {
    engine.state().replication.as_mut()?.outbox.push_alone(Change::Sync(ino));
    Some(peers(engine)?.replicate())
}

/// Comes before a query, which reads without leases.
pub(crate) async fn barrier(engine: &Engine) -> Result<(), Errno> {
    match peers(engine) {
        Some(peers) => peers.barrier().await,
        None => Ok(()),
    }
}

/// Comes before a stop, once no client has a lease that it can use.
pub(crate) async fn leave(engine: &Engine) {
    if let Some(peers) = peers(engine) {
        // What cannot be handed on was never acknowledged by an `fsync`.
        let _ = lease::recall_writers(engine).await;
        let _ = peers.leave().await;
        let _ = engine.until(|state| state.replication.iter().all(|it| it.applying == 0)).await;
    }
}
