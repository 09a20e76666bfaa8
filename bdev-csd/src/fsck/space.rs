//! Accounting for all space: nothing is used twice, and the space map and the reverse index say
//! what the tree implies.

use format::item::ChunkIndex;
use format::{BLOCK_BYTES, Ino, Layout, Pointer, Segment, narrow};
use protocol::command::Piece;
use rustc_hash::{FxHashMap, FxHashSet};

use super::report::Findings;
use crate::space_map::SpaceMap;

pub struct SpaceCheck {
    layout: Layout,
    /// The map that the tree implies.
    implied: SpaceMap,
    /// A bit for each block of the main area that holds anything.
    blocks: Vec<u64>,
    /// For blocks of packed pieces, a bit for each grain.
    grains: FxHashMap<u64, u64>,
    /// Owners that no summary has named yet. Summaries sort last in the tree.
    unindexed: FxHashSet<(Segment, Ino, ChunkIndex)>,
}

impl SpaceCheck {
    pub fn new(layout: Layout) -> SpaceCheck {
        let (grains, unindexed) = Default::default();
        let blocks = vec![0; narrow(layout.main.blocks.div_ceil(64))];
        SpaceCheck { layout, implied: SpaceMap::empty(layout), blocks, grains, unindexed }
    }

    pub fn page(&mut self, page: u32, findings: &mut Findings) {
        if self.implied.is_page_used(page) {
            findings.add(format!("metadata page {page} is in the tree twice"), []);
        }
        self.implied.set_page(page, true);
    }

    /// Counts a piece, and says whether it has a place of its own in the main area.
    pub fn piece(&mut self, Piece { ino, block, pointer }: Piece, findings: &mut Findings) -> bool {
        let segment = self.implied.add(pointer).ok().filter(|_| self.claim(pointer));
        match segment {
            Some(segment) => drop(self.unindexed.insert((segment, ino, ChunkIndex::of(block).0))),
            None => findings.add(
                format!("block {block} of inode {ino} is in space that is not its own"),
                [ino],
            ),
        }
        segment.is_some()
    }

    fn claim(&mut self, pointer: Pointer) -> bool {
        let start = pointer.address() - self.layout.main.start.offset();
        let grains = (1u128 << (pointer.footprint() / Pointer::GRAIN)) - 1;
        let grains = grains << (start % BLOCK_BYTES / Pointer::GRAIN);
        let masks = (start / BLOCK_BYTES..)
            .zip([grains & u128::from(u64::MAX), grains >> 64].map(narrow::<_, u64>));
        masks.filter(|&(_, mask)| mask != 0).all(|(block, mask)| {
            let (word, bit) = (&mut self.blocks[narrow::<_, usize>(block / 64)], 1 << (block % 64));
            let whole = if *word & bit == 0 { 0 } else { u64::MAX };
            let taken = self.grains.get(&block).copied().unwrap_or(whole);
            *word |= bit;
            if pointer.is_packed() {
                self.grains.insert(block, taken | mask);
            }
            taken & mask == 0
        })
    }

    pub fn summary(&mut self, segment: Segment, owners: &[(Ino, ChunkIndex)]) {
        for &(ino, chunk) in owners {
            self.unindexed.remove(&(segment, ino, chunk));
        }
    }

    pub fn compare(&self, stored: &SpaceMap, findings: &mut Findings) {
        for page in 0..narrow::<_, u32>(self.layout.metadata.blocks) {
            if stored.is_page_used(page) != self.implied.is_page_used(page) {
                findings.add(format!("the space map is wrong about metadata page {page}"), []);
            }
        }
        for (segment, (stored, implied)) in
            (0..).zip(stored.segments().zip(self.implied.segments()))
        {
            if stored.grains != implied.grains || stored.end < implied.end {
                findings.add(format!("the space map is wrong about segment {segment}"), []);
            }
        }
        for &(segment, ino, _) in &self.unindexed {
            findings.add(
                format!("the summary of segment {segment} lacks blocks of inode {ino}"),
                [ino],
            );
        }
    }
}
