//! What has changed and is in no transaction yet, and what the unfinished journal transaction
//! holds. Only the names of things are kept: a transaction takes their values from the cache.

use std::ops::{Add, AddAssign, SubAssign};

use format::item::ChunkIndex;
use format::{FileBlock, Ino, Pointer, record};
use rustc_hash::FxHashMap;

use crate::cache::{Cache, Inode, Name, UNLOGGED, slots};
use crate::state::State;

/// An upper bound on what changes take.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cost {
    /// Items of the drive's tree that they touch.
    pub keys: u64,
    /// Bytes of records.
    pub bytes: u64,
}

impl Cost {
    pub const INODE: Cost = Cost { keys: 1, bytes: record::INODE_LEN as u64 };
    pub const CHUNK: Cost = Cost { keys: 1, bytes: 0 };
    pub const BLOCK: Cost = Cost { keys: 0, bytes: (record::BLOCKS_LEN + Pointer::LEN) as u64 };
    /// Removing a range changes the pages at its two ends.
    pub const CUT: Cost = Cost { keys: 2, bytes: record::PUNCH_LEN as u64 };
    pub const DELETE: Cost = Cost { keys: 3, bytes: record::DELETE_LEN as u64 };

    pub fn entry(name: &[u8]) -> Cost {
        Cost { keys: 1, bytes: (record::ENTRY_LEN + name.len()) as u64 }
    }

    /// The items are neighbours, and fill three pages at most.
    pub fn xattrs(bytes: &[u8]) -> Cost {
        Cost { keys: 3, bytes: (record::XATTRS_LEN + bytes.len()) as u64 }
    }

    pub fn times(self, count: u64) -> Cost {
        Cost { keys: self.keys * count, bytes: self.bytes * count }
    }
}

impl Add for Cost {
    type Output = Cost;

    fn add(self, other: Cost) -> Cost {
        Cost { keys: self.keys + other.keys, bytes: self.bytes + other.bytes }
    }
}

impl AddAssign for Cost {
    fn add_assign(&mut self, other: Cost) {
        *self = *self + other;
    }
}

impl SubAssign for Cost {
    fn sub_assign(&mut self, other: Cost) {
        *self = Cost { keys: self.keys - other.keys, bytes: self.bytes - other.bytes };
    }
}

/// Changes to the namespace. Every transaction takes all of them, so the namespace that a crash
/// leaves is one that existed.
#[derive(Default)]
pub struct Names {
    pub inodes: Vec<Ino>,
    /// Each with whether the transactions so far leave it free.
    pub entries: Vec<(Ino, Name, bool)>,
    pub xattrs: Vec<Ino>,
    pub deleted: Vec<Ino>,
    /// Files whose contents must be durable no later than these changes.
    pub tied: Vec<Ino>,
    pub cost: Cost,
}

/// Changes to the contents of one file. A transaction takes all of them or none.
#[derive(Default)]
pub struct Content {
    /// The lowest block at which it has been truncated.
    pub cut: Option<FileBlock>,
    chunks: Vec<ChunkIndex>,
    pub cost: Cost,
    /// Whether the file is in [`Changes::files`].
    pub listed: bool,
}

impl Content {
    pub fn is_changed(&self) -> bool {
        self.cost != Cost::default()
    }

    /// The chunks that have had unlogged blocks, in order. A truncation may have removed some.
    pub fn chunks(&mut self) -> &mut Vec<ChunkIndex> {
        self.chunks.sort_unstable();
        self.chunks.dedup();
        &mut self.chunks
    }
}

/// What the journal transaction in flight took from one file.
#[derive(Default)]
pub struct Taken {
    pub cut: Option<FileBlock>,
    pub blocks: Vec<(ChunkIndex, u32)>,
}

/// What the journal transaction in flight holds, and no staged one has repeated.
#[derive(Default)]
pub struct Unfinished {
    pub names: Names,
    pub files: FxHashMap<Ino, Taken>,
    pub cost: Cost,
    /// The blocks of data in the transaction itself.
    pub blocks: u64,
}

#[derive(Default)]
pub struct Changes {
    pub names: Names,
    /// The files whose contents have changed since the last journal transaction.
    pub files: Vec<Ino>,
    /// Of the names and of all the files.
    pub cost: Cost,
    pub unfinished: Unfinished,
    /// Inodes with neither a name nor a descriptor, whose deletion awaits admission.
    pub doomed: Vec<Ino>,
    pub inodes: crate::query::changed::Changed,
    /// Attributes hold a stamp that stands for the contents too, so they are never durable alone.
    pub stamped: bool,

    active: bool,
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        self.cost == Cost::default()
    }

    /// Whether anything has changed since [`take_activity`](Self::take_activity).
    pub fn is_active(&self) -> bool {
        self.active
    }

    pub fn take_activity(&mut self) -> bool {
        std::mem::take(&mut self.active)
    }

    fn charge_names(&mut self, cost: Cost) {
        self.names.cost += cost;
        self.cost += cost;
        self.active = true;
    }

    fn charge_content(&mut self, inode: &mut Inode, cost: Cost) {
        inode.content.cost += cost;
        self.cost += cost;
    }

    pub fn mark_attrs(&mut self, ino: Ino, inode: &mut Inode) {
        if std::mem::replace(&mut inode.tenure.pinned_until, UNLOGGED) != UNLOGGED {
            self.inodes.note(ino, inode);
            self.names.inodes.push(ino);
            self.names.tied.extend(self.stamped.then_some(ino));
            self.charge_names(Cost::INODE);
        }
    }

    /// Each version is charged for, since it may be longer than the last.
    pub fn mark_xattrs(&mut self, ino: Ino, inode: &mut Inode) {
        self.mark_attrs(ino, inode);
        self.charge_names(Cost::xattrs(inode.xattrs.as_deref().unwrap_or_default()));
        if !std::mem::replace(&mut inode.xattrs_unlogged, true) {
            self.names.xattrs.push(ino);
        }
    }

    pub fn mark_entry(&mut self, cache: &mut Cache, dir: Ino, name: Name, fresh: bool) {
        if let Some((_, tenure)) = cache.peek(dir).and_then(|dir| dir.entries.get_mut(&name))
            && std::mem::replace(&mut tenure.pinned_until, UNLOGGED) != UNLOGGED
        {
            self.charge_names(Cost::entry(&name));
            self.names.entries.push((dir, name, fresh));
        }
    }

    pub fn mark_deleted(&mut self, ino: Ino, inode: &Inode) {
        self.cost -= inode.content.cost;

        if inode.logged {
            self.names.deleted.push(ino);
            self.charge_names(Cost::DELETE);
        }
    }

    pub fn mark_content(&mut self, ino: Ino, inode: &mut Inode) {
        if !inode.content.is_changed() {
            self.inodes.note(ino, inode);
            self.charge_content(inode, Cost::INODE);
        }
        if !std::mem::replace(&mut inode.content.listed, true) {
            self.files.push(ino);
        }
        self.active = true;
    }

    pub fn mark_cut(&mut self, ino: Ino, inode: &mut Inode, cut: FileBlock) {
        self.mark_content(ino, inode);
        if inode.content.cut.is_none() {
            self.charge_content(inode, Cost::CUT);
        }
        inode.content.cut = Some(inode.content.cut.map_or(cut, |earlier| earlier.min(cut)));
    }

    pub fn mark_blocks(&mut self, ino: Ino, inode: &mut Inode, index: ChunkIndex, mask: u32) {
        self.mark_content(ino, inode);
        let mapping = inode.mapping(index);
        let mut cost = Cost::BLOCK.times((mask & !mapping.unlogged).count_ones().into());
        mapping.unlogged |= mask;
        if std::mem::replace(&mut mapping.tenure.pinned_until, UNLOGGED) != UNLOGGED {
            inode.content.chunks.push(index);
            cost += Cost::CHUNK;
        }
        self.charge_content(inode, cost);
    }
}

/// Marks again the namespace changes of the unfinished journal transaction, so that the next staged
/// one does not depend on it.
pub fn recapture_names(State { changes, cache, .. }: &mut State) {
    if changes.unfinished.names.cost == Cost::default() {
        return;
    }
    let Names { inodes, entries, xattrs, deleted, tied, .. } =
        std::mem::take(&mut changes.unfinished.names);
    for ino in inodes {
        if let Some(inode) = cache.peek(ino) {
            changes.mark_attrs(ino, inode);
        }
    }
    for ino in xattrs {
        if let Some(inode) = cache.peek(ino).filter(|inode| !inode.xattrs_unlogged) {
            changes.mark_xattrs(ino, inode);
        }
    }
    // A name may be free only thanks to the journal transaction.
    changes.names.entries.iter_mut().for_each(|(_, _, fresh)| *fresh = false);
    entries.into_iter().for_each(|(dir, name, _)| changes.mark_entry(cache, dir, name, false));
    changes.charge_names(Cost::DELETE.times(deleted.len() as u64));
    changes.names.deleted.extend(deleted);
    changes.names.tied.extend(tied);
}

/// Does the same for the contents of one file.
pub fn recapture_content(State { changes, cache, pages, layout, .. }: &mut State, ino: Ino) {
    let Some((taken, inode)) = changes.unfinished.files.remove(&ino).zip(cache.peek(ino)) else {
        return;
    };
    changes.mark_content(ino, inode);
    if let Some(cut) = taken.cut {
        changes.mark_cut(ino, inode, cut);
    }
    for (index, mask) in taken.blocks {
        let Some(mapping) = inode.chunks.get_mut(index) else { continue };
        for slot in slots(mask) {
            if mapping.pointers.0[slot].is_some_and(|pointer| layout.segment_of(pointer).is_none())
            {
                pages.take_back(ino, index.block(slot), mapping);
            }
        }
        changes.mark_blocks(ino, inode, index, mask);
    }
}
