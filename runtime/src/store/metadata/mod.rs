//! Inodes, names and block maps in memory. What has changed stays until the drive has it. The rest
//! is a cache of the drive's tree, which a clock keeps within a budget. In a cluster, every use of
//! an inode is also checked here against the leases of other nodes.

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;

use format::item::{Chunk, ChunkIndex};
use format::{Attrs, FileBlock, Heat, Ino, Seq, Size, Target};
use protocol::cluster::Want;
use protocol::command::{Move, Piece};
use rustc_hash::{FxHashMap, FxHashSet};

use super::block_map::Mapping;
use super::directory::Name;
use super::inode::Inode;
use super::stall::{Conflict, Miss, Step};
use super::tenure::Tenure;

/// What has left the cache, and concerns another store.
pub enum Evicted {
    Inode(Ino),
    Chunk(Ino, ChunkIndex, Box<Mapping>),
}

/// What the cache counts for an inode, with an allowance for its entries in this store's map and
/// in the coherence store's.
const INODE_BYTES: usize = size_of::<Inode>() + 64;

/// Under which lease of the cluster an operation runs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NodeLease {
    /// It needs none: there is no cluster, or the work is the runtime's own or another node's.
    Exempt,
    /// The node serves, and may use any inode that no other node holds.
    Serving,
    /// The other nodes may have gone on without this one.
    Lapsed,
}

#[derive(Default)]
pub struct Metadata {
    inodes: FxHashMap<Ino, Box<Inode>>,
    next_ino: Ino,
    /// Everything cached, oldest first, and things since removed. Each counts until it leaves here.
    clock: VecDeque<Item>,
    bytes: usize,
    budget: usize,
    sweeps: Sweeps,
    /// Counts sweeps.
    lap: u32,
    /// For each lap, the stalled operations that began in it.
    holds: BTreeMap<u32, u32>,
    /// For each inode being fetched, the fetches in flight and whether it was deleted meanwhile.
    fetching: FxHashMap<Ino, (u32, bool)>,
    /// Counts the drive's commits. An answer that was asked for before one may be out of date.
    generation: u64,
    /// In a cluster, the inodes whose lease another node may hold.
    foreign: FxHashSet<Ino>,
    /// In a cluster, the next of the inode numbers that are this node's to give out.
    allotted: Option<Ino>,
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
pub struct Retention(u32);

impl Metadata {
    pub fn new(next_ino: Ino, budget: usize) -> Metadata {
        Metadata { next_ino, budget, lap: 1, ..Metadata::default() }
    }

    /// The drive's commits so far. An answer that was asked for before one may be out of date.
    pub fn generation(&self) -> u64 {
        self.generation
    }

    pub fn note_commit(&mut self) {
        self.generation += 1;
    }

    /// Begins an epoch of a cluster, in which new inodes count from `first` and others hold `foreign`.
    pub fn begin_epoch(&mut self, first: Ino, foreign: FxHashSet<Ino>) {
        self.allotted = Some(first);
        self.foreign = foreign;
    }

    /// Says whether another node may hold the lease on `ino`.
    pub fn set_foreign(&mut self, ino: Ino, is_foreign: bool) {
        if is_foreign {
            self.foreign.insert(ino);
        } else {
            self.foreign.remove(&ino);
        }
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

    pub fn retain(&mut self) -> Retention {
        *self.holds.entry(self.lap).or_default() += 1;
        Retention(self.lap)
    }

    pub fn release(&mut self, Retention(lap): Retention) {
        *self.holds.entry(lap).or_default() -= 1;
        self.holds.retain(|_, count| *count > 0);
    }

    /// Uses an inode.
    #[inline]
    pub fn inode(&mut self, ino: Ino, lease: NodeLease) -> Step<&mut Inode> {
        match lease {
            NodeLease::Lapsed => return Err(Conflict::NoChain.into()),
            NodeLease::Serving if self.foreign.contains(&ino) => {
                return Err(Conflict::NodeLeases(vec![Want { ino, write: false }]).into());
            }
            NodeLease::Serving | NodeLease::Exempt => {}
        }
        let inode = self.inodes.get_mut(&ino).ok_or(Miss::Inode(ino))?;
        inode.tenure.note_use(self.lap);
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
        inode.tenure.note_use(self.lap);
        self.inodes.insert(ino, Box::new(inode));
        self.track(Item::Inode(ino, INODE_BYTES));
    }

    /// Comes before an inode is asked of the drive, which may still hold it after it is deleted here.
    pub fn begin_fetch(&mut self, ino: Ino) {
        self.fetching.entry(ino).or_default().0 += 1;
    }

    /// Says whether the drive's answer is still wanted: the inode is neither cached nor deleted.
    pub fn end_fetch(&mut self, ino: Ino) -> bool {
        let (fetches, deleted) = self.fetching.remove(&ino).expect("this fetch is counted");
        self.fetching.extend((fetches > 1).then_some((ino, (fetches - 1, deleted))));
        !deleted && !self.inodes.contains_key(&ino)
    }

    pub fn insert_fetched(&mut self, ino: Ino, attrs: Attrs, size: Size) {
        assert!(!self.inodes.contains_key(&ino), "the drive's version never replaces a cached one");
        self.insert(ino, Inode::new(attrs, size, true));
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
        self.sweeps.deleted += 1;
        self.inodes.remove(&ino).expect("the inode is cached")
    }

    pub fn set_link(&mut self, ino: Ino, target: Rc<[u8]>) {
        self.track(Item::Inode(ino, target.len()));
        self.held(ino).extras.link = Some(target);
    }

    pub fn set_xattrs(&mut self, ino: Ino, bytes: &[u8]) {
        let (inode, counted) = (self.held(ino), bytes.len().next_multiple_of(256) as u16);
        inode.extras.xattrs = Some(bytes.into());
        if let Some(more @ 1..) = counted.checked_sub(inode.extras.xattr_bytes) {
            inode.extras.xattr_bytes = counted;
            self.track(Item::Xattrs(ino, more.into()));
        }
    }

    /// Looks a name up.
    pub fn entry(&mut self, dir: Ino, name: &[u8], lease: NodeLease) -> Step<Option<Target>> {
        let lap = self.lap;
        let names = &mut self.inode(dir, lease)?.names;
        if let Some((target, tenure)) = names.entry_mut(name) {
            tenure.note_use(lap);
            return Ok(target);
        }
        if names.is_complete() {
            Ok(None)
        } else {
            Err(Miss::Entry(dir, Name::from_slice(name)).into())
        }
    }

    /// Sets a name in a cached directory.
    pub fn set_entry(&mut self, dir: Ino, name: &[u8], target: Option<Target>) {
        let lap = self.lap;
        if self.held(dir).names.set(name, target, lap) {
            self.track(Item::Entry(dir, Name::from_slice(name)));
        }
    }

    /// Makes sure that a chunk is cached.
    pub fn use_chunk(&mut self, ino: Ino, index: ChunkIndex, lease: NodeLease) -> Step<()> {
        let lap = self.lap;
        let inode = self.inode(ino, lease)?;
        if let Some(mapping) = inode.blocks.get_mut(index) {
            mapping.tenure.note_use(lap);
        } else if inode.size.stored == 0 || index.block(0) >= FileBlock::past(inode.size.len) {
            self.insert_chunk(ino, index, Chunk::default());
        } else {
            return Err(Miss::Chunk(ino, index).into());
        }
        Ok(())
    }

    /// Adds a chunk that is not cached to an inode that is.
    pub fn insert_chunk(&mut self, ino: Ino, index: ChunkIndex, pointers: Chunk) {
        let lap = self.lap;
        self.held(ino).blocks.insert(index, pointers, lap);
        self.track(Item::Chunk(ino, index));
    }

    /// The heat that a piece has earned by `lap`.
    pub fn heat(&self, piece: &Piece, lap: u32) -> Heat {
        let (index, slot) = ChunkIndex::of(piece.block);
        let mapping = self.inodes.get(&piece.ino).and_then(|inode| inode.blocks.get(index));
        mapping.map_or(Heat::Cold, |mapping| mapping.heat(slot, lap))
    }

    /// Follows a piece that the drive has moved, unless its block has changed since.
    pub fn relocate(&mut self, Move { piece, to }: Move) {
        let (index, slot) = ChunkIndex::of(piece.block);
        if let Some(mapping) = self.peek(piece.ino).and_then(|inode| inode.blocks.get_mut(index))
            && mapping.pointers.0[slot] == Some(piece.pointer)
        {
            mapping.pointers.0[slot] = Some(to);
        }
    }
}

/// Keeping within the budget. Open inodes cannot go, and the limits on descriptors bound them
/// instead. However many there are, half of the budget is left for the rest, so that they do not
/// make every sweep a futile one.
impl Metadata {
    /// The bytes that the cache may take.
    fn allowance(&self) -> usize {
        self.budget.max(self.sweeps.in_use_bytes + self.budget / 2)
    }

    pub fn needs_sweep(&self) -> bool {
        self.bytes > self.allowance().max(self.sweeps.kept_bytes + self.budget / 16)
    }

    /// Whether changes pin so much that another has to wait for a checkpoint. One that `adds` files or
    /// scattered blocks waits first, so a flood of those does not hold up the writers beside it.
    pub fn is_overrun(&self, adds: bool) -> bool {
        let eighths = if adds { 3 } else { 4 };
        self.bytes > self.allowance() + self.budget / 8 * eighths
    }

    /// Whether a sweep has reached its goal: an eighth of the budget below the allowance.
    pub fn is_swept(&self) -> bool {
        self.bytes <= self.allowance() - self.budget / 8
    }

    /// Queries keep the number of each changed inode until a checkpoint, even once it is deleted.
    /// Short-lived files take so little of the rings that only a sweep would bring one about.
    pub fn has_many_deleted(&self) -> bool {
        self.sweeps.deleted * size_of::<Ino>() > self.budget / 16
    }

    pub fn forget_deleted(&mut self) {
        self.sweeps.deleted = 0;
    }

    pub fn end_sweep(&mut self) {
        self.sweeps.kept_bytes = self.bytes;
    }

    /// Begins a lap, and gives its number.
    pub fn next_lap(&mut self) -> u32 {
        self.lap += 1;
        self.lap
    }

    /// The items that one turn of the clock comes to.
    pub fn items(&self) -> usize {
        self.clock.len()
    }

    /// Evicts the oldest item if it was last used before the lap `used_before`, or moves it to the
    /// back.
    pub fn advance_clock(&mut self, used_before: u32, checkpointed: Seq) -> Option<Evicted> {
        let item = self.clock.pop_front()?;
        let used_before =
            self.holds.keys().next().map_or(used_before, |&held| held.min(used_before));
        let may_go = |tenure: Tenure| tenure.may_go(used_before, checkpointed);
        let (Item::Inode(ino, _)
        | Item::Xattrs(ino, _)
        | Item::Entry(ino, _)
        | Item::Chunk(ino, _)) = item;
        let mut in_use = false;
        let mut evicted = None;
        let stays = self.inodes.get_mut(&ino).is_some_and(|inode| match &item {
            Item::Inode(..) => {
                let bare = inode.names.caches_nothing() && inode.blocks.caches_nothing();
                in_use = inode.is_in_use();
                in_use || !bare || inode.has_unlogged_contents() || !may_go(inode.tenure)
            }
            // They go even if the inode is open, since its descriptor does not pay for them.
            Item::Xattrs(..) => {
                let stays = inode.marks.xattrs_unlogged || !may_go(inode.tenure);
                if !stays {
                    inode.extras.xattrs = None;
                    inode.extras.xattr_bytes = 0;
                }
                stays
            }
            Item::Entry(_, name) => !inode.names.evict(name, may_go),
            &Item::Chunk(_, index) => {
                let stays = inode.blocks.get(index).is_some_and(|mapping| !may_go(mapping.tenure));
                if !stays {
                    evicted = inode.blocks.evict(index).map(|it| Evicted::Chunk(ino, index, it));
                }
                stays
            }
        });
        self.sweeps.count(if in_use { item.bytes() } else { 0 }, self.clock.len());
        if stays {
            self.clock.push_back(item);
            return None;
        }
        self.bytes -= item.bytes();
        match item {
            Item::Inode(..) => self.inodes.remove(&ino).map(|_| Evicted::Inode(ino)),
            _ => evicted,
        }
    }
}

/// What sweeps have learnt of the cache.
#[derive(Default)]
struct Sweeps {
    /// What the last one had to leave.
    kept_bytes: usize,
    /// What the inodes that are in use took in the last whole turn of the clock.
    in_use_bytes: usize,
    /// The same for the turn under way, and the items that are left of it.
    turn_bytes: usize,
    turn_items: usize,
    /// The inodes deleted since a sweep last had the changes checkpointed.
    deleted: usize,
}

impl Sweeps {
    /// Counts an item that the clock has come to, when `others` are left in it.
    fn count(&mut self, in_use_bytes: usize, others: usize) {
        self.turn_bytes += in_use_bytes;
        if self.turn_items == 0 {
            self.in_use_bytes = std::mem::take(&mut self.turn_bytes);
            self.turn_items = others;
        } else {
            self.turn_items -= 1;
        }
    }
}
