//! What has changed and is in no transaction yet, and what the unfinished journal transaction
//! holds. Only the names of things are kept: a transaction takes their values from the metadata
//! store. Marking a thing pins it there, and adds its cost to a sum that bounds the next transaction.

pub mod records;

use format::item::ChunkIndex;
use format::{FileBlock, Ino, Layout, Seq};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::block_map::slots;
use super::cost::Cost;
use super::directory::Name;
use super::inode::Inode;
use super::metadata::Metadata;
use super::pages::Pages;

/// Changes to the namespace. Every transaction takes all of them, so the namespace that a crash
/// leaves is one that existed.
#[derive(Default)]
struct Names {
    inodes: Vec<Ino>,
    /// Each with whether the transactions so far leave it free.
    entries: Vec<(Ino, Name, bool)>,
    xattrs: Vec<Ino>,
    deleted: Vec<Ino>,
    /// Files whose contents must be durable no later than these changes.
    tied: Vec<Ino>,
    cost: Cost,
}

/// What the journal transaction in flight took from one file.
#[derive(Default)]
struct Taken {
    cut: Option<FileBlock>,
    blocks: Vec<(ChunkIndex, u32)>,
}

/// What the journal transaction in flight holds, and no staged one has repeated.
#[derive(Default)]
struct Unfinished {
    names: Names,
    files: FxHashMap<Ino, Taken>,
    cost: Cost,
    /// The blocks of data in the transaction itself.
    blocks: u64,
}

#[derive(Default)]
pub struct Changes {
    names: Names,
    /// The files whose contents have changed since the last journal transaction.
    files: Vec<Ino>,
    /// Of the names and of all the files.
    cost: Cost,
    unfinished: Unfinished,
    /// Inodes with neither a name nor a descriptor, whose deletion awaits admission.
    doomed: Vec<Ino>,
    /// Every inode with a change that has not been checkpointed, and some that had one.
    pending: Vec<Ino>,
    /// Attributes hold a stamp that stands for the contents too, so they are never durable alone.
    stamped: bool,

    active: bool,
}

/// How far [`Changes::prune_pending`] has got.
#[derive(Default)]
pub struct Pruning {
    kept: Vec<Ino>,
    next: usize,
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        self.cost == Cost::default()
    }

    /// The cost of all that the next journal transaction takes.
    pub fn cost(&self) -> Cost {
        self.cost
    }

    /// The part of that which every transaction takes.
    pub fn names_cost(&self) -> Cost {
        self.names.cost
    }

    /// The cost and the blocks of data that an `fsync` may recapture from the journal's transaction.
    pub fn unfinished(&self) -> (Cost, u64) {
        (self.unfinished.cost, self.unfinished.blocks)
    }

    /// Notes that the journal's transaction is durable.
    pub fn finish_round(&mut self) {
        self.unfinished = Unfinished::default();
    }

    /// Has the contents of `ino` become durable no later than the namespace's changes so far.
    pub fn tie(&mut self, ino: Ino) {
        self.names.tied.push(ino);
    }

    /// Ties every inode whose attributes change from now on, as a node of a cluster must.
    pub fn tie_stamps(&mut self) {
        self.stamped = true;
    }

    /// The files whose contents an `fsync` of `ino` makes durable.
    pub fn files_to_sync(&self, ino: Ino) -> SmallVec<[Ino; 4]> {
        let mut files = SmallVec::from_slice(&self.names.tied);
        files.push(ino);
        files.sort_unstable();
        files.dedup();
        files
    }

    /// Takes the list of changed files for a round of the journal.
    pub fn take_files(&mut self, metadata: &mut Metadata) -> Vec<Ino> {
        let mut files = std::mem::take(&mut self.files);
        files.sort_unstable();
        files.dedup();
        for &ino in &files {
            metadata.peek(ino).into_iter().for_each(|inode| inode.marks.listed = false);
        }
        files
    }

    /// Takes back that list for its capacity, so that no write has to allocate.
    pub fn recycle_files(&mut self, mut files: Vec<Ino>) {
        files.clear();
        files.append(&mut self.files);
        self.files = files;
    }

    /// Lists an inode that has neither a name nor a use, for deletion.
    pub fn doom(&mut self, ino: Ino) {
        self.doomed.push(ino);
    }

    pub fn has_doomed(&self) -> bool {
        !self.doomed.is_empty()
    }

    pub fn pop_doomed(&mut self) -> Option<Ino> {
        self.doomed.pop()
    }

    pub fn unlist_doomed(&mut self, ino: Ino) {
        self.doomed.retain(|&doomed| doomed != ino);
    }

    /// Leaves the doomed inodes for the next start to delete.
    pub fn abandon_doomed(&mut self) {
        self.doomed.clear();
    }

    /// The inodes that the drive's tree may not hold as they are now.
    pub fn pending(&self) -> &[Ino] {
        &self.pending
    }

    fn note_pending(&mut self, ino: Ino, inode: &mut Inode) {
        if !std::mem::replace(&mut inode.marks.noted, true) {
            self.pending.push(ino);
        }
    }

    /// Takes a step in dropping the pending inodes that a checkpoint has dealt with, and says whether
    /// it was the last. The list stays whole until then.
    pub fn prune_pending(
        &mut self,
        metadata: &mut Metadata,
        checkpointed: Seq,
        pruning: &mut Pruning,
    ) -> bool {
        let Pruning { kept, next } = pruning;
        for &ino in self.pending[*next..].iter().take(256) {
            if let Some(inode) = metadata.peek(ino) {
                inode.marks.noted = inode.is_pending(checkpointed);
                kept.extend(inode.marks.noted.then_some(ino));
            }
            *next += 1;
        }
        if *next < self.pending.len() {
            return false;
        }
        kept.sort();
        kept.dedup();
        self.pending.clear();
        self.pending.append(kept);
        true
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
        inode.marks.cost += cost;
        self.cost += cost;
    }

    pub fn mark_attrs(&mut self, ino: Ino, inode: &mut Inode) {
        if inode.tenure.mark() {
            self.note_pending(ino, inode);
            self.names.inodes.push(ino);
            self.names.tied.extend(self.stamped.then_some(ino));
            self.charge_names(Cost::INODE);
        }
    }

    /// Each version is charged for, since it may be longer than the last.
    pub fn mark_xattrs(&mut self, ino: Ino, inode: &mut Inode) {
        self.mark_attrs(ino, inode);
        self.charge_names(Cost::xattrs(inode.extras.xattrs.as_deref().unwrap_or_default()));
        if !std::mem::replace(&mut inode.marks.xattrs_unlogged, true) {
            self.names.xattrs.push(ino);
        }
    }

    pub fn mark_entry(&mut self, metadata: &mut Metadata, dir: Ino, name: Name, fresh: bool) {
        if let Some((_, tenure)) = metadata.peek(dir).and_then(|dir| dir.names.entry_mut(&name))
            && tenure.mark()
        {
            self.charge_names(Cost::entry(&name));
            self.names.entries.push((dir, name, fresh));
        }
    }

    pub fn mark_deleted(&mut self, ino: Ino, inode: &Inode) {
        self.cost -= inode.marks.cost;

        if inode.marks.logged {
            self.names.deleted.push(ino);
            self.charge_names(Cost::DELETE);
        }
    }

    pub fn mark_content(&mut self, ino: Ino, inode: &mut Inode) {
        if !inode.has_unlogged_contents() {
            self.note_pending(ino, inode);
            self.charge_content(inode, Cost::INODE);
        }
        if !std::mem::replace(&mut inode.marks.listed, true) {
            self.files.push(ino);
        }
        self.active = true;
    }

    pub fn mark_cut(&mut self, ino: Ino, inode: &mut Inode, cut: FileBlock) {
        self.mark_content(ino, inode);
        if inode.marks.cut.is_none() {
            self.charge_content(inode, Cost::CUT);
        }
        inode.marks.cut = Some(inode.marks.cut.map_or(cut, |earlier| earlier.min(cut)));
    }

    pub fn mark_blocks(&mut self, ino: Ino, inode: &mut Inode, index: ChunkIndex, mask: u32) {
        self.mark_content(ino, inode);
        let mapping = inode.blocks.mapping(index);
        let mut cost = Cost::BLOCK.times((mask & !mapping.unlogged).count_ones().into());
        mapping.unlogged |= mask;
        if mapping.tenure.mark() {
            inode.marks.chunks.push(index);
            cost += Cost::CHUNK;
        }
        self.charge_content(inode, cost);
    }

    /// Marks again the namespace changes of the unfinished journal transaction, so that the next staged
    /// one does not depend on it.
    pub fn recapture_names(&mut self, metadata: &mut Metadata) {
        if self.unfinished.names.cost == Cost::default() {
            return;
        }
        let Names { inodes, entries, xattrs, deleted, tied, .. } =
            std::mem::take(&mut self.unfinished.names);
        for ino in inodes {
            if let Some(inode) = metadata.peek(ino) {
                self.mark_attrs(ino, inode);
            }
        }
        for ino in xattrs {
            if let Some(inode) = metadata.peek(ino).filter(|inode| !inode.marks.xattrs_unlogged) {
                self.mark_xattrs(ino, inode);
            }
        }
        // A name may be free only thanks to the journal transaction.
        self.names.entries.iter_mut().for_each(|(_, _, fresh)| *fresh = false);
        entries.into_iter().for_each(|(dir, name, _)| self.mark_entry(metadata, dir, name, false));
        self.charge_names(Cost::DELETE.times(deleted.len() as u64));
        self.names.deleted.extend(deleted);
        self.names.tied.extend(tied);
    }

    /// Does the same for the contents of one file.
    pub fn recapture_content(
        &mut self,
        metadata: &mut Metadata,
        pages: &mut Pages,
        layout: &Layout,
        ino: Ino,
    ) {
        let Some((taken, inode)) = self.unfinished.files.remove(&ino).zip(metadata.peek(ino))
        else {
            return;
        };
        self.mark_content(ino, inode);
        if let Some(cut) = taken.cut {
            self.mark_cut(ino, inode, cut);
        }
        for (index, mask) in taken.blocks {
            let Some(mapping) = inode.blocks.get_mut(index) else { continue };
            for slot in slots(mask) {
                if mapping.pointers.0[slot]
                    .is_some_and(|pointer| layout.segment_of(pointer).is_none())
                {
                    pages.take_back(ino, index.block(slot), mapping);
                }
            }
            self.mark_blocks(ino, inode, index, mask);
        }
    }
}

#[cfg(test)]
mod tests {
    use format::transaction::Ring;
    use format::{Attrs, Kind, Time};

    use super::*;

    #[test]
    fn a_changed_inode_stays_cached_until_its_transaction_is_checkpointed() {
        let (mut metadata, mut changes) = (Metadata::new(Ino(2), 1 << 20), Changes::default());
        let now = Time::default();
        let ino = metadata.create(Attrs {
            kind: Kind::File,
            mode: 0,
            uid: 0,
            gid: 0,
            nlink: 1,
            parent: Ino(0),
            device: 0,
            atime: now,
            mtime: now,
            ctime: now,
            stamp: 0,
        });
        let evicts = |metadata: &mut Metadata, checkpointed| {
            metadata.advance_clock(u32::MAX, Seq(checkpointed)).is_some()
        };
        (0..2).for_each(|_| changes.mark_attrs(ino, metadata.held(ino)));
        assert_eq!(changes.cost(), Cost::INODE);
        assert!(!evicts(&mut metadata, 9));

        let pages =
            Pages::new(std::rc::Rc::new(bdev::Malloc::new(1 << 20).unwrap()), 1 << 20).unwrap();
        let debt = changes.take(
            &mut metadata,
            &pages,
            Ring::Staging,
            &[],
            Seq(1),
            &mut records::Draft::default(),
        );
        assert!(debt.cost == Cost::INODE && changes.is_empty());
        assert_eq!([0, 1].map(|checkpointed| evicts(&mut metadata, checkpointed)), [false, true]);
    }
}
