//! An open file or directory.

use std::ops::Range;
use std::rc::Rc;

use bdev::{BufMut, GRACE};
use format::xattrs::Request;
use format::{BLOCK, DirEntry, Ino, Kind, MAX_FILE_SIZE, Open, SetAttrs, Stat, Target};
use rustix::io::Errno;

use crate::data::patience::patiently;
use crate::data::{Writer, holes, read, truncate, write};
use crate::engine::Engine;
use crate::log::staging;
use crate::mirror::{self, Caller};
use crate::namespace::{attrs, list, orphans, xattrs};
use crate::reclaim::pace;
use crate::sharing::{publish, seals};
use crate::{Credentials, MAX_IO, replica};

/// Keeps its file in being, with or without a name, until it is dropped.
pub struct OpenFile {
    engine: Rc<Engine>,
    ino: Ino,
    kind: Kind,
    readable: bool,
    writable: bool,
    by_root: bool,
    caller: Caller,
    /// It stands for a descriptor of the kernel's, which tells of each close by a flush. Its own end
    /// comes at some later time, when the next writer may be half-way through.
    stands_in: bool,
    /// It takes the dirty pages of the kernel.
    pub(crate) writes_back: bool,
}

const WHOLE: Range<u64> = 0..u64::MAX;

fn require(condition: bool, errno: Errno) -> Result<(), Errno> {
    if condition { Ok(()) } else { Err(errno) }
}

fn range(offset: u64, len: usize) -> Range<u64> {
    offset..offset.saturating_add(len as u64)
}

impl OpenFile {
    /// The descriptor has been counted in the inode.
    pub(crate) fn new(
        engine: Rc<Engine>,
        Target { ino, kind }: Target,
        how: Open,
        by_root: bool,
        caller: Caller,
    ) -> OpenFile {
        if caller == Caller::Kernel {
            engine.state().mirror.open(ino, how.write);
        }
        OpenFile {
            engine,
            ino,
            kind,
            readable: how.read,
            writable: how.write,
            by_root,
            caller,
            stands_in: caller == Caller::Kernel,
            writes_back: false,
        }
    }

    /// A client's descriptor of the same file, with the same access.
    pub(crate) fn duplicate(&self) -> OpenFile {
        self.engine.state().cache.held(self.ino).opens += 1;
        let (target, how) = (Target { ino: self.ino, kind: self.kind }, Open::default());
        let how = Open { read: self.readable, write: self.writable, ..how };
        let mut duplicate =
            OpenFile::new(self.engine.clone(), target, how, self.by_root, Caller::Client);
        duplicate.stands_in = self.stands_in;
        duplicate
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

    fn writer(&self) -> Writer {
        Writer { ino: self.ino, by_root: self.by_root, caller: self.caller }
    }

    async fn write_back(&self, bytes: Range<u64>) {
        mirror::write_back(&self.engine, self.caller, self.ino, bytes).await;
    }

    /// Applies the writes that the holder of the file's exclusive lease has queued so far, on
    /// whichever node.
    pub async fn catch_up(&self) -> Result<(), Errno> {
        publish::catch_up(&self.engine, self.ino).await?;
        replica::catch_up(&self.engine, self.ino).await
    }

    /// Makes what has been written so far the version that queries see, if this descriptor can write.
    fn seal(&self) {
        if self.writable {
            seals::seal(&mut self.engine.state(), self.ino);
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
        publish::catch_up(&self.engine, self.ino).await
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
        self.engine.state().sharing.counts.served_reads += 1;
        read::read(&self.engine, self.ino, offset, into).await
    }

    /// Writes all of up to [`MAX_IO`] bytes or none, at `offset` or else at the end. Gives the
    /// offset after them. Each byte of `data` is read once.
    pub async fn write(&self, offset: Option<u64>, data: &[u8]) -> Result<u64, Errno> {
        require(self.writable, Errno::BADF)?;
        require(data.len() <= MAX_IO, Errno::INVAL)?;
        if let Some(offset) = offset.filter(|_| self.writes_back) {
            // The kernel drops a page that it cannot write back.
            let write =
                async || write::write_pages(&self.engine, self.writer(), offset, data).await;
            return Box::pin(patiently(&self.engine, GRACE, write)).await;
        }
        self.write_back(range(offset.unwrap_or_else(|| self.stat().size.len), data.len())).await;
        let end = Writer { by_root: self.by_root || data.is_empty(), ..self.writer() }
            .change(&self.engine, |state, now| {
                let end = write::write_and_tell(state, self.ino, offset, data, now)?;
                state.sharing.counts.blocking_writes += 1;
                Ok(end)
            })
            .await?;
        pace::after_writing(&self.engine, data.len().div_ceil(BLOCK) as u64).await;
        Ok(end)
    }

    /// Cuts the file off, or extends it with a hole.
    pub async fn set_len(&self, len: u64) -> Result<(), Errno> {
        require(self.writable, Errno::INVAL)?;
        self.write_back(len.min(self.stat().size.len)..u64::MAX).await;
        truncate::set_len(&self.engine, self.writer(), len, self.engine.now()).await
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
        holes::allocate(&self.engine, self.writer(), self.extent(offset, len).await?, keep_size)
            .await
    }

    /// Makes a hole, and leaves the length as it is.
    pub async fn punch(&self, offset: u64, len: u64) -> Result<(), Errno> {
        holes::punch(&self.engine, self.writer(), self.extent(offset, len).await?).await
    }

    /// The start of the next hole, or of the next data, from `offset` on.
    pub async fn seek(&self, offset: u64, hole: bool) -> Result<u64, Errno> {
        require(self.kind == Kind::File, Errno::INVAL)?;
        self.write_back(offset..u64::MAX).await;
        self.catch_up().await?;
        holes::seek(&self.engine, self.ino, offset, hole).await
    }

    /// Makes the file's contents durable, and every change to the namespace so far.
    pub async fn sync(&self) -> Result<(), Errno> {
        self.write_back(WHOLE).await;
        self.seal();
        self.catch_up().await?;
        let replicated = replica::sync(&self.engine, Some(self.ino));
        // With persistent logs, every change was durable when it was made.
        let logged = self.engine.state().redo.is_some();
        if !logged {
            staging::sync(&self.engine, self.ino).await?;
        }
        if let Some(replicated) = replicated {
            replicated.await?;
        }
        let mut state = self.engine.state();
        let failed = state.cache.held(self.ino).lost_write || (logged && state.is_halted());
        require(!failed, Errno::IO)
    }

    /// Changes the mode, owner or times.
    pub async fn set_attrs(&self, who: &Credentials, set: SetAttrs) -> Result<(), Errno> {
        let set = |state: &mut _| attrs::set(state, who, self.ino, set, self.engine.now());
        mirror::change(&self.engine, self.caller, set).await
    }

    /// Gets, lists, sets or removes extended attributes.
    pub async fn xattrs(&self, who: &Credentials, request: Request<'_>) -> Result<Vec<u8>, Errno> {
        let serve = |state: &mut _| xattrs::serve(state, who, self.ino, request, self.engine.now());
        mirror::change(&self.engine, self.caller, serve).await
    }

    /// The attributes and size. They include queued writes only after [`catch_up`](Self::catch_up).
    pub fn stat(&self) -> Stat {
        self.engine.state().cache.held(self.ino).stat(self.ino)
    }

    /// Up to `limit` entries whose names sort after `after`, in order, without `.` and `..`. There
    /// are none only at the end.
    pub async fn read_dir(&self, after: &[u8], limit: usize) -> Result<Vec<DirEntry>, Errno> {
        require(self.readable, Errno::BADF)?;
        require(self.kind == Kind::Dir, Errno::NOTDIR)?;
        replica::catch_up(&self.engine, self.ino).await?;
        list::list(&self.engine, self.ino, after, limit).await
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        self.begin_close();
        if self.caller == Caller::Kernel {
            let state = &mut *self.engine.state();
            let mapped = state.mirror.may_be_dirty(self.ino);
            state.mirror.close(self.ino, self.writable);
            // A mapping can outlast the close of its descriptor.
            if mapped && !state.mirror.may_be_dirty(self.ino) {
                seals::seal(state, self.ino);
            }
        }
        orphans::close(&mut self.engine.state(), self.ino);
        self.engine.nudge();
    }
}
