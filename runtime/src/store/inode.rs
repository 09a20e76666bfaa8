//! One cached inode, in parts that each have one owner. Who caches or leases a file is no part of
//! it: the coherence store keeps that.

use std::rc::Rc;

use format::item::ChunkIndex;
use format::{Attrs, FileBlock, Ino, Seq, Size, Stat};

use super::block_map::BlockMap;
use super::cost::Cost;
use super::directory::Directory;
use super::stall::{Shortage, Step};
use super::tenure::Tenure;

pub struct Inode {
    pub attrs: Attrs,
    pub size: Size,
    pub names: Directory,
    pub blocks: BlockMap,
    /// The tenure of the attributes. The changes to the data are in `marks`.
    pub(super) tenure: Tenure,
    pub(super) marks: Marks,
    pub(super) extras: Extras,
    /// Descriptors, exclusive leases and tasks that keep the inode in being.
    opens: u32,
    /// A truncation is counting what it removes, and writers wait.
    truncating: bool,
    /// A write that was acknowledged could not be made or kept, so no `fsync` may succeed until the
    /// file has been emptied.
    lost_write: bool,
}

/// The change store's part of an inode. It lies here so that marking a change allocates nothing.
#[derive(Default)]
pub(super) struct Marks {
    /// Whether any transaction has told of the inode.
    pub logged: bool,
    /// Whether it is among the inodes that queries know to have changed.
    pub noted: bool,
    /// No transaction tells of this version of the extended attributes.
    pub xattrs_unlogged: bool,
    /// Whether it is among the files that the journal's next round takes.
    pub listed: bool,
    /// The lowest block at which it has been truncated since the last transaction.
    pub cut: Option<FileBlock>,
    /// The chunks that have had unlogged blocks. A truncation may have removed some.
    pub chunks: Vec<ChunkIndex>,
    /// The cost of the changes to the contents. A transaction takes all of them or none.
    pub cost: Cost,
}

/// What the metadata store fetches only on demand, and counts apart.
#[derive(Default)]
pub(super) struct Extras {
    /// A symbolic link's target.
    pub link: Option<Rc<[u8]>>,
    /// The extended attributes, encoded.
    pub xattrs: Option<Rc<[u8]>>,
    /// The bytes that the cache counts for them.
    pub xattr_bytes: u16,
}

impl Inode {
    /// An inode that is `logged` comes from the drive. Any other is new, and has no extended
    /// attributes.
    pub(super) fn new(attrs: Attrs, size: Size, logged: bool) -> Inode {
        Inode {
            attrs,
            size,
            names: Directory::new(size.len == 0),
            blocks: BlockMap::new(),
            tenure: Tenure::default(),
            marks: Marks { logged, ..Marks::default() },
            extras: Extras { xattrs: (!logged).then(Rc::default), ..Extras::default() },
            opens: 0,
            truncating: false,
            lost_write: false,
        }
    }

    pub fn stat(&self, ino: Ino) -> Stat {
        Stat { ino, attrs: self.attrs, size: self.size }
    }

    /// Whether something other than a change keeps it in the cache.
    pub fn is_in_use(&self) -> bool {
        self.opens > 0 || self.lost_write || self.attrs.nlink == 0
    }

    pub fn link(&self) -> Option<&Rc<[u8]>> {
        self.extras.link.as_ref()
    }

    /// The extended attributes, encoded, if they have been fetched.
    pub fn xattrs(&self) -> Option<&Rc<[u8]>> {
        self.extras.xattrs.as_ref()
    }

    pub fn opens(&self) -> u32 {
        self.opens
    }

    pub fn open(&mut self) {
        self.opens += 1;
    }

    pub fn close(&mut self) {
        self.opens = self.opens.checked_sub(1).expect("only an open inode is closed");
    }

    pub fn is_truncating(&self) -> bool {
        self.truncating
    }

    /// Stalls a change of the contents while a truncation counts them.
    pub fn await_truncation(&self) -> Step<()> {
        if self.truncating { Err(Shortage::Passing.into()) } else { Ok(()) }
    }

    pub fn begin_truncation(&mut self) -> Step<()> {
        self.await_truncation()?;
        self.truncating = true;
        Ok(())
    }

    pub fn end_truncation(&mut self) {
        assert!(self.truncating, "one truncation runs at a time");
        self.truncating = false;
    }

    pub fn has_lost_write(&self) -> bool {
        self.lost_write
    }

    pub fn note_lost_write(&mut self) {
        self.lost_write = true;
    }

    /// The file has been emptied, so whatever it had lost is of no account.
    pub fn forget_lost_write(&mut self) {
        self.lost_write = false;
    }

    /// Whether the contents have a change that is in no transaction yet.
    pub fn has_unlogged_contents(&self) -> bool {
        self.marks.cost != Cost::default()
    }

    /// Whether the next transaction of this file carries its attributes.
    pub fn has_unlogged_change(&self) -> bool {
        self.has_unlogged_contents() || self.tenure.is_unlogged()
    }

    /// Whether the drive's tree lacks any change to it.
    pub fn is_pending(&self, checkpointed: Seq) -> bool {
        self.tenure.is_pinned(checkpointed) || self.has_unlogged_contents()
    }

    /// The chunks that have had unlogged blocks, in order.
    pub fn changed_chunks(&mut self) -> &[ChunkIndex] {
        self.marks.chunks.sort_unstable();
        self.marks.chunks.dedup();
        &self.marks.chunks
    }
}
