//! Judging how soon a block will die, from how often it has been overwritten.

use format::Heat;
use format::item::CHUNK_BLOCKS;

/// The recent overwrites from which a block is hot.
const HOT: u8 = 6;

/// The recent overwrites of each block of a chunk. It is kept only while the chunk is cached, and
/// one that has left the cache has not been written for a while.
#[derive(Default)]
pub struct History {
    overwrites: [u8; CHUNK_BLOCKS],
    /// The lap of the main area at the time of the last overwrite. Every lap halves the counts.
    lap: u32,
}

impl History {
    fn overwrites(&self, slot: usize, lap: u32) -> u8 {
        self.overwrites[slot].checked_shr(lap.wrapping_sub(self.lap)).unwrap_or(0)
    }

    pub fn heat(&self, slot: usize, lap: u32) -> Heat {
        match self.overwrites(slot, lap) {
            0 => Heat::Cold,
            1..HOT => Heat::Warm,
            HOT.. => Heat::Hot,
        }
    }

    /// Counts an overwrite, and gives the heat that the block had earned before it.
    pub fn overwrite(&mut self, slot: usize, lap: u32) -> Heat {
        if self.lap != lap {
            self.overwrites = std::array::from_fn(|at| self.overwrites(at, lap));
            self.lap = lap;
        }
        let heat = self.heat(slot, lap);
        // With a low ceiling, a block that is left alone cools within a few laps.
        self.overwrites[slot] = (self.overwrites[slot] + 1).min(8 * HOT);
        heat
    }
}

#[cfg(test)]
mod tests {
    use Heat::{Cold, Hot, Warm};

    use super::*;

    #[test]
    fn a_block_warms_with_overwrites_and_cools_with_laps() {
        let mut history = History::default();
        let earned = [(); 7].map(|()| history.overwrite(3, 0));
        assert_eq!(earned, [Cold, Warm, Warm, Warm, Warm, Warm, Hot]);
        (0..1000).for_each(|_| _ = history.overwrite(3, 0));
        assert_eq!([3, 4, 6, 500].map(|lap| history.heat(3, lap)), [Hot, Warm, Cold, Cold]);
        assert_eq!((history.overwrite(4, 4), history.heat(3, 4)), (Cold, Warm));
    }
}
