//! One chunk of a block map.

use format::item::{CHUNK_BLOCKS, Chunk};
use format::{Heat, Pointer};

use super::heat::History;
use crate::store::tenure::Tenure;

const _: () = assert!(CHUNK_BLOCKS == u32::BITS as usize, "a mask has a bit for each slot");

/// Each mask has a bit for each slot. Only stores change a mapping: the page store its pointers and
/// its first two masks, and the change store `unlogged`.
#[derive(Default)]
pub struct Mapping {
    pub(in crate::store) pointers: Chunk,
    /// The block has a page in memory.
    pub(in crate::store) resident: u32,
    /// The page is all there is: the block has no pointer yet.
    pub(in crate::store) dirty: u32,
    /// No transaction tells of this version of the block.
    pub(in crate::store) unlogged: u32,
    pub(in crate::store) tenure: Tenure,
    pub(super) history: History,
}

impl Mapping {
    pub(super) fn new(pointers: Chunk, lap: u32) -> Mapping {
        Mapping { pointers, tenure: Tenure::new(lap), ..Mapping::default() }
    }

    pub fn is_hole(&self) -> bool {
        self.dirty == 0 && self.pointers.pointers().next().is_none()
    }

    /// A bit for each slot that is not a hole.
    pub fn filled(&self) -> u32 {
        self.pointers.pointers().fold(self.dirty, |mask, (slot, _)| mask | 1 << slot)
    }

    /// A bit for each slot whose page has no place on the device yet.
    pub fn dirty_slots(&self) -> u32 {
        self.dirty
    }

    #[inline]
    pub fn pointer(&self, slot: usize) -> Option<Pointer> {
        self.pointers.0[slot]
    }

    #[inline]
    pub fn is_resident(&self, slot: usize) -> bool {
        self.resident >> slot & 1 == 1
    }

    #[inline]
    pub fn is_dirty(&self, slot: usize) -> bool {
        self.dirty >> slot & 1 == 1
    }

    pub fn heat(&self, slot: usize, lap: u32) -> Heat {
        self.history.heat(slot, lap)
    }

    /// Counts an overwrite, and gives the heat that the block had earned before it.
    pub fn count_overwrite(&mut self, slot: usize, lap: u32) -> Heat {
        self.history.overwrite(slot, lap)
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
