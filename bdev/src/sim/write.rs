//! A write that is not durable yet, and the parts of it that may become so.

use std::ops::Range;
use std::rc::Rc;

use fastrand::Rng;

use super::image::{Block, Image};
use crate::{ALIGN, Buf};

const SMALL_SECTOR: usize = 512;
/// One bit for each 512 bytes of a block.
const WHOLE: u8 = u8::MAX;

/// The unit that a device writes atomically.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sector {
    /// 512 bytes.
    Small,
    /// 4 KiB.
    Large,
}

/// What a crash does to one unflushed write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// All of it reaches the medium.
    Kept,
    /// None of it does.
    Lost,
    /// Some sectors do, chosen by this seed.
    Torn(u64),
}

#[derive(Clone)]
pub(super) struct Write {
    /// Each block's index and bytes, and which of its sectors count.
    blocks: Rc<[(usize, Block, u8)]>,
}

impl Write {
    pub fn new(offset: u64, parts: &[Buf]) -> Write {
        let blocks =
            parts.iter().flat_map(|part| part.as_chunks().0).zip(offset as usize / ALIGN..);
        Write { blocks: blocks.map(|(bytes, index)| (index, Rc::new(*bytes), WHOLE)).collect() }
    }

    /// What an unmap may leave in `blocks`.
    pub fn garbage(blocks: Range<u64>) -> Write {
        let garbage = Rc::new([0xDE; ALIGN]);
        Write { blocks: blocks.map(|index| (index as usize, garbage.clone(), WHOLE)).collect() }
    }

    /// What is left of this write after `fate`.
    pub fn after(&self, fate: Fate, sector: Sector) -> Write {
        let mut rng = match fate {
            Fate::Kept => return self.clone(),
            Fate::Torn(seed) if !self.blocks.is_empty() => Rng::with_seed(seed),
            Fate::Torn(_) | Fate::Lost => return Write { blocks: Rc::default() },
        };
        let per_block = if sector == Sector::Small { ALIGN / SMALL_SECTOR } else { 1 };
        // Coin tosses alone would hardly ever leave a long write with just one sector missing.
        let (shape, pivot) = (rng.u8(..5), rng.usize(..self.blocks.len() * per_block));
        let mut keeps = |sector: usize| match shape {
            0 => sector < pivot,
            1 => sector > pivot,
            2 => sector != pivot,
            3 => sector / per_block != pivot / per_block,
            _ => rng.bool(),
        };
        let blocks = self.blocks.iter().enumerate().map(|(nth, (index, bytes, mask))| {
            let kept = (0..per_block).filter(|bit| keeps(nth * per_block + bit));
            let kept: u8 = kept.map(|bit| if per_block == 1 { WHOLE } else { 1 << bit }).sum();
            (*index, bytes.clone(), mask & kept)
        });
        Write { blocks: blocks.filter(|block| block.2 != 0).collect() }
    }

    pub fn apply(&self, image: &mut Image) {
        for (index, bytes, mask) in self.blocks.iter() {
            if *mask == WHOLE {
                image.set(*index, bytes.clone());
                continue;
            }
            for bit in (0..8).filter(|bit| mask & (1 << bit) != 0) {
                let sector = bit * SMALL_SECTOR..(bit + 1) * SMALL_SECTOR;
                image.edit(*index)[sector.clone()].copy_from_slice(&bytes[sector]);
            }
        }
    }
}
