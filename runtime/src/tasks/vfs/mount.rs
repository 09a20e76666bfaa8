//! Keeping the kernel's caches right: which inodes it knows, which attributes and pages it may rely
//! on, and the notices that take those back. The kernel checks permissions itself.

use std::cell::Cell;

use format::{Ino, Kind, SetAttrs, Stat};
use protocol::queue::Notice;
use rustix::io::Errno;

use super::file::OpenFile;
use super::interface::Vfs;
use crate::ops::permission::{Credentials, without_privileges};
use crate::tasks::engine::stores::Stores;

/// The one mount of a file system. It ends with [`detach`](Self::detach).
pub struct KernelMount {
    vfs: Vfs,
    /// The notices in the batch that is with the mount.
    handed_out: Cell<u64>,
    detached: Cell<bool>,
}

impl KernelMount {
    pub(super) fn attach(vfs: Vfs) -> Result<KernelMount, Errno> {
        vfs.engine.stores().kernel.attach()?;
        Ok(KernelMount { vfs, handed_out: Cell::new(0), detached: Cell::new(false) })
    }

    /// The file system with the kernel as its caller.
    pub fn vfs(&self) -> &Vfs {
        &self.vfs
    }

    /// Lets go of whoever waits for a notice. Files that only the kernel kept in being are deleted
    /// by the stop that follows.
    pub fn detach(&self) {
        if !self.detached.replace(true) {
            self.vfs.engine.stores().kernel.detach();
        }
    }

    /// Asks the kernel for its dirty pages, and then the mount to leave.
    pub fn dismiss(&self) {
        self.vfs.engine.stores().kernel.dismiss();
    }

    /// Takes the last batch of notices as passed on, and waits for the next.
    pub async fn notices(&self) -> Result<Vec<Notice>, Errno> {
        let news = self.vfs.engine.stores().kernel.news();
        if !self.detached.get() {
            self.vfs.engine.stores().kernel.mark_passed_on(self.handed_out.take());
        }
        news.until(|| self.detached.get() || self.vfs.engine.stores().kernel.has_notices()).await;
        let batch = self.vfs.engine.stores().kernel.take_notices();
        self.handed_out.update(|count| count + batch.len() as u64);
        if self.detached.get() { Err(Errno::NOTCONN) } else { Ok(batch) }
    }

    /// Brings an inode's size up to date with the writes that are queued for it.
    pub async fn with_queued(&self, stat: Stat) -> Result<Stat, Errno> {
        if self.vfs.engine.stores().coherence.writer(stat.ino).is_none() {
            return Ok(stat);
        }
        let file = self.vfs.open_briefly(stat.ino, false).await?;
        file.catch_up().await.map(|()| file.stat())
    }

    /// Looks up a file that a client has open.
    pub async fn lookup_open(&self, file: &OpenFile) -> Result<Stat, Errno> {
        file.leasable(file.is_writable())?;
        let stat = self.vfs.change(|files, cx| {
            files.metadata.inode(file.ino(), cx.lease())?;
            Ok(cx.introduce(files, file.ino()))
        });
        self.with_queued(stat.await?).await
    }

    pub fn forget(&self, ino: Ino, count: u64) {
        if self.vfs.engine.stores().kernel.forget(ino, count) {
            self.vfs.engine.at_once(|files, cx| cx.release(files, ino));
        }
        self.vfs.engine.nudge();
    }

    /// Also says whether the kernel may rely on the answer until it gets a notice.
    pub async fn stat(&self, ino: Ino) -> Result<(Stat, bool), Errno> {
        let file = self.vfs.open_briefly(ino, false).await?;
        file.catch_up().await?;
        let Stores { metadata, kernel, coherence, .. } = &mut *self.vfs.engine.stores();
        let inode = metadata.held(ino);
        // The kernel does not expect its own writes to take set-id bits off.
        let privileged = inode.attrs.kind == Kind::File
            && without_privileges(inode.attrs.mode) != inode.attrs.mode;
        let trusted = !privileged && coherence.writer(ino).is_none();
        if trusted {
            kernel.trust_attrs(ino);
        }
        Ok((inode.stat(ino), trusted))
    }

    pub async fn set_attrs(
        &self,
        ino: Ino,
        len: Option<u64>,
        set: SetAttrs,
        by_path: bool,
    ) -> Result<Stat, Errno> {
        // The truncation of an `open` comes by path too. It is the start of a rewrite, and queries
        // are to see the old version until that descriptor is closed.
        let ends_version = by_path && !self.vfs.engine.stores().kernel.has_writer(ino);
        let file = self.vfs.open_briefly(ino, len.is_some()).await?;
        if let Some(len) = len {
            file.set_len(len).await?;
        }
        file.set_attrs(&Credentials::ROOT, set).await?;
        if ends_version {
            file.flush().await?;
        }
        file.catch_up().await.map(|()| file.stat())
    }

    /// Lets the kernel cache a file's pages. Clients can then neither queue writes to it nor cache it.
    pub async fn cache(&self, file: &OpenFile) -> Result<(), Errno> {
        self.vfs.change(|files, cx| cx.allow_kernel_pages(files, file.ino())).await
    }
}
