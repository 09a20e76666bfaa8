//! Which pages of the metadata region are in use.

use format::BLOCK;
use format::space_map::bitmap_len;
use rustc_hash::FxHashMap;

pub struct PageBitmap {
    pages: u64,
    /// As it will next be committed, in its form on the media.
    bits: Vec<u8>,
    /// Each block that has changed, as it was last committed. Those pages must outlive a crash.
    committed: FxHashMap<usize, Box<[u8]>>,
    used: u64,
    /// The pages that are used now or were at the last commit.
    taken: u64,
    /// The byte of the bitmap in which the last page was allocated.
    cursor: usize,
}

fn count(bits: &[u8]) -> u64 {
    bits.iter().map(|byte| u64::from(byte.count_ones())).sum()
}

impl PageBitmap {
    pub fn new(pages: u64) -> PageBitmap {
        let (bits, committed) = (vec![0; bitmap_len(pages)], FxHashMap::default());
        PageBitmap { pages, bits, committed, used: 0, taken: 0, cursor: 0 }
    }

    pub fn blocks(&self) -> usize {
        self.bits.len() / BLOCK
    }

    pub fn block(&self, index: usize) -> &[u8] {
        &self.bits[index * BLOCK..][..BLOCK]
    }

    /// Fills a block with committed bits. None of its old bits may be counted as used.
    pub fn load_block(&mut self, index: usize, block: &[u8]) {
        self.bits[index * BLOCK..][..BLOCK].copy_from_slice(block);
        self.used += count(block);
        self.taken = self.used;
    }

    pub fn used(&self) -> u64 {
        self.used
    }

    pub fn available(&self) -> u64 {
        self.pages.saturating_sub(self.taken)
    }

    pub fn is_used(&self, page: u32) -> bool {
        self.bits[page as usize / 8] >> (page % 8) & 1 == 1
    }

    /// Takes a free page at or after the one taken last, so that a commit writes in runs.
    pub fn allocate(&mut self) -> Option<u32> {
        let free_in = |at: usize| {
            let committed = self.committed.get(&(at / BLOCK)).map_or(0, |block| block[at % BLOCK]);
            let bit = (self.bits[at] | committed).trailing_ones();
            Some(at as u64 * 8 + u64::from(bit)).filter(|&page| bit < 8 && page < self.pages)
        };
        let bytes = (self.cursor..self.pages.div_ceil(8) as usize).chain(0..self.cursor);
        let page = bytes.filter(|&at| self.bits[at] != u8::MAX).find_map(free_in)? as u32;
        self.cursor = page as usize / 8;
        self.set(page, true);
        Some(page)
    }

    pub fn set(&mut self, page: u32, used: bool) {
        if self.is_used(page) == used {
            return;
        }
        let (at, bit, change) = (page as usize / 8, 1 << (page % 8), if used { 1 } else { -1 });
        let old = || self.bits[at - at % BLOCK..][..BLOCK].into();
        if self.committed.entry(at / BLOCK).or_insert_with(old)[at % BLOCK] & bit == 0 {
            self.taken = self.taken.saturating_add_signed(change);
        }
        self.bits[at] ^= bit;
        self.used = self.used.saturating_add_signed(change);
    }

    /// The blocks that have changed since the last commit, in no order.
    pub fn changed_blocks(&self) -> impl Iterator<Item = usize> {
        self.committed.keys().copied()
    }

    pub fn roll_back(&mut self) {
        for (index, old) in std::mem::take(&mut self.committed) {
            self.used -= count(self.block(index));
            self.load_block(index, &old);
        }
    }

    pub fn committed(&mut self) {
        self.committed = FxHashMap::default();
        self.taken = self.used;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_committed_page_is_given_out_again_only_after_the_next_commit() {
        let mut bitmap = PageBitmap::new(11);
        assert!(std::iter::from_fn(|| bitmap.allocate()).eq(0..11));
        bitmap.set(2, false);
        bitmap.committed();
        bitmap.set(9, false);
        assert_eq!((bitmap.used(), bitmap.available()), (9, 1));
        assert_eq!([bitmap.allocate(), bitmap.allocate()], [Some(2), None]);
        bitmap.committed();
        assert_eq!([bitmap.allocate(), bitmap.allocate()], [Some(9), None]);
        bitmap.set(0, false);
        bitmap.roll_back();
        assert_eq!((bitmap.used(), bitmap.available()), (10, 1));
        assert!(bitmap.is_used(0) && !bitmap.is_used(9));
    }
}
