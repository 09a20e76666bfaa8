//! An open file or directory.

use std::rc::Rc;

use bdev::BufMut;
use format::{BLOCK, DirEntry, Ino, Kind, Open, SetAttrs, Stat, Target};
use rustix::io::Errno;

use crate::data::write::{self, Origin};
use crate::data::{read, truncate};
use crate::engine::Engine;
use crate::log::staging;
use crate::namespace::{attrs, list, orphans};
use crate::reclaim::pace;
use crate::sharing::publish;
use crate::{Credentials, MAX_IO};

/// Keeps its file in being, with or without a name, until it is dropped.
pub struct OpenFile {
    engine: Rc<Engine>,
    ino: Ino,
    kind: Kind,
    readable: bool,
    writable: bool,
    by_root: bool,
}

fn require(condition: bool, errno: Errno) -> Result<(), Errno> {
    if condition { Ok(()) } else { Err(errno) }
}

impl OpenFile {
    pub(crate) fn new(
        engine: Rc<Engine>,
        Target { ino, kind }: Target,
        how: Open,
        who: &Credentials,
    ) -> OpenFile {
        OpenFile {
            engine,
            ino,
            kind,
            readable: how.read,
            writable: how.write,
            by_root: who.is_root(),
        }
    }

    /// The file's inode number.
    pub fn ino(&self) -> Ino {
        self.ino
    }

    pub(crate) fn kind(&self) -> Kind {
        self.kind
    }

    pub(crate) fn is_writable(&self) -> bool {
        self.writable
    }

    /// The inode, if this descriptor entitles to such a lease on it.
    pub(crate) fn leasable(&self, exclusive: bool) -> Result<Ino, Errno> {
        require(if exclusive { self.writable } else { self.readable }, Errno::BADF)?;
        require(self.kind == Kind::File, Errno::ISDIR).map(|()| self.ino)
    }

    /// Applies the writes that the holder of the file's exclusive lease has queued so far.
    pub async fn catch_up(&self) -> Result<(), Errno> {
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
        self.engine.state().sharing.counts.served_reads += 1;
        read::read(&self.engine, self.ino, offset, into).await
    }

    /// Writes all of up to [`MAX_IO`] bytes or none, at `offset` or else at the end. Gives the
    /// offset after them. Each byte of `data` is read once.
    pub async fn write(&self, offset: Option<u64>, data: &[u8]) -> Result<u64, Errno> {
        require(self.writable, Errno::BADF)?;
        require(data.len() <= MAX_IO, Errno::INVAL)?;
        let end = self
            .engine
            .run(|state| {
                let now = self.engine.now();
                let end = write::write(state, self.ino, offset, data, Origin::Call, now)?;
                attrs::after_write(state, self.ino, self.by_root || data.is_empty(), now);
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
        truncate::set_len(&self.engine, self.ino, len, self.by_root, self.engine.now()).await
    }

    /// Makes what has been written so far the version that queries see, if this descriptor can write.
    pub(crate) fn seal(&self) {
        if self.writable {
            crate::sharing::seals::seal(&mut self.engine.state(), self.ino);
        }
    }

    /// Makes the file's contents durable, and every change to the namespace so far.
    pub async fn sync(&self) -> Result<(), Errno> {
        self.seal();
        self.catch_up().await?;
        // With persistent logs, every change was durable when it was made.
        let logged = self.engine.state().redo.is_some();
        if !logged {
            staging::sync(&self.engine, self.ino).await?;
        }
        let mut state = self.engine.state();
        let failed = state.cache.held(self.ino).lost_write || (logged && state.is_halted());
        require(!failed, Errno::IO)
    }

    /// Changes the mode, owner or times.
    pub async fn set_attrs(&self, who: &Credentials, set: SetAttrs) -> Result<(), Errno> {
        self.engine.run(|state| attrs::set(state, who, self.ino, set, self.engine.now())).await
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
        list::list(&self.engine, self.ino, after, limit).await
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        self.seal();
        orphans::close(&mut self.engine.state(), self.ino);
        self.engine.nudge();
    }
}
