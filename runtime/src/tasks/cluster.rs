//! What an `fsync`, a read, a query and a stop have to ask of the other nodes. Outside a cluster each
//! of these returns at once.

use format::Ino;
use protocol::cluster::Change;
use rustix::io::Errno;

use super::engine::Engine;
use super::engine::peers::Pending;
use super::queued;
use super::run::run;
use crate::ops::context::Role;

/// Starts the other nodes' part of an `fsync` of one file, or of all.
#[inline]
pub fn sync(engine: &Engine, ino: Option<Ino>) -> Option<Pending<()>> {
    engine.stores().replication.as_mut()?.outbox().push_alone(Change::Sync(ino));
    Some(engine.peers()?.replicate())
}

/// Comes before a query, which reads without leases.
pub async fn barrier(engine: &Engine) -> Result<(), Errno> {
    match engine.peers() {
        Some(peers) => peers.barrier().await,
        None => Ok(()),
    }
}

/// Comes before a stop, once no client has a lease that it can use.
pub async fn leave(engine: &Engine) {
    if let Some(peers) = engine.peers() {
        // What cannot be handed on was never acknowledged by an `fsync`.
        let _ = queued::recall_writers(engine).await;
        let _ = peers.leave().await;
        let _ = engine.until(|stores| stores.replication.iter().all(|it| !it.is_applying())).await;
    }
}

/// Returns when an open file holds every change that any node has made to it.
#[inline]
pub async fn catch_up(engine: &Engine, role: Role, ino: Ino) -> Result<(), Errno> {
    if engine.stores().replication.is_none() {
        return Ok(());
    }
    Box::pin(run(engine, role, |files, cx| files.metadata.inode(ino, cx.lease()).map(drop))).await
}
