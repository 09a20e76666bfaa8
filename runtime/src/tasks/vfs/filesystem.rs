//! The file system by path, and as a whole.

use std::cell::Cell;
use std::rc::Rc;

use bdev::Bdev;
use format::transaction::Ring;
use format::xattrs::Request;
use format::{BLOCK_BYTES, Capacity, Kind, Node, Open, Rename, SetAttrs, Stat};
use pmem::LogStore;
use protocol::scrub::{Damage, Scrubbed};
use protocol::status;
use reactor::Handle;
use rustix::io::Errno;

use super::client::Client;
use super::file::OpenFile;
use super::interface::Vfs;
use super::mount::KernelMount;
use crate::config::Config;
use crate::ops::context::Role;
use crate::ops::namespace::path::Subject;
use crate::ops::permission::Credentials;
use crate::store::coherence::Port;
use crate::store::health::Health;
use crate::store::space::{capacity, metadata_capacity};
use crate::tasks::engine::Engine;
use crate::tasks::engine::host_mover::HostMover;
use crate::tasks::engine::peers::Peers;
use crate::tasks::fetch::unreadable;
use crate::tasks::query::Query;
use crate::tasks::run::await_kernel;
use crate::tasks::start::{self, StartError};
use crate::tasks::{background, cluster, gc, journal, queued, settle, stop, update};

/// A running file system. Paths start at its root, and errors are those of Linux's system calls.
///
/// A future of this type or of [`OpenFile`] must be polled to its end, unless the reactor is
/// dropped with it.
#[derive(Clone)]
pub struct FileSystem(Vfs);

impl FileSystem {
    /// Opens the file system on `drive`, recovers it, and starts its background work on `reactor`.
    /// `nonce` must be random, and no client may learn it.
    pub async fn start(
        reactor: Handle,
        drive: Rc<dyn Bdev>,
        config: Config,
        nonce: u64,
    ) -> Result<FileSystem, StartError> {
        start::start(reactor, drive, config, nonce, None).await.map(Vfs::new).map(FileSystem)
    }

    /// As [`start`](Self::start), with persistent logs: every change is then durable on return.
    pub async fn start_with_logs(
        reactor: Handle,
        drive: Rc<dyn Bdev>,
        config: Config,
        nonce: u64,
        logs: Rc<dyn LogStore>,
    ) -> Result<FileSystem, StartError> {
        start::start(reactor, drive, config, nonce, Some(logs)).await.map(Vfs::new).map(FileSystem)
    }

    /// Takes on a client that caches and queues. Its board is all zeros, and its log is empty.
    pub fn attach(&self, port: Rc<dyn Port>) -> Client {
        Client::attach(self.0.clone(), port)
    }

    /// Takes on the kernel.
    pub(crate) fn mount(&self) -> Result<KernelMount, Errno> {
        KernelMount::attach(self.0.with_role(Role::Kernel))
    }

    /// The same file system for one session, whose changes are cancelled once `died` is set.
    pub(crate) fn until(&self, died: Rc<Cell<bool>>) -> FileSystem {
        FileSystem(self.0.until(died))
    }

    pub(crate) fn vfs(&self) -> &Vfs {
        &self.0
    }

    /// The other nodes, in a cluster.
    pub(crate) fn peers(&self) -> Option<Rc<dyn Peers>> {
        self.engine().peers()
    }

    pub(in crate::tasks) fn engine(&self) -> &Rc<Engine> {
        &self.0.engine
    }

    /// Opens a file or a directory.
    pub async fn open(&self, who: &Credentials, path: &[u8], how: Open) -> Result<OpenFile, Errno> {
        self.0.open(who, path, how).await
    }

    /// The attributes and size of a file; of a symbolic link itself unless `follow`.
    pub async fn stat(&self, who: &Credentials, path: &[u8], follow: bool) -> Result<Stat, Errno> {
        self.0.stat(who, path, follow, None).await
    }

    /// Changes the mode, owner or times of a file; of a symbolic link itself unless `follow`.
    pub async fn set_attrs(
        &self,
        who: &Credentials,
        path: &[u8],
        follow: bool,
        set: SetAttrs,
    ) -> Result<(), Errno> {
        self.0.set_attrs(who, Subject::Path { path, follow }, set).await
    }

    /// Gets, lists, sets or removes extended attributes of what `path` leads to.
    pub async fn xattrs(
        &self,
        who: &Credentials,
        path: &[u8],
        request: Request<'_>,
    ) -> Result<Vec<u8>, Errno> {
        self.0.xattrs(who, Subject::Path { path, follow: true }, request).await
    }

    /// Makes a file of any kind.
    pub async fn make(&self, who: &Credentials, path: &[u8], node: Node<'_>) -> Result<(), Errno> {
        self.0.make((who, who.owner()), path.into(), node).await.map(drop)
    }

    /// Makes a directory.
    pub async fn mkdir(&self, who: &Credentials, path: &[u8], mode: u16) -> Result<(), Errno> {
        self.make(who, path, Node::new(Kind::Dir, mode)).await
    }

    /// Removes an empty directory.
    pub async fn rmdir(&self, who: &Credentials, path: &[u8]) -> Result<(), Errno> {
        self.0.remove(who, path.into(), true).await
    }

    /// Removes a name of anything but a directory.
    pub async fn unlink(&self, who: &Credentials, path: &[u8]) -> Result<(), Errno> {
        self.0.remove(who, path.into(), false).await
    }

    /// Moves a name, replacing whatever has the new one.
    pub async fn rename(&self, who: &Credentials, from: &[u8], to: &[u8]) -> Result<(), Errno> {
        self.rename_with(who, from, to, Rename::default()).await
    }

    /// Moves a name, or swaps two.
    pub async fn rename_with(
        &self,
        who: &Credentials,
        from: &[u8],
        to: &[u8],
        how: Rename,
    ) -> Result<(), Errno> {
        self.0.rename((who, who.owner()), [from.into(), to.into()], how).await
    }

    /// Gives a file another name.
    pub async fn link(&self, who: &Credentials, existing: &[u8], new: &[u8]) -> Result<(), Errno> {
        self.0
            .link(who, Subject::Path { path: existing, follow: false }, new.into())
            .await
            .map(drop)
    }

    /// Makes a symbolic link to `target` at `path`.
    pub async fn symlink(
        &self,
        who: &Credentials,
        target: &[u8],
        path: &[u8],
    ) -> Result<(), Errno> {
        self.make(who, path, Node { text: target, ..Node::new(Kind::Symlink, 0) }).await
    }

    /// The target of a symbolic link.
    pub async fn read_link(&self, who: &Credentials, path: &[u8]) -> Result<Vec<u8>, Errno> {
        self.0.read_link(who, Subject::Path { path, follow: false }).await
    }

    /// Starts a query in the drive, over a file or a tree. `job` is an encoded
    /// [`Job`](protocol::query::Job).
    pub async fn query(&self, who: &Credentials, path: &[u8], job: &[u8]) -> Result<Query, Errno> {
        let top = self.open(who, path, Open { read: true, ..Open::default() }).await?;
        Query::start(self.engine().clone(), top.stat(), who, job).await
    }

    /// Makes everything durable.
    pub async fn sync(&self) -> Result<(), Errno> {
        queued::drain_all(self.engine()).await?;
        let replicated = cluster::sync(self.engine(), None);
        journal::commit(self.engine(), false).await?;
        match replicated {
            Some(replicated) => replicated.await,
            None => Ok(()),
        }
    }

    /// Fetches what programs have stored into mappings of the mount's files.
    pub(crate) async fn write_back(&self) {
        self.engine().stores().kernel.drop_dirty_pages();
        await_kernel(self.engine(), Role::Client).await;
    }

    /// As `statfs`.
    pub fn capacity(&self) -> Capacity {
        // An inode, a short name and a small block map, in pages that are two thirds full.
        const FILES_IN_PAGE: u64 = 16;
        let stores = self.engine().stores();
        let (total_bytes, pages) = (capacity(&stores.layout), metadata_capacity(&stores.layout));
        Capacity {
            total_bytes,
            free_bytes: total_bytes.saturating_sub(stores.space.used()),
            total_files: pages * FILES_IN_PAGE,
            free_files: pages.saturating_sub(stores.space.tree().pages) * FILES_IN_PAGE,
        }
    }

    /// Moves everything out of memory and the rings, into the main area and the drive's tree.
    pub async fn checkpoint(&self) -> Result<(), Errno> {
        queued::drain_all(self.engine()).await?;
        background::reap(self.engine()).await?;
        settle::settle_or_fail(self.engine()).await
    }

    /// Checkpoints, and then collects every section whose garbage is worth it.
    pub async fn collect(&self) -> Result<(), Errno> {
        if self.engine().stores().config.read_only {
            return Err(Errno::ROFS);
        }
        self.checkpoint().await?;
        gc::collect_all(self.engine()).await
    }

    /// Verifies a few MiB of the media from the key `from` on, which is empty at first.
    pub async fn scrub(&self, from: &[u8]) -> Result<protocol::scrub::Scrubbed, Errno> {
        scrub(self.engine(), from).await
    }

    /// Refuses further changes, checkpoints, and marks the device as cleanly stopped.
    pub async fn stop(&self) -> Result<(), Errno> {
        stop::stop(self.engine()).await
    }

    /// Space, and the work done since the start.
    pub fn status(&self) -> status::Storage {
        let Capacity { total_bytes, free_bytes, .. } = self.capacity();
        let (engine, stores) = (self.engine(), self.engine().stores());
        let pages = metadata_capacity(&stores.layout);
        let through_host = engine.host_mover.as_ref().map_or(0, HostMover::link_bytes);
        status::Storage {
            space: status::Space {
                total_bytes,
                free_bytes,
                metadata_total_bytes: pages * BLOCK_BYTES,
                metadata_free_bytes: pages.saturating_sub(stores.space.tree().pages) * BLOCK_BYTES,
                streamed_bytes: stores.stream.bytes(),
            },
            staging: stores.ledger.status(Ring::Staging),
            journal: stores.ledger.status(Ring::Journal),
            checkpoint: stores.counters.checkpoint,
            gc: status::Gc {
                link_bytes: engine.drive.gc_bytes() + through_host,
                ..stores.counters.gc
            },
            sharing: stores.coherence.status(),
            queries: status::Queries {
                pinned_bytes: stores.space.kept(),
                lost_versions: stores.versions.lost(),
                ..stores.query_slots.counts()
            },
            stalls: stores.counters.stalls,
            read_faults: engine.readers.faults() + engine.drive.read_faults(),
            cached_metadata_bytes: stores.metadata.bytes() as u64,
            failure: match &stores.health {
                Health::Failed(cause) => Some(cause.clone()),
                _ => None,
            },
        }
    }
}

/// Has the drive verify a part of its media, between checkpoints and collections. The first step
/// empties the rings, so that the tree holds all that was written before it.
async fn scrub(engine: &Engine, from: &[u8]) -> Result<Scrubbed, Errno> {
    if from.is_empty() && queued::drain_all(engine).await.is_ok() {
        // If the file system has failed, its tree is all the more worth checking.
        let _ = settle::settle_or_fail(engine).await;
    }
    let step = async {
        engine.drive.call(&protocol::command::Request::Scrub(from.into())).await.map_err(unreadable)
    };
    // Only a commit frees what the tree refers to, and a halted file system makes none.
    let halted = engine.stores().is_halted();
    let mut step: Scrubbed = if halted { step.await } else { update::in_turn(engine, step).await }?;
    if let (None, Health::Failed(cause)) = (&step.next, &engine.stores().health) {
        step.damage.push(Damage::Failed(cause.clone()));
    }
    Ok(step)
}
