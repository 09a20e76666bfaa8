//! The cached part of one file's block map. A cached chunk overrides the drive's. For any other
//! the drive is right, except from the file's [floor](BlockMap::floor) on, where a truncation that
//! it has not applied yet has left only holes.

mod chunks;
mod cuts;
mod heat;
mod mapping;

use std::ops::Range;

use format::item::{Chunk, ChunkIndex};
use format::{FileBlock, Seq};

use chunks::Chunks;
use cuts::Cuts;
pub use mapping::{Mapping, slots};

pub struct BlockMap {
    chunks: Chunks,
    cuts: Cuts,
    /// The chunks before this one are known to be all holes, so a search for data skips them.
    holes_below: ChunkIndex,
    /// The number of the stream's batch that holds the file's latest streamed data.
    last_batch: u64,
    /// Where the last write ended.
    write_end: u64,
}

impl BlockMap {
    pub(super) fn new() -> BlockMap {
        BlockMap {
            chunks: Chunks::default(),
            cuts: Cuts::default(),
            holes_below: ChunkIndex(0),
            last_batch: 0,
            write_end: 0,
        }
    }
    pub(super) fn caches_nothing(&self) -> bool {
        self.chunks.is_empty()
    }

    pub fn contains(&self, index: ChunkIndex) -> bool {
        self.chunks.contains(index)
    }

    #[inline]
    pub fn get(&self, index: ChunkIndex) -> Option<&Mapping> {
        self.chunks.get(index)
    }

    #[inline]
    pub fn get_mut(&mut self, index: ChunkIndex) -> Option<&mut Mapping> {
        self.chunks.get_mut(index)
    }

    /// A chunk that the caller knows to be cached.
    #[inline]
    pub fn mapping(&mut self, index: ChunkIndex) -> &mut Mapping {
        self.chunks.get_mut(index).expect("the chunk is cached")
    }

    pub fn range(&self, range: Range<ChunkIndex>) -> impl Iterator<Item = (ChunkIndex, &Mapping)> {
        self.chunks.range(range)
    }

    pub(super) fn insert(&mut self, index: ChunkIndex, pointers: Chunk, lap: u32) {
        self.chunks.insert(index, Box::new(Mapping::new(pointers, lap)));
    }

    /// Takes out a chunk that the drive's tree holds as it is.
    pub(super) fn evict(&mut self, index: ChunkIndex) -> Option<Box<Mapping>> {
        let mapping = self.chunks.remove(index)?;
        assert!(mapping.dirty | mapping.unlogged == 0, "a chunk with changes is pinned");
        Some(mapping)
    }

    /// Removes the chunks from `first` on, and hands each to `gone`.
    pub(super) fn truncate(
        &mut self,
        first: ChunkIndex,
        gone: impl FnMut(ChunkIndex, &mut Mapping),
    ) {
        self.chunks.truncate(first, gone);
    }

    /// The block from which the drive's map is stale.
    pub fn floor(&self, checkpointed: Seq) -> FileBlock {
        self.cuts.floor(checkpointed)
    }

    pub fn add_cut(&mut self, cut: FileBlock, checkpointed: Seq) {
        self.cuts.add(cut, checkpointed);
    }

    /// Notes that every cut so far is in a transaction before `next`.
    pub(super) fn cuts_logged(&mut self, next: Seq) {
        self.cuts.logged(next);
    }

    /// Where a search for data from `from` on can start.
    pub fn skip_holes(&self, from: ChunkIndex) -> ChunkIndex {
        from.max(self.holes_below)
    }

    /// Notes that a search has found only holes in `chunks`.
    pub fn note_holes(&mut self, chunks: Range<ChunkIndex>) {
        if chunks.start <= self.holes_below {
            self.holes_below = self.holes_below.max(chunks.end);
        }
    }

    /// Whether a write at `offset` carries on from the last one.
    pub fn follows_last_write(&self, offset: u64) -> bool {
        self.write_end == offset
    }

    /// Notes a write of `bytes`, and says whether it carried on from the last one.
    pub fn note_write(&mut self, bytes: Range<u64>) -> bool {
        let first = ChunkIndex::of(FileBlock::holding(bytes.start)).0;
        self.holes_below = self.holes_below.min(first);
        std::mem::replace(&mut self.write_end, bytes.end) == bytes.start
    }

    /// The stream's batch that must be durable before a transaction points at this file's data.
    pub fn last_batch(&self) -> u64 {
        self.last_batch
    }

    pub fn note_streamed(&mut self, batch: u64) {
        self.last_batch = batch;
    }
}
