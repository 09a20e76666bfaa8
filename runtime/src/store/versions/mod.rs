//! The versions of files that queries see.
//!
//! A close or an `fsync` *seals* a file, and its state then is its latest version. Nothing is kept
//! for a file that has not changed since. Otherwise a version is the file as it is now, except for
//! the blocks that have been replaced, whose old places are pinned here. A query keeps the version
//! that it is reading, however many later ones come, and even if the file is deleted. Where there is
//! no room for that, the version is *lost*: writers never wait for one, and never fail because of one.

mod describe;

mod preserve;
mod version;

use std::collections::BTreeSet;
use std::ops::Range;

use bdev::Reservation;
use format::item::{Chunk, ChunkIndex};
use format::{BLOCK, FileBlock, Ino};
use protocol::command::{Move, Piece};
use rustc_hash::FxHashMap;
use slab::Slab;
use smallvec::SmallVec;

use super::space::Space;
use crate::config::Config;
pub use preserve::Current;
pub use version::chunks_of;
use version::{Blocks, Content, Footprint, Version, mask_of};

type Ids = SmallVec<[usize; 2]>;

pub struct Versions {
    all: Slab<Version>,
    /// Oldest first. Only the last can be the latest.
    of_file: FxHashMap<Ino, Ids>,
    footprint: Footprint,
    /// Covers `footprint`, out of the budget for queries, of which it takes at most `most_bytes`.
    reserved: Reservation,
    most_bytes: u64,
    most_entries: usize,
    most_pages: usize,
    /// An empty map that has its memory already, so that a write and an `fsync` allocate nothing.
    spare: Blocks,
    lost: u64,
}

impl Versions {
    pub fn new(config: &Config) -> Versions {
        let most_entries = config.cache_bytes / 2 / version::ENTRY_BYTES;
        let most_pages = config.dirty_bytes / 4 / BLOCK;
        let reserved = config.query_memory.reserve(0).expect("nothing always fits");
        let most_bytes = config.query_memory.limit() / 2;
        Versions {
            all: Slab::new(),
            of_file: FxHashMap::default(),
            footprint: Footprint::default(),
            reserved,
            most_bytes,
            most_entries,
            most_pages,
            spare: Blocks::new(),
            lost: 0,
        }
    }

    /// The memory of a version before any block has been replaced.
    pub const VERSION_BYTES: usize = size_of::<Version>() + 64;

    /// The versions that have been lost since the start.
    pub fn lost(&self) -> u64 {
        self.lost
    }

    /// Keeps the latest version of a file that has `len` bytes now, until it is unpinned or lost. Gives
    /// its number and its length.
    pub fn pin_latest(&mut self, ino: Ino, len: u64) -> (usize, u64) {
        let id = *self.with_latest(ino, len).last().expect("there is a latest");
        self.all[id].readers += 1;
        (id, self.all[id].len)
    }

    pub fn is_deleted(&self, id: usize) -> bool {
        self.all[id].is_deleted
    }

    pub fn is_lost(&self, id: usize) -> bool {
        self.all[id].is_lost
    }

    pub fn has_any(&self, ino: Ino) -> bool {
        self.of_file.contains_key(&ino)
    }

    pub fn count(&self) -> usize {
        self.all.len()
    }

    /// The files that have changed since their latest version.
    pub fn rewritten(&self) -> impl Iterator<Item = Ino> {
        let rewritten = self.all.iter().filter(|(_, version)| version.is_latest && version.is_old);
        rewritten.map(|(_, version)| version.ino)
    }

    /// All the versions of a file, of which the last is its latest. The file has `len` bytes now.
    fn with_latest(&mut self, ino: Ino, len: u64) -> Ids {
        let ids = self.of_file.entry(ino).or_default();
        if ids.last().is_none_or(|&last| !self.all[last].is_latest) {
            ids.push(self.all.insert(Version::new(ino, len, std::mem::take(&mut self.spare))));
        }
        SmallVec::from_slice(ids)
    }

    fn old_latest(&self, ino: Ino) -> Option<usize> {
        let last = self.of_file.get(&ino)?.last().copied();
        last.filter(|&id| self.all[id].is_latest && self.all[id].is_old)
    }

    /// Whether the file has changed since its latest version.
    pub fn is_rewritten(&self, ino: Ino) -> bool {
        self.old_latest(ino).is_some()
    }

    /// Makes the file's present state its latest version.
    pub fn seal(&mut self, space: &mut Space, ino: Ino) {
        let Some(id) = self.old_latest(ino) else { return };
        self.all[id].is_latest = false;
        self.drop_if_unused(space, id);
    }

    /// Comes when more users may be able to read a file. They must not see what it footprint before.
    pub fn withhold(&mut self, space: &mut Space, ino: Ino) {
        if let Some(id) = self.old_latest(ino).filter(|&id| self.all[id].len > 0) {
            self.lose(space, id);
        }
    }

    pub fn unpin(&mut self, space: &mut Space, id: usize) {
        self.all[id].readers -= 1;
        self.drop_if_unused(space, id);
    }

    fn drop_if_unused(&mut self, space: &mut Space, id: usize) {
        let version = &self.all[id];
        if version.readers > 0 || (version.is_latest && version.is_old) {
            return;
        }
        let mut version = self.all.remove(id);
        version.clear(&mut self.footprint, space);
        let ids = self.of_file.get_mut(&version.ino).expect("every version is listed");
        ids.retain(|other| *other != id);
        if ids.is_empty() {
            self.of_file.remove(&version.ino);
        }
        self.spare = version.blocks;
        self.release_memory();
    }

    pub fn lose(&mut self, space: &mut Space, id: usize) {
        let version = &mut self.all[id];
        self.lost += u64::from(!std::mem::replace(&mut version.is_lost, true));
        version.clear(&mut self.footprint, space);
        self.release_memory();
    }

    fn release_memory(&mut self) {
        let bytes = self.footprint.bytes();
        if bytes != self.reserved.bytes() {
            assert!(self.reserved.resize(bytes), "what versions hold has been reserved");
        }
    }

    /// Loses a version if it has taken the last of the memory.
    fn keep_within_memory(&mut self, space: &mut Space, id: usize) {
        let bytes = self.footprint.bytes();
        let is_allowed = self.footprint.entries <= self.most_entries
            && self.footprint.pages <= self.most_pages
            && bytes <= self.most_bytes;
        if !is_allowed || !self.reserved.resize(bytes) {
            self.lose(space, id);
        }
    }

    /// Loses the largest versions until the rest take a quarter of the memory that they may. The
    /// drive's share of the budget is then free of them.
    pub fn shed_memory(&mut self, space: &mut Space) {
        let allowed = self.most_bytes / 4;
        if self.footprint.bytes() <= allowed {
            return;
        }
        let mut by_size: Vec<_> =
            self.all.iter().map(|(id, it)| (it.footprint().bytes(), id)).collect();
        by_size.sort_unstable();
        while self.footprint.bytes() > allowed
            && let Some((_, largest)) = by_size.pop()
        {
            self.lose(space, largest);
        }
    }

    /// Loses the largest versions until the rest pin no more than `bytes` of the main area, and says
    /// whether it had to.
    pub fn shed(&mut self, space: &mut Space, bytes: u64) -> bool {
        if space.kept() <= bytes {
            return false;
        }
        let mut by_size: Vec<_> = self.all.iter().map(|(id, version)| (version.kept, id)).collect();
        by_size.sort_unstable();
        while space.kept() > bytes
            && let Some((_, largest)) = by_size.pop()
        {
            self.lose(space, largest);
        }
        true
    }

    /// Follows a piece that has been copied.
    pub fn relocate(&mut self, space: &mut Space, moved: Move) {
        for &id in self.of_file.get(&moved.piece.ino).into_iter().flatten() {
            self.all[id].relocate(space, moved);
        }
    }
}

/// Keeping versions readable while checkpoints and collections free what they point at.
impl Versions {
    /// The versions with blocks that a truncation has cut off, and that only the drive's tree maps.
    pub fn relying_on_tree(&self) -> Vec<usize> {
        self.all.iter().filter(|(_, it)| !it.in_tree.is_empty()).map(|(id, _)| id).collect()
    }

    /// Pins such a version, if it still is one, and gives its file and those blocks.
    pub fn begin_rescue(&mut self, id: usize) -> Option<(Ino, Range<FileBlock>)> {
        let version = self.all.get_mut(id).filter(|version| !version.in_tree.is_empty())?;
        version.readers += 1;
        Some((version.ino, version.in_tree.clone()))
    }

    /// Saves the part of `blocks` that one chunk of the drive's tree maps.
    pub fn rescue(
        &mut self,
        space: &mut Space,
        id: usize,
        blocks: &Range<FileBlock>,
        (index, chunk): (ChunkIndex, &Chunk),
    ) {
        let content = |slot: usize| chunk.0[slot].map(Content::Stored);
        self.all[id].save((&mut self.footprint, space), (index, mask_of(index, blocks)), content);
        self.keep_within_memory(space, id);
    }

    /// Notes that the blocks from `first` on are saved. A truncation meanwhile has added earlier ones,
    /// and is in no checkpoint yet.
    pub fn end_rescue(&mut self, space: &mut Space, id: usize, first: FileBlock) {
        let in_tree = &mut self.all[id].in_tree;
        in_tree.end = in_tree.end.min(first);
        self.unpin(space, id);
    }

    pub fn pins_rings(&self) -> bool {
        self.all.iter().any(|(_, version)| version.in_rings > 0)
    }

    /// The `wanted` pieces of the versions that pin any in the rings, or else in the main area.
    pub fn pieces(&self, in_rings: bool, wanted: impl Fn(&Piece) -> bool) -> Vec<Piece> {
        let may_have = |it: &&Version| if in_rings { it.in_rings > 0 } else { it.kept > 0 };
        let versions = self.all.iter().map(|(_, version)| version);
        versions.filter(may_have).flat_map(Version::pieces).filter(wanted).collect()
    }

    /// The versions of the files that `pieces` belong to.
    pub fn holders(&self, pieces: &[Piece]) -> BTreeSet<usize> {
        pieces.iter().filter_map(|piece| self.of_file.get(&piece.ino)).flatten().copied().collect()
    }

    pub fn pinned_by(&self, id: usize, pieces: &[Piece]) -> Vec<Piece> {
        let pins = |piece: &&Piece| self.all.get(id).is_some_and(|version| version.pins(piece));
        pieces.iter().filter(pins).copied().collect()
    }
}
