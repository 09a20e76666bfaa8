//! Page mapping: every write goes to the next page of one log, and the layer collects its own
//! garbage, greedily, a stripe at a time.

use std::io;
use std::ops::Range;

use super::nand::{NO_PAGE, Nand};

pub struct PageMap {
    pub nand: Nand,
    /// The flash page of each logical one.
    map: Vec<u32>,
    /// For each stripe that has been taken, the pages in it that the map points at.
    valid: Vec<Option<u32>>,
    /// What is left of the stripe being filled.
    head: Range<u32>,
}

/// Collection starts below this many free stripes: 5% of all, and at least one more than it needs.
fn low_water(stripes: u32) -> u32 {
    (stripes / 20).max(2)
}

/// The fewest stripes that can hold `logical` of them: at low water, some full one has garbage.
pub fn least_stripes(logical: u32) -> u32 {
    (logical..).find(|&stripes| stripes >= logical + low_water(stripes) + 2).expect("it grows")
}

impl PageMap {
    /// Maps `pages` onto `nand`, which has [`least_stripes`] or more.
    pub fn new(nand: Nand, pages: u32) -> PageMap {
        let valid = vec![None; nand.wear.len()];
        PageMap { nand, map: vec![NO_PAGE; pages as usize], valid, head: 0..0 }
    }

    pub fn read(&mut self, logical: u32, into: &mut [u8]) {
        match self.map[logical as usize] {
            NO_PAGE => into.fill(0),
            page => self.nand.read(page, into),
        }
    }

    pub fn write(&mut self, logical: u32, data: &[u8]) -> io::Result<()> {
        while self.nand.free_stripes() < low_water(self.valid.len() as u32) {
            self.collect()?;
        }
        let page = self.append(logical);
        self.nand.program(page, logical, data)
    }

    pub fn unmap(&mut self, pages: Range<u32>) {
        pages.for_each(|logical| self.point(logical, NO_PAGE));
    }

    /// Gives a logical page the next page of the log.
    fn append(&mut self, logical: u32) -> u32 {
        if self.head.is_empty() {
            let stripe = self.nand.take_least_worn().expect("collection keeps one free");
            (self.valid[stripe as usize], self.head) = (Some(0), self.nand.pages_of(stripe));
        }
        let page = self.head.next().expect("it is not empty");
        self.point(logical, page);
        page
    }

    fn point(&mut self, logical: u32, page: u32) {
        let old = std::mem::replace(&mut self.map[logical as usize], page);
        for (page, change) in [(old, -1), (page, 1)].into_iter().filter(|pair| pair.0 != NO_PAGE) {
            let valid = &mut self.valid[(page / self.nand.stripe.pages()) as usize];
            *valid = valid.map(|valid| valid.saturating_add_signed(change));
        }
    }

    fn collect(&mut self) -> io::Result<()> {
        let open = self.head.clone().next().map(|page| page / self.nand.stripe.pages());
        let full = (0..).zip(&self.valid).filter(|&(stripe, _)| Some(stripe) != open);
        let ranked = full
            .filter_map(|(stripe, &valid)| Some((valid?, self.nand.wear[stripe as usize], stripe)));
        let (.., victim) = ranked.min().expect("few are free, so some are full");
        for from in self.nand.pages_of(victim) {
            if let Some(logical) = self.nand.owner(from)
                && self.map[logical as usize] == from
            {
                let to = self.append(logical);
                self.nand.copy(from, to)?;
            }
        }
        self.valid[victim as usize] = None;
        self.nand.erase(victim);
        Ok(())
    }
}
