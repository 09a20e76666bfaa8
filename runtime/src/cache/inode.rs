//! One cached inode, with its part of the namespace or of the block maps.

use std::collections::BTreeMap;
use std::rc::Rc;

use format::item::{Chunk, ChunkIndex};
use format::{Attrs, FileBlock, Ino, Seq, Size, Stat, Target};
use smallvec::SmallVec;

use super::chunks::Chunks;
use super::cuts::Cuts;
use crate::log::changes::Content;
use crate::sharing::lease::Leases;
use crate::space::History;

/// Most are short enough to lie in the nodes of a directory's map, so a search follows no pointers.
pub type Name = SmallVec<[u8; 24]>;

/// When a cached thing may go.
#[derive(Clone, Copy, Default)]
pub struct Tenure {
    /// The cache's lap at its last use.
    pub used: u32,
    /// Until the transactions before this one are checkpointed, the drive's version is older.
    pub pinned_until: Seq,
}

/// As `pinned_until`: it has a change that is in no transaction yet.
pub const UNLOGGED: Seq = Seq(u64::MAX);

pub struct Inode {
    pub attrs: Attrs,
    pub size: Size,
    /// Of the attributes. Changes to the data are tracked in `content`.
    pub tenure: Tenure,
    /// Whether any transaction has told of it.
    pub logged: bool,
    /// Whether it is among the inodes that queries know to have changed.
    pub noted: bool,
    pub opens: u32,

    /// A directory's cached names. `None` is a name known to be absent.
    pub entries: BTreeMap<Name, (Option<Target>, Tenure)>,
    /// Whether `entries` lacks no name.
    pub complete: bool,
    /// No name up to this one exists, so a listing skips the removed names that `entries` has there.
    pub absent_through: Option<Box<[u8]>>,

    pub chunks: Chunks,
    /// The chunks before this one are known to be all holes, so a search for data skips them.
    pub holes_below: ChunkIndex,
    pub cuts: Cuts,
    pub content: Content,
    /// The stream's batch that holds the file's latest streamed data.
    pub ticket: u64,
    /// Where the last write ended.
    pub write_end: u64,
    /// A truncation is counting what it removes, and writers wait.
    pub truncating: bool,
    /// A symbolic link's target.
    pub link: Option<Rc<[u8]>>,
    /// The extended attributes, encoded, if they are known.
    pub xattrs: Option<Rc<[u8]>>,
    /// The bytes that the cache counts for them.
    pub xattr_bytes: u16,
    /// No transaction tells of this version of them.
    pub xattrs_unlogged: bool,

    pub leases: Option<Box<Leases>>,
    /// A bit for the clients that have cached a path to it or through it.
    pub watchers: u64,
    /// A write that was acknowledged could not be made, so no `fsync` may succeed.
    pub lost_write: bool,
    /// Until this round of the journal has finished, recovery would take data from a client's log.
    pub queued_until: u64,
}

/// A chunk of a block map, with a bit for each slot in each mask.
#[derive(Default)]
pub struct Mapping {
    pub pointers: Chunk,
    /// The block has a page in memory.
    pub resident: u32,
    /// The page is all there is: the block has no pointer yet.
    pub dirty: u32,
    /// No transaction tells of this version of the block.
    pub unlogged: u32,
    pub history: History,
    pub tenure: Tenure,
}

impl Mapping {
    pub fn is_hole(&self) -> bool {
        self.dirty == 0 && self.pointers.pointers().next().is_none()
    }
}

/// The slots whose bits are set.
pub fn slots(mut mask: u32) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let slot = (mask != 0).then(|| mask.trailing_zeros() as usize);
        mask &= mask.wrapping_sub(1);
        slot
    })
}

impl Inode {
    pub fn new(attrs: Attrs, size: Size, logged: bool) -> Inode {
        Inode {
            attrs,
            size,
            tenure: Tenure::default(),
            logged,
            noted: false,
            opens: 0,
            entries: BTreeMap::new(),
            complete: size.len == 0,
            absent_through: None,
            chunks: Chunks::default(),
            holes_below: ChunkIndex(0),
            cuts: Cuts::default(),
            content: Content::default(),
            ticket: 0,
            write_end: 0,
            truncating: false,
            link: None,
            xattrs: (!logged).then(Rc::default),
            xattr_bytes: 0,
            xattrs_unlogged: false,
            leases: None,
            watchers: 0,
            lost_write: false,
            queued_until: 0,
        }
    }

    pub fn stat(&self, ino: Ino) -> Stat {
        Stat { ino, attrs: self.attrs, size: self.size }
    }

    /// Whether something other than a change keeps it in the cache.
    pub fn is_in_use(&self) -> bool {
        self.opens > 0 || self.lost_write || self.attrs.nlink == 0
    }

    /// The block from which the drive's map is stale.
    pub fn floor(&self, checkpointed: Seq) -> FileBlock {
        self.cuts.floor(checkpointed)
    }

    /// A chunk that the caller knows to be cached.
    #[inline]
    pub fn mapping(&mut self, index: ChunkIndex) -> &mut Mapping {
        self.chunks.get_mut(index).expect("the chunk is cached")
    }
}
