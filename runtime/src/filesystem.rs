//! The file system, as front ends see it.

use std::rc::Rc;

use bdev::{Bdev, Handle};
use format::transaction::Ring;
use format::{BLOCK_BYTES, Kind, Open, SetAttrs, Stat, status};
use pmem::LogStore;
use rustix::io::Errno;

use crate::engine::Engine;
use crate::log::journal;
use crate::namespace::{attrs, create, orphans, path, remove, rename};
use crate::reclaim::offload::HostMover;
use crate::reclaim::{self, gc};
use crate::sharing::publish;
use crate::space::admission;
use crate::start::start;
use crate::state::Health;
use crate::stop::stop;
use crate::{Client, Config, Credentials, OpenFile, Port, StartError};

/// A running file system. Paths start at its root, and errors are those of Linux's system calls.
///
/// A future of this type or of [`OpenFile`] must be polled to its end, unless the reactor is
/// dropped with it.
#[derive(Clone)]
pub struct FileSystem(Rc<Engine>);

impl FileSystem {
    /// Opens the file system on `drive`, recovers it, and starts its background work on `reactor`.
    /// `nonce` must be random, and no client may learn it.
    pub async fn start(
        reactor: Handle,
        drive: Rc<dyn Bdev>,
        config: Config,
        nonce: u64,
    ) -> Result<FileSystem, StartError> {
        start(reactor, drive, config, nonce, None).await.map(FileSystem)
    }

    /// As [`start`](Self::start), with persistent logs: every change is then durable on return.
    pub async fn start_with_logs(
        reactor: Handle,
        drive: Rc<dyn Bdev>,
        config: Config,
        nonce: u64,
        logs: Rc<dyn LogStore>,
    ) -> Result<FileSystem, StartError> {
        start(reactor, drive, config, nonce, Some(logs)).await.map(FileSystem)
    }

    /// Takes on a client that caches and queues. Its board is all zeros, and its log is empty.
    pub fn attach(&self, port: Rc<dyn Port>) -> Client {
        Client::attach(self.0.clone(), port)
    }

    /// Opens a file or a directory.
    pub async fn open(&self, who: &Credentials, path: &[u8], how: Open) -> Result<OpenFile, Errno> {
        let target = self.0.run(|state| create::open(state, who, path, how, self.0.now())).await?;
        Ok(OpenFile::new(self.0.clone(), target, how, who))
    }

    /// The attributes and size of a file; of a symbolic link itself unless `follow`.
    pub async fn stat(&self, who: &Credentials, path: &[u8], follow: bool) -> Result<Stat, Errno> {
        attrs::stat(&self.0, who, path, follow).await
    }

    /// Changes the mode, owner or times of a file; of a symbolic link itself unless `follow`.
    pub async fn set_attrs(
        &self,
        who: &Credentials,
        path: &[u8],
        follow: bool,
        set: SetAttrs,
    ) -> Result<(), Errno> {
        self.0
            .run(|state| {
                let ino = path::resolve(state, who, path, follow)?.ino;
                attrs::set(state, who, ino, set, self.0.now())
            })
            .await
    }

    /// Makes a directory.
    pub async fn mkdir(&self, who: &Credentials, path: &[u8], mode: u16) -> Result<(), Errno> {
        self.0.run(|state| create::mkdir(state, who, path, mode, self.0.now())).await
    }

    /// Removes an empty directory.
    pub async fn rmdir(&self, who: &Credentials, path: &[u8]) -> Result<(), Errno> {
        self.0.run(|state| remove::rmdir(state, who, path, self.0.now())).await
    }

    /// Removes a name of anything but a directory.
    pub async fn unlink(&self, who: &Credentials, path: &[u8]) -> Result<(), Errno> {
        self.0.run(|state| remove::unlink(state, who, path, self.0.now())).await
    }

    /// Moves a name, replacing whatever has the new one.
    pub async fn rename(&self, who: &Credentials, from: &[u8], to: &[u8]) -> Result<(), Errno> {
        // What anybody has written so far must be as safe as the rename is.
        publish::drain_all(&self.0).await?;
        self.0.run(|state| rename::rename(state, who, from, to, self.0.now())).await
    }

    /// Gives a file another name.
    pub async fn link(&self, who: &Credentials, existing: &[u8], new: &[u8]) -> Result<(), Errno> {
        self.0.run(|state| create::link(state, who, existing, new, self.0.now())).await
    }

    /// Makes a symbolic link to `target` at `path`.
    pub async fn symlink(
        &self,
        who: &Credentials,
        target: &[u8],
        path: &[u8],
    ) -> Result<(), Errno> {
        self.0.run(|state| create::symlink(state, who, target, path, self.0.now())).await
    }

    /// The target of a symbolic link.
    pub async fn read_link(&self, who: &Credentials, path: &[u8]) -> Result<Vec<u8>, Errno> {
        self.0
            .run(|state| match path::resolve(state, who, path, false)? {
                link if link.kind == Kind::Symlink => {
                    Ok(path::link_target(state, link.ino)?.to_vec())
                }
                _ => Err(Errno::INVAL.into()),
            })
            .await
    }

    /// Starts a query in the drive, over a file or a tree. `job` is an encoded
    /// [`Job`](format::query::Job).
    pub async fn query(
        &self,
        who: &Credentials,
        path: &[u8],
        job: &[u8],
    ) -> Result<crate::Query, Errno> {
        let top = self.open(who, path, Open { read: true, ..Open::default() }).await?;
        crate::Query::start(self.0.clone(), top, who, job).await
    }

    /// Makes everything durable.
    pub async fn sync(&self) -> Result<(), Errno> {
        publish::drain_all(&self.0).await?;
        journal::commit(&self.0, false).await
    }

    /// Moves everything out of memory and the rings, into the main area and the drive's tree.
    pub async fn checkpoint(&self) -> Result<(), Errno> {
        publish::drain_all(&self.0).await?;
        orphans::reap(&self.0).await?;
        reclaim::settle(&self.0).await
    }

    /// Checkpoints, and then collects every section whose garbage is worth it.
    pub async fn collect(&self) -> Result<(), Errno> {
        self.checkpoint().await?;
        gc::collect_all(&self.0).await
    }

    /// Refuses further changes, checkpoints, and marks the device as cleanly stopped.
    pub async fn stop(&self) -> Result<(), Errno> {
        stop(&self.0).await
    }

    /// Space, and the work done since the start.
    pub fn status(&self) -> status::Storage {
        let (engine, state) = (&self.0, self.0.state());
        let total_bytes = admission::capacity(&state.layout);
        let pages = admission::metadata_capacity(&state.layout);
        let through_host = engine.host_mover.as_ref().map_or(0, HostMover::link_bytes);
        status::Storage {
            space: status::Space {
                total_bytes,
                free_bytes: total_bytes.saturating_sub(state.space.used),
                metadata_total_bytes: pages * BLOCK_BYTES,
                metadata_free_bytes: pages.saturating_sub(state.space.tree.pages) * BLOCK_BYTES,
                streamed_bytes: state.stream.bytes,
            },
            staging: state.ledger.status(Ring::Staging),
            journal: state.ledger.status(Ring::Journal),
            checkpoint: state.counters.checkpoint,
            gc: status::Gc {
                link_bytes: engine.drive.gc_bytes() + through_host,
                ..state.counters.gc
            },
            sharing: state.sharing.status(),
            queries: crate::query::status(&state),
            stalls: state.counters.stalls,
            cached_metadata_bytes: state.cache.bytes() as u64,
            failure: match &state.health {
                Health::Failed(cause) => Some(cause.clone()),
                _ => None,
            },
        }
    }
}
