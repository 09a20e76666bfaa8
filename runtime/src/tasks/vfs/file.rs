//! An open file or directory.

use std::ops::Range;

use bdev::{BufMut, GRACE};
use format::xattrs::Request;
use format::{BLOCK, DirEntry, Ino, Kind, MAX_FILE_SIZE, Open, SetAttrs, Stat, Target};
use protocol::queue::Purpose;
use rustix::io::Errno;

use super::interface::Vfs;
use crate::config::MAX_IO;
use crate::ops::context::{Context, Role};
use crate::ops::files::Files;
use crate::ops::namespace::create;
use crate::ops::namespace::path::{self, Subject};
use crate::ops::outcome::Origin;
use crate::ops::permission::Credentials;
use crate::ops::write;
use crate::tasks::contents::{self, Writer};
use crate::tasks::retry::patiently;
use crate::tasks::run::write_back;
use crate::tasks::{cluster, list, pace, queued, read, staging};

/// Keeps its file in being, with or without a name, until it is dropped.
pub struct OpenFile {
    vfs: Vfs,
    ino: Ino,
    kind: Kind,
    readable: bool,
    writable: bool,
    by_root: bool,
    /// It stands for a descriptor of the kernel's, which tells of each close by a flush. Its own end
    /// comes at some later time, when the next writer may be half-way through.
    stands_in: bool,
    /// It takes the dirty pages of the kernel.
    writes_back: bool,
}

const WHOLE: Range<u64> = 0..u64::MAX;

fn require(condition: bool, errno: Errno) -> Result<(), Errno> {
    if condition { Ok(()) } else { Err(errno) }
}

fn range(offset: u64, len: usize) -> Range<u64> {
    offset..offset.saturating_add(len as u64)
}

impl Vfs {
    /// Opens, and perhaps creates or truncates, the file or directory at `path`.
    pub async fn open(&self, who: &Credentials, path: &[u8], how: Open) -> Result<OpenFile, Errno> {
        if how.truncate
            && self.engine.stores().kernel.is_mounted()
            && let Ok(old) =
                self.query(|files, cx| path::resolve(files, cx, who, path, true, None)).await
        {
            write_back(&self.engine, self.role, old, WHOLE).await;
        }
        let open =
            |files: &mut Files<'_>, cx: &mut Context<'_>| create::open(files, cx, who, path, how);
        let target = match how.create || how.truncate {
            true => self.change(open).await?,
            false => self.query(open).await?,
        };
        Ok(OpenFile::new(self.clone(), target, how, who.is_root()))
    }

    /// Opens an inode of any kind, with permissions already checked.
    pub async fn open_inode(&self, ino: Ino, purpose: Purpose) -> Result<OpenFile, Errno> {
        let (how, by_root) = match purpose {
            Purpose::Program { read, write, by_root } => {
                (Open { read, write, ..Open::default() }, by_root)
            }
            Purpose::WriteBack => (Open { write: true, ..Open::default() }, true),
        };
        let target = self.change(|files, cx| create::open_inode(files, cx, ino, how.write)).await?;
        let mut file = OpenFile::new(self.clone(), target, how, by_root);
        file.writes_back = purpose == Purpose::WriteBack;
        Ok(file)
    }

    /// Opens an inode for the length of one request.
    pub async fn open_briefly(&self, ino: Ino, write: bool) -> Result<OpenFile, Errno> {
        self.open_inode(ino, Purpose::Program { read: true, write, by_root: true }).await
    }

    /// This caller's descriptor of the file that another has open, with the same access.
    pub fn adopt(&self, original: &OpenFile) -> OpenFile {
        self.engine.stores().metadata.held(original.ino).open();
        let target = Target { ino: original.ino, kind: original.kind };
        let how = Open { read: original.readable, write: original.writable, ..Open::default() };
        let mut file = OpenFile::new(self.clone(), target, how, original.by_root);
        file.stands_in = original.stands_in;
        file
    }
}

impl OpenFile {
    /// The descriptor has been counted in the inode.
    fn new(vfs: Vfs, Target { ino, kind }: Target, how: Open, by_root: bool) -> OpenFile {
        let stands_in = vfs.role == Role::Kernel;
        if stands_in {
            vfs.engine.stores().kernel.open(ino, how.write);
        }
        OpenFile {
            vfs,
            ino,
            kind,
            readable: how.read,
            writable: how.write,
            by_root,
            stands_in,
            writes_back: false,
        }
    }

    /// The file's inode number.
    pub fn ino(&self) -> Ino {
        self.ino
    }

    pub(crate) fn kind(&self) -> Kind {
        self.kind
    }

    pub(crate) fn is_readable(&self) -> bool {
        self.readable
    }

    pub(crate) fn is_writable(&self) -> bool {
        self.writable
    }

    /// The inode, if this descriptor entitles to such a lease on it.
    pub(crate) fn leasable(&self, exclusive: bool) -> Result<Ino, Errno> {
        require(if exclusive { self.writable } else { self.readable }, Errno::BADF)?;
        require(self.kind == Kind::File, Errno::ISDIR).map(|()| self.ino)
    }

    fn writer(&self) -> Writer<'_> {
        Writer { ino: self.ino, by_root: self.by_root, caller: self.vfs.caller() }
    }

    async fn write_back(&self, bytes: Range<u64>) {
        write_back(&self.vfs.engine, self.vfs.role, self.ino, bytes).await;
    }

    /// Applies the writes that the holder of the file's exclusive lease has queued so far, on
    /// whichever node.
    pub async fn catch_up(&self) -> Result<(), Errno> {
        queued::catch_up(&self.vfs.engine, self.ino).await?;
        cluster::catch_up(&self.vfs.engine, self.vfs.role, self.ino).await
    }

    /// Makes what has been written so far the version that queries see, if this descriptor can write.
    fn seal(&self) {
        if self.writable {
            self.vfs.engine.at_once(|files, cx| cx.seal(files, self.ino));
        }
    }

    pub(crate) fn begin_close(&self) {
        if !self.stands_in {
            self.seal();
        }
    }

    /// Does all that a close does, but leaves the file open: a program has closed one duplicate.
    pub async fn flush(&self) -> Result<(), Errno> {
        self.seal();
        queued::catch_up(&self.vfs.engine, self.ino).await
    }

    /// Reads up to [`MAX_IO`] bytes, and gives back the part of `into` that it filled. The device
    /// may transfer straight into that, so it must be registered or come from the device.
    pub async fn read(&self, offset: u64, into: BufMut) -> Result<BufMut, Errno> {
        self.catch_up().await?;
        self.read_applied(offset, into).await
    }

    /// As [`read`](Self::read), but without the writes that are still queued. It is for the client
    /// that queued them, which lays them over the result itself.
    pub async fn read_applied(&self, offset: u64, into: BufMut) -> Result<BufMut, Errno> {
        require(self.readable, Errno::BADF)?;
        require(self.kind != Kind::Dir, Errno::ISDIR)?;
        require(into.len() <= MAX_IO, Errno::INVAL)?;
        self.write_back(range(offset, into.len())).await;
        self.vfs.engine.stores().coherence.count_read();
        read::read(&self.vfs.engine, &self.vfs.plans, self.vfs.role, self.ino, offset, into).await
    }

    /// Writes all of up to [`MAX_IO`] bytes or none, at `offset` or else at the end. Gives the
    /// offset after them. Each byte of `data` is read once.
    pub async fn write(&self, offset: Option<u64>, data: &[u8]) -> Result<u64, Errno> {
        require(self.writable, Errno::BADF)?;
        require(data.len() <= MAX_IO, Errno::INVAL)?;
        if let Some(offset) = offset.filter(|_| self.writes_back) {
            // The kernel drops a page that it cannot write back.
            let write =
                async || contents::write_pages(&self.vfs.engine, self.writer(), offset, data).await;
            return Box::pin(patiently(&self.vfs.engine, GRACE, write)).await;
        }
        self.write_back(range(offset.unwrap_or_else(|| self.stat().size.len), data.len())).await;
        let end = Writer { by_root: self.by_root || data.is_empty(), ..self.writer() }
            .change(&self.vfs.engine, |files, cx| {
                let end = write::write(files, cx, self.ino, offset, data, Origin::Call)?;
                cx.count_blocking_write();
                Ok(end)
            })
            .await?;
        pace::after_writing(&self.vfs.engine, data.len().div_ceil(BLOCK) as u64).await;
        Ok(end)
    }

    /// Cuts the file off, or extends it with a hole.
    pub async fn set_len(&self, len: u64) -> Result<(), Errno> {
        require(self.writable, Errno::INVAL)?;
        self.write_back(len.min(self.stat().size.len)..u64::MAX).await;
        contents::set_len(&self.vfs.engine, self.writer(), len, self.vfs.engine.now()).await
    }

    /// Checks the arguments of `fallocate`, and readies those bytes for a change.
    async fn extent(&self, offset: u64, len: u64) -> Result<Range<u64>, Errno> {
        require(len > 0 && offset.max(len) <= MAX_FILE_SIZE, Errno::INVAL)?;
        require(self.writable, Errno::BADF)?;
        require(offset + len <= MAX_FILE_SIZE, Errno::FBIG)?;
        self.write_back(offset..offset + len).await;
        Ok(offset..offset + len)
    }

    /// Fills the holes among `len` bytes, so that no write to them lacks space.
    pub async fn allocate(&self, offset: u64, len: u64, keep_size: bool) -> Result<(), Errno> {
        contents::allocate(
            &self.vfs.engine,
            self.writer(),
            self.extent(offset, len).await?,
            keep_size,
        )
        .await
    }

    /// Makes a hole, and leaves the length as it is.
    pub async fn punch(&self, offset: u64, len: u64) -> Result<(), Errno> {
        contents::punch(&self.vfs.engine, self.writer(), self.extent(offset, len).await?).await
    }

    /// The start of the next hole, or of the next data, from `offset` on.
    pub async fn seek(&self, offset: u64, hole: bool) -> Result<u64, Errno> {
        require(self.kind == Kind::File, Errno::INVAL)?;
        self.write_back(offset..u64::MAX).await;
        self.catch_up().await?;
        contents::seek(&self.vfs.engine, self.vfs.role, self.ino, offset, hole).await
    }

    /// Makes the file's contents durable, and every change to the namespace so far.
    pub async fn sync(&self) -> Result<(), Errno> {
        self.write_back(WHOLE).await;
        self.seal();
        self.catch_up().await?;
        let replicated = cluster::sync(&self.vfs.engine, Some(self.ino));
        // With persistent logs, every change was durable when it was made.
        let logged = self.vfs.engine.stores().redo.is_some();
        if !logged {
            staging::sync(&self.vfs.engine, self.ino).await?;
        }
        if let Some(replicated) = replicated {
            replicated.await?;
        }
        let mut stores = self.vfs.engine.stores();
        let failed =
            stores.metadata.held(self.ino).has_lost_write() || (logged && stores.is_halted());
        require(!failed, Errno::IO)
    }

    /// Changes the mode, owner or times.
    pub async fn set_attrs(&self, who: &Credentials, set: SetAttrs) -> Result<(), Errno> {
        self.vfs.set_attrs(who, Subject::Open(self.ino), set).await
    }

    /// Gets, lists, sets or removes extended attributes.
    pub async fn xattrs(&self, who: &Credentials, request: Request<'_>) -> Result<Vec<u8>, Errno> {
        self.vfs.xattrs(who, Subject::Open(self.ino), request).await
    }

    /// The attributes and size. They include queued writes only after [`catch_up`](Self::catch_up).
    pub fn stat(&self) -> Stat {
        self.vfs.engine.stores().metadata.held(self.ino).stat(self.ino)
    }

    /// Up to `limit` entries whose names sort after `after`, in order, without `.` and `..`. There
    /// are none only at the end.
    pub async fn read_dir(&self, after: &[u8], limit: usize) -> Result<Vec<DirEntry>, Errno> {
        require(self.readable, Errno::BADF)?;
        require(self.kind == Kind::Dir, Errno::NOTDIR)?;
        cluster::catch_up(&self.vfs.engine, self.vfs.role, self.ino).await?;
        list::list(&self.vfs.engine, self.ino, after, limit).await
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        self.begin_close();
        self.vfs.engine.at_once(|files, cx| {
            if self.vfs.role == Role::Kernel {
                cx.close_for_kernel(files, self.ino, self.writable);
            }
            cx.close(files, self.ino);
        });
        self.vfs.engine.nudge();
    }
}
