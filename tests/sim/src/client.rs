//! Runs operations on the real file system.

use std::cell::Cell;
use std::rc::Rc;

use bdev::{BufMut, Pool};
use format::xattrs::Request;
use format::{DirEntry, Rename};
use reactor::Handle;
use runtime::{Errno, FileSystem, OpenFile};

use crate::op::{FileOp, Op, PathOp, Reply, SLOTS, Text, User, Xattrs};

/// A file system, with what it takes to call it.
#[derive(Clone)]
pub struct Client {
    pub fs: FileSystem,
    pub reactor: Handle,
    pub buffers: Rc<Pool>,
    /// Counts calls, so that a long run can be told from a hang.
    pub progress: Rc<Cell<u64>>,
}

pub type Slots = [Option<OpenFile>; SLOTS];

impl Client {
    pub async fn read(&self, file: &OpenFile, offset: u64, len: usize) -> Result<BufMut, Errno> {
        self.progress.update(|calls| calls + 1);
        let mut into = self.buffers.take().truncated(len);
        // Whatever a read fails to overwrite must not look like a hole.
        into[..file.stat().size.len.saturating_sub(offset).min(len as u64) as usize].fill(0xEE);
        file.read(offset, into).await
    }

    pub async fn list(dir: &OpenFile, limit: usize) -> Result<Vec<DirEntry>, Errno> {
        let mut entries: Vec<DirEntry> = Vec::new();
        loop {
            let after = entries.last().map_or(&[][..], |last| &last.name);
            let more = dir.read_dir(after, limit).await?;
            assert!(more.len() <= limit && more.iter().all(|entry| entry.name[..] > *after));
            if more.is_empty() {
                return Ok(entries);
            }
            entries.extend(more);
        }
    }

    pub async fn xattrs(file: &OpenFile) -> Result<Xattrs, Errno> {
        let (who, mut all) = (User::Root.credentials(), Xattrs::new());
        let names = file.xattrs(&who, Request::List).await?;
        for name in names.split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
            all.insert(Text(name.into()), file.xattrs(&who, Request::Get { name }).await?);
        }
        Ok(all)
    }

    pub async fn run(&self, slots: &mut Slots, op: &Op) -> Result<Reply, Errno> {
        self.progress.update(|calls| calls + 1);
        match op {
            Op::Open(slot, who, path, how) => {
                slots[*slot] = None;
                slots[*slot] = Some(self.fs.open(&who.credentials(), &path.0, *how).await?);
            }
            Op::Close(slot) => slots[*slot] = None,
            Op::File(slot, op) => {
                return self.on_file(slots[*slot].as_ref().ok_or(Errno::BADF)?, op).await;
            }
            Op::Path(who, path, op) => return self.on_path(&who.credentials(), &path.0, op).await,
            Op::Sync => self.fs.sync().await?,
            Op::Checkpoint => self.fs.checkpoint().await?,
            Op::Collect => self.fs.collect().await?,
            Op::Idle(time) => self.reactor.sleep(*time).await,
        }
        Ok(Reply::Done)
    }

    async fn on_file(&self, file: &OpenFile, op: &FileOp) -> Result<Reply, Errno> {
        match op {
            FileOp::Read(offset, len) => {
                return Ok(Reply::Bytes(self.read(file, *offset, *len).await?.to_vec()));
            }
            FileOp::Write(offset, data) => {
                let end = file.write(*offset, &data.bytes()).await?;
                // An empty append moves no position, so it need not wait for queued writes.
                let is_placed = offset.is_some() || data.len > 0;
                return Ok(Reply::Offset(if is_placed { end } else { 0 }));
            }
            FileOp::SetLen(len) => file.set_len(*len).await?,
            FileOp::SetAttrs(who, set) => file.set_attrs(&who.credentials(), *set).await?,
            FileOp::Punch(offset, len) => file.punch(*offset, *len).await?,
            FileOp::SetXattr(Text(name), value) => {
                let value = value.map(|value| value.bytes());
                let request = value.as_deref().map_or(Request::Remove { name }, |value| {
                    Request::Set { name, value, exists: None }
                });
                file.xattrs(&User::Root.credentials(), request).await?;
            }
            FileOp::Xattrs => return Client::xattrs(file).await.map(Reply::Xattrs),
            FileOp::Stat => return Ok(Reply::of(file.stat())),
            FileOp::List(limit) => {
                let entries = Client::list(file, *limit).await?.into_iter();
                return Ok(Reply::Names(entries.map(|e| (Text(e.name), e.target.kind)).collect()));
            }
            FileOp::Sync => file.sync().await?,
        }
        Ok(Reply::Done)
    }

    async fn on_path(
        &self,
        who: &runtime::Credentials,
        path: &[u8],
        op: &PathOp,
    ) -> Result<Reply, Errno> {
        let fs = &self.fs;
        match op {
            PathOp::Stat { follow } => return fs.stat(who, path, *follow).await.map(Reply::of),
            PathOp::ReadLink => return fs.read_link(who, path).await.map(Reply::Bytes),
            PathOp::SetAttrs { follow, set } => fs.set_attrs(who, path, *follow, *set).await?,
            PathOp::Mkdir(mode) => fs.mkdir(who, path, *mode).await?,
            PathOp::Symlink(target) => fs.symlink(who, &target.0, path).await?,
            PathOp::LinkAs(new) => fs.link(who, path, &new.0).await?,
            PathOp::RenameTo(to) => fs.rename(who, path, &to.0).await?,
            PathOp::SwapWith(other) => {
                let how = Rename { exchange: true, ..Rename::default() };
                fs.rename_with(who, path, &other.0, how).await?;
            }
            PathOp::Unlink => fs.unlink(who, path).await?,
            PathOp::Rmdir => fs.rmdir(who, path).await?,
        }
        Ok(Reply::Done)
    }
}
