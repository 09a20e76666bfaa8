//! Laying pieces out in granted space.

use std::collections::VecDeque;

use crate::{BLOCK_BYTES, Extent, Pointer};

/// Gives pieces ascending addresses in a list of extents. No piece spans two extents. Placing the
/// unpacked pieces before the packed ones wastes less than a block of each extent.
#[derive(Debug, Default)]
pub struct Packer {
    extents: VecDeque<Extent>,
    /// Bytes taken from the first extent.
    taken: u64,
}

impl Packer {
    /// Packs into `grant`, from its first extent on.
    pub fn new(grant: impl Into<VecDeque<Extent>>) -> Packer {
        Packer { extents: grant.into(), taken: 0 }
    }

    /// The address for a piece of `len` bytes, if there is room.
    pub fn place(&mut self, len: usize) -> Option<u64> {
        if !Pointer::packs(len) {
            self.close_block();
        }
        let footprint = Pointer::footprint_of(len);
        loop {
            let extent = self.extents.front()?;
            if self.taken + footprint <= extent.bytes() {
                self.taken += footprint;
                return Some(extent.start.offset() + self.taken - footprint);
            }
            self.extents.pop_front();
            self.taken = 0;
        }
    }

    /// Makes the next piece start a block, so that the blocks so far can be written.
    pub fn close_block(&mut self) {
        self.taken = self.taken.next_multiple_of(BLOCK_BYTES);
    }

    /// The blocks that were not reached.
    pub fn unused(mut self) -> Vec<Extent> {
        if let Some(first) = self.extents.front_mut() {
            first.take(self.taken.div_ceil(BLOCK_BYTES));
        }
        self.extents.into_iter().filter(|extent| extent.blocks > 0).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::DeviceBlock;

    #[test]
    fn short_pieces_straddle_blocks_but_not_extents() {
        let extent = |start, blocks| Extent { start: DeviceBlock(start), blocks };
        let mut packer = Packer::new(vec![extent(10, 2), extent(20, 4)]);
        let places = [3000, 3000, 3000, 4096].map(|len| packer.place(len).unwrap());
        assert_eq!(places, [40960, 40960 + 3008, 81920, 81920 + 4096]);
        assert_eq!(packer.unused(), [extent(22, 2)]);
        assert_eq!(Packer::default().place(1), None);
    }
}
