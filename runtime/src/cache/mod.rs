//! Inodes, names and block maps in memory. What has changed stays until the drive has it; the rest
//! is a cache of the drive's tree, kept within a budget.

mod chunks;
mod cuts;
pub mod evict;
pub mod fetch;
mod inode;

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;
use std::rc::Rc;

use format::item::{Chunk, ChunkIndex};
use format::{Attrs, FileBlock, Heat, Ino, Seq, Size, Target};
use protocol::command::{Move, Piece};
use rustc_hash::FxHashMap;

use crate::replica::Guard;
use crate::state::{Miss, Step};
pub use inode::{Inode, Mapping, Name, Tenure, UNLOGGED, slots};

#[derive(Default)]
pub struct Cache {
    inodes: FxHashMap<Ino, Box<Inode>>,
    next_ino: Ino,
    /// Everything cached, oldest first, and things since removed. Each counts until it leaves here.
    clock: VecDeque<Item>,
    bytes: usize,
    sweeps: evict::Sweeps,
    /// Counts sweeps.
    lap: u32,
    /// For each lap, the stalled operations that began in it.
    holds: BTreeMap<u32, u32>,
    /// For each inode being fetched, the fetches in flight and whether it was deleted meanwhile.
    fetching: FxHashMap<Ino, (u32, bool)>,
    /// Counts the drive's commits. An answer that was asked for before one may be out of date.
    pub generation: u64,
    /// In a cluster, keeps operations off what another node may be changing.
    pub guard: Option<Box<Guard>>,
    /// In a cluster, the next of the inode numbers that are this node's to give out.
    pub allotted: Option<Ino>,
}

enum Item {
    /// With the bytes to count for it.
    Inode(Ino, usize),
    /// The same.
    Xattrs(Ino, usize),
    Entry(Ino, Name),
    Chunk(Ino, ChunkIndex),
}

impl Item {
    /// With an allowance for the maps that hold it.
    fn bytes(&self) -> usize {
        size_of::<Item>()
            + match self {
                Item::Inode(_, bytes) | Item::Xattrs(_, bytes) => *bytes,
                Item::Entry(_, name) => {
                    112 + if name.spilled() { 2 * (name.len() + 16) } else { 0 }
                }
                Item::Chunk(..) => size_of::<Mapping>() + 128,
            }
    }
}

/// Keeps whatever is used from now on in the cache.
pub struct Hold(u32);

impl Cache {
    pub fn new(next_ino: Ino) -> Cache {
        Cache { next_ino, lap: 1, ..Cache::default() }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Above every inode number.
    pub fn next_ino(&self) -> Ino {
        self.next_ino
    }

    fn track(&mut self, item: Item) {
        self.bytes += item.bytes();
        self.clock.push_back(item);
    }

    pub fn hold(&mut self) -> Hold {
        *self.holds.entry(self.lap).or_default() += 1;
        Hold(self.lap)
    }

    pub fn release(&mut self, Hold(lap): Hold) {
        *self.holds.entry(lap).or_default() -= 1;
        self.holds.retain(|_, count| *count > 0);
    }

    /// Uses an inode.
    #[inline]
    pub fn inode(&mut self, ino: Ino) -> Step<&mut Inode> {
        if let Some(guard) = &mut self.guard {
            guard.check(ino)?;
        }
        let inode = self.inodes.get_mut(&ino).ok_or(Miss::Inode(ino))?;
        inode.tenure.used = self.lap;
        Ok(inode)
    }

    /// An inode, if it is cached. This does not count as a use.
    #[inline]
    pub fn peek(&mut self, ino: Ino) -> Option<&mut Inode> {
        self.inodes.get_mut(&ino).map(|inode| &mut **inode)
    }

    /// An inode that is open, has changes, or has been used by the running operation.
    #[inline]
    pub fn held(&mut self, ino: Ino) -> &mut Inode {
        self.peek(ino).expect("the inode is cached")
    }

    fn insert(&mut self, ino: Ino, mut inode: Inode) {
        inode.tenure.used = self.lap;
        self.inodes.insert(ino, Box::new(inode));
        self.track(Item::Inode(ino, size_of::<Inode>() + 48));
    }

    /// Makes an inode, with a number that no other has had since the last start.
    pub fn create(&mut self, attrs: Attrs) -> Ino {
        let ino = match &mut self.allotted {
            Some(next) => std::mem::replace(next, Ino(next.0 + 1)),
            None => self.next_ino,
        };
        self.create_as(ino, attrs);
        ino
    }

    pub fn create_as(&mut self, ino: Ino, attrs: Attrs) {
        self.next_ino = self.next_ino.max(Ino(ino.0 + 1));
        self.insert(ino, Inode::new(attrs, Size::default(), false));
    }

    pub fn remove(&mut self, ino: Ino) -> Box<Inode> {
        self.fetching.entry(ino).and_modify(|(_, deleted)| *deleted = true);
        self.sweeps.note_deleted();
        self.inodes.remove(&ino).expect("the inode is cached")
    }

    pub fn set_link(&mut self, ino: Ino, target: Rc<[u8]>) {
        self.track(Item::Inode(ino, target.len()));
        self.held(ino).link = Some(target);
    }

    pub fn set_xattrs(&mut self, ino: Ino, bytes: &[u8]) {
        let (inode, counted) = (self.held(ino), bytes.len().next_multiple_of(256) as u16);
        inode.xattrs = Some(bytes.into());
        if let Some(more @ 1..) = counted.checked_sub(inode.xattr_bytes) {
            inode.xattr_bytes = counted;
            self.track(Item::Xattrs(ino, more.into()));
        }
    }

    /// Looks a name up.
    pub fn entry(&mut self, dir: Ino, name: &[u8]) -> Step<Option<Target>> {
        let lap = self.lap;
        let inode = self.inode(dir)?;
        match inode.entries.get_mut(name) {
            Some((target, tenure)) => {
                tenure.used = lap;
                Ok(*target)
            }
            None if inode.complete => Ok(None),
            None => Err(Miss::Entry(dir, Name::from_slice(name)).into()),
        }
    }

    /// Sets a name in a cached directory.
    pub fn set_entry(&mut self, dir: Ino, name: &Name, target: Option<Target>) {
        let tenure = Tenure { used: self.lap, ..Tenure::default() };
        let Inode { entries, absent_through, .. } = self.held(dir);
        if target.is_some() && absent_through.as_deref().is_some_and(|last| name[..] <= *last) {
            let mut below =
                entries.range::<[u8], _>((Bound::Unbounded, Bound::Excluded(&name[..])));
            *absent_through = below.next_back().map(|(name, _)| name[..].into());
        }
        let before = entries.len();
        entries.entry(Name::from_slice(name)).or_insert((target, tenure)).0 = target;
        if entries.len() > before {
            self.track(Item::Entry(dir, Name::from_slice(name)));
        }
    }

    /// Makes sure that a chunk is cached.
    pub fn use_chunk(&mut self, ino: Ino, index: ChunkIndex) -> Step<()> {
        let lap = self.lap;
        let inode = self.inode(ino)?;
        if let Some(mapping) = inode.chunks.get_mut(index) {
            mapping.tenure.used = lap;
        } else if inode.size.stored == 0 || index.block(0) >= FileBlock::past(inode.size.len) {
            self.insert_chunk(ino, index, Chunk::default());
        } else {
            return Err(Miss::Chunk(ino, index).into());
        }
        Ok(())
    }

    fn insert_chunk(&mut self, ino: Ino, index: ChunkIndex, pointers: Chunk) {
        let tenure = Tenure { used: self.lap, pinned_until: Seq(0) };
        self.held(ino)
            .chunks
            .insert(index, Box::new(Mapping { pointers, tenure, ..Mapping::default() }));
        self.track(Item::Chunk(ino, index));
    }

    /// The heat that a piece has earned by `lap`.
    pub fn heat(&self, piece: &Piece, lap: u32) -> Heat {
        let (index, slot) = ChunkIndex::of(piece.block);
        let mapping = self.inodes.get(&piece.ino).and_then(|inode| inode.chunks.get(index));
        mapping.map_or(Heat::Cold, |mapping| mapping.history.heat(slot, lap))
    }

    /// Follows a piece that the drive has moved, unless its block has changed since.
    pub fn relocate(&mut self, Move { piece, to }: Move) {
        let (index, slot) = ChunkIndex::of(piece.block);
        if let Some(mapping) = self.peek(piece.ino).and_then(|inode| inode.chunks.get_mut(index))
            && mapping.pointers.0[slot] == Some(piece.pointer)
        {
            mapping.pointers.0[slot] = Some(to);
        }
    }
}
