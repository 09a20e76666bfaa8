//! The file system, as front ends see it.

use std::rc::Rc;

use bdev::Bdev;
use format::transaction::Ring;
use format::xattrs::Request;
use format::{BLOCK_BYTES, Capacity, Kind, Node, Open, Rename, SetAttrs, Stat, Time};
use pmem::LogStore;
use protocol::status;
use reactor::Handle;
use rustix::io::Errno;

use crate::engine::Engine;
use crate::log::journal;
use crate::mirror::{self, Caller, Mount};
use crate::namespace::{attrs, create, orphans, path, remove, rename, xattrs};
use crate::reclaim::offload::HostMover;
use crate::reclaim::{self, gc};
use crate::sharing::publish;
use crate::space::admission;
use crate::start::start;
use crate::state::{Health, State, Step};
use crate::stop::stop;
use crate::{Client, Config, Credentials, OpenFile, Port, StartError, replica};

/// A running file system. Paths start at its root, and errors are those of Linux's system calls.
///
/// A future of this type or of [`OpenFile`] must be polled to its end, unless the reactor is
/// dropped with it.
#[derive(Clone)]
pub struct FileSystem(pub(crate) Rc<Engine>);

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

    /// Takes on the kernel.
    pub(crate) fn mount(&self) -> Result<Mount, Errno> {
        Mount::attach(self.0.clone())
    }

    /// Runs a change, which is given its time.
    async fn change<T>(
        &self,
        mut change: impl FnMut(&mut State, Time) -> Step<T>,
    ) -> Result<T, Errno> {
        mirror::change(&self.0, Caller::Client, |state| change(state, self.0.now())).await
    }

    /// Continues a command whose client has died, and lets it make no further change. One that had
    /// waited for room could otherwise land on top of what a later process has read or written.
    #[cold]
    pub(crate) fn for_the_dead<T>(&self, resume: impl FnOnce() -> T) -> T {
        self.0.state().caller_has_died = true;
        let outcome = resume();
        self.0.state().caller_has_died = false;
        outcome
    }

    /// Opens a file or a directory.
    pub async fn open(&self, who: &Credentials, path: &[u8], how: Open) -> Result<OpenFile, Errno> {
        let engine = &self.0;
        if how.truncate
            && engine.state().mirror.is_mounted()
            && let Ok(old) = engine.run(|state| path::resolve(state, who, path, true)).await
        {
            mirror::write_back(engine, Caller::Client, old.ino, 0..u64::MAX).await;
        }
        let open = |state: &mut State, now| create::open(state, who, path, how, now);
        let target = match how.create || how.truncate {
            true => self.change(open).await?,
            false => engine.run(|state| open(state, Time::default())).await?,
        };
        Ok(OpenFile::new(engine.clone(), target, how, who.is_root(), Caller::Client))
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
        self.change(|state, now| {
            let ino = path::resolve(state, who, path, follow)?.ino;
            attrs::set(state, who, ino, set, now)
        })
        .await
    }

    /// Gets, lists, sets or removes extended attributes of what `path` leads to.
    pub async fn xattrs(
        &self,
        who: &Credentials,
        path: &[u8],
        request: Request<'_>,
    ) -> Result<Vec<u8>, Errno> {
        self.change(|state, now| {
            let ino = path::resolve(state, who, path, true)?.ino;
            xattrs::serve(state, who, ino, request, now)
        })
        .await
    }

    /// Makes a file of any kind.
    pub async fn make(&self, who: &Credentials, path: &[u8], node: Node<'_>) -> Result<(), Errno> {
        let by = (who, who.owner());
        self.change(|state, now| create::node(state, by, path.into(), node, now).map(drop)).await
    }

    /// Makes a directory.
    pub async fn mkdir(&self, who: &Credentials, path: &[u8], mode: u16) -> Result<(), Errno> {
        self.make(who, path, Node::new(Kind::Dir, mode)).await
    }

    /// Removes an empty directory.
    pub async fn rmdir(&self, who: &Credentials, path: &[u8]) -> Result<(), Errno> {
        self.change(|state, now| remove::rmdir(state, who, path.into(), now)).await
    }

    /// Removes a name of anything but a directory.
    pub async fn unlink(&self, who: &Credentials, path: &[u8]) -> Result<(), Errno> {
        self.change(|state, now| remove::unlink(state, who, path.into(), now)).await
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
        // What anybody has written so far must be as safe as the rename is.
        publish::drain_all(&self.0).await?;
        let (by, names) = ((who, who.owner()), [from.into(), to.into()]);
        self.change(|state, now| rename::rename(state, by, names, how, now)).await
    }

    /// Gives a file another name.
    pub async fn link(&self, who: &Credentials, existing: &[u8], new: &[u8]) -> Result<(), Errno> {
        self.change(|state, now| {
            let ino = path::resolve(state, who, existing, false)?.ino;
            create::link(state, who, ino, new.into(), now)
        })
        .await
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
        self.0
            .run(|state| {
                let ino = path::resolve(state, who, path, false)?.ino;
                path::read_link(state, ino)
            })
            .await
    }

    /// Starts a query in the drive, over a file or a tree. `job` is an encoded
    /// [`Job`](protocol::query::Job).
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
        let replicated = replica::sync(&self.0, None);
        journal::commit(&self.0, false).await?;
        match replicated {
            Some(replicated) => replicated.await,
            None => Ok(()),
        }
    }

    /// Fetches what programs have stored into mappings of the mount's files.
    pub(crate) async fn write_back(&self) {
        mirror::write_all_back(&self.0).await;
    }

    /// As `statfs`.
    pub fn capacity(&self) -> Capacity {
        // An inode, a short name and a small block map, in pages that are two thirds full.
        const FILES_IN_PAGE: u64 = 16;
        let state = self.0.state();
        let (total_bytes, pages) =
            (admission::capacity(&state.layout), admission::metadata_capacity(&state.layout));
        Capacity {
            total_bytes,
            free_bytes: total_bytes.saturating_sub(state.space.used),
            total_files: pages * FILES_IN_PAGE,
            free_files: pages.saturating_sub(state.space.tree.pages) * FILES_IN_PAGE,
        }
    }

    /// Moves everything out of memory and the rings, into the main area and the drive's tree.
    pub async fn checkpoint(&self) -> Result<(), Errno> {
        publish::drain_all(&self.0).await?;
        orphans::reap(&self.0).await?;
        reclaim::settle_or_fail(&self.0).await
    }

    /// Checkpoints, and then collects every section whose garbage is worth it.
    pub async fn collect(&self) -> Result<(), Errno> {
        if self.0.state().config.read_only {
            return Err(Errno::ROFS);
        }
        self.checkpoint().await?;
        gc::collect_all(&self.0).await
    }

    /// Verifies a few MiB of the media from the key `from` on, which is empty at first.
    pub async fn scrub(&self, from: &[u8]) -> Result<protocol::scrub::Scrubbed, Errno> {
        crate::scrub::step(&self.0, from).await
    }

    /// Refuses further changes, checkpoints, and marks the device as cleanly stopped.
    pub async fn stop(&self) -> Result<(), Errno> {
        stop(&self.0).await
    }

    /// Space, and the work done since the start.
    pub fn status(&self) -> status::Storage {
        let Capacity { total_bytes, free_bytes, .. } = self.capacity();
        let (engine, state) = (&self.0, self.0.state());
        let pages = admission::metadata_capacity(&state.layout);
        let through_host = engine.host_mover.as_ref().map_or(0, HostMover::link_bytes);
        status::Storage {
            space: status::Space {
                total_bytes,
                free_bytes,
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
            read_faults: engine.readers.faults() + engine.drive.read_faults(),
            cached_metadata_bytes: state.cache.bytes() as u64,
            failure: match &state.health {
                Health::Failed(cause) => Some(cause.clone()),
                _ => None,
            },
        }
    }
}
