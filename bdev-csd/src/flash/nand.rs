//! Raw flash: a page is programmed once, and comes back only when its whole stripe is erased.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;

use bdev::BufMut;
use format::BLOCK;

/// Eight channels of two dies.
pub const DIES: usize = 16;
const READ_NS: u64 = 40_000;
const PROGRAM_NS: u64 = 200_000;
const ERASE_NS: u64 = 2_000_000;

/// In place of a page's number.
pub const NO_PAGE: u32 = u32::MAX;

/// Erase blocks on neighbouring dies, which take pages in turn and are erased together. With a
/// block on every die it is a superblock.
#[derive(Clone, Copy)]
pub struct Stripe {
    pub blocks: u32,
    pub block_pages: u32,
}

impl Stripe {
    pub const SUPERBLOCK: Stripe = Stripe { blocks: DIES as u32, block_pages: 512 };

    pub fn pages(self) -> u32 {
        self.blocks * self.block_pages
    }
}

/// What has been done for the pages of one region.
#[derive(Clone, Copy, Default)]
pub struct Work {
    pub programs: u64,
    /// An erase is shared between the regions by their pages in the stripe.
    pub erased_pages: u64,
}

pub struct Nand {
    pub stripe: Stripe,
    bytes: BufMut,
    /// Each page's spare area: the logical page that it was programmed for.
    owners: Vec<u32>,
    /// The erases of each stripe.
    pub wear: Vec<u32>,
    /// The erased stripes that nobody has taken, by wear.
    free: BTreeSet<(u32, u32)>,
    /// The first logical page of the main area. It only sorts the counts.
    main: u32,
    /// For the logical pages before `main`, and for the rest.
    pub work: [Work; 2],
    pub die_ns: [u64; DIES],
}

impl Nand {
    pub fn new(stripe: Stripe, stripes: u32, main: u32) -> io::Result<Nand> {
        let pages = stripes as usize * stripe.pages() as usize;
        Ok(Nand {
            stripe,
            bytes: bdev::allocate(pages * BLOCK)?,
            owners: vec![NO_PAGE; pages],
            wear: vec![0; stripes as usize],
            free: (0..stripes).map(|index| (0, index)).collect(),
            main,
            work: Default::default(),
            die_ns: [0; DIES],
        })
    }

    pub fn pages_of(&self, stripe: u32) -> Range<u32> {
        stripe * self.stripe.pages()..(stripe + 1) * self.stripe.pages()
    }

    /// The logical page that `page` was programmed for, unless it is erased.
    pub fn owner(&self, page: u32) -> Option<u32> {
        Some(self.owners[page as usize]).filter(|&owner| owner != NO_PAGE)
    }

    pub fn free_stripes(&self) -> u32 {
        self.free.len() as u32
    }

    pub fn take_least_worn(&mut self) -> Option<u32> {
        self.free.pop_first().map(|(_, stripe)| stripe)
    }

    /// Takes the most worn free stripe, if it has had more than `erases`.
    pub fn take_worn_beyond(&mut self, erases: u32) -> Option<u32> {
        self.free.last().filter(|&&(wear, _)| wear > erases)?;
        self.free.pop_last().map(|(_, stripe)| stripe)
    }

    pub fn read(&mut self, page: u32, into: &mut [u8]) {
        self.occupy(page, READ_NS);
        into.copy_from_slice(&self.bytes[bytes_of(page)]);
    }

    pub fn program(&mut self, page: u32, owner: u32, data: &[u8]) -> io::Result<()> {
        self.claim(page, owner)?;
        self.bytes[bytes_of(page)].copy_from_slice(data);
        Ok(())
    }

    /// Reads a programmed page, and programs another with it.
    pub fn copy(&mut self, from: u32, to: u32) -> io::Result<()> {
        self.claim(to, self.owners[from as usize])?;
        self.occupy(from, READ_NS);
        self.bytes.copy_within(bytes_of(from), bytes_of(to).start);
        Ok(())
    }

    fn claim(&mut self, page: u32, owner: u32) -> io::Result<()> {
        if self.owner(page).is_some() {
            return Err(io::Error::other(format!("flash page {page} has not been erased")));
        }
        self.owners[page as usize] = owner;
        self.work[usize::from(owner >= self.main)].programs += 1;
        self.occupy(page, PROGRAM_NS);
        Ok(())
    }

    /// Erases a stripe that was taken, and makes it free.
    pub fn erase(&mut self, stripe: u32) {
        let (pages, all) = (self.pages_of(stripe), u64::from(self.stripe.pages()));
        let mut held = [0; 2];
        for page in pages.clone() {
            self.owner(page).inspect(|&owner| held[usize::from(owner >= self.main)] += 1);
            self.owners[page as usize] = NO_PAGE;
        }
        let in_place = all * held[0] / (held[0] + held[1]).max(1);
        self.work[0].erased_pages += in_place;
        self.work[1].erased_pages += all - in_place;
        pages.take(self.stripe.blocks as usize).for_each(|page| self.occupy(page, ERASE_NS));
        self.wear[stripe as usize] += 1;
        self.free.insert((self.wear[stripe as usize], stripe));
    }

    fn occupy(&mut self, page: u32, nanos: u64) {
        let block = page / self.stripe.pages() * self.stripe.blocks + page % self.stripe.blocks;
        self.die_ns[block as usize % DIES] += nanos;
    }
}

fn bytes_of(page: u32) -> Range<usize> {
    page as usize * BLOCK..(page as usize + 1) * BLOCK
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_is_programmed_once_between_erases_and_each_step_is_counted() {
        let mut nand = Nand::new(Stripe { blocks: 2, block_pages: 4 }, 2, 100).unwrap();
        assert_eq!(nand.take_least_worn(), Some(0));
        for (page, owner) in [(0, 7), (1, 100), (2, 101), (3, 102)] {
            nand.program(page, owner, &[1; BLOCK]).unwrap();
        }
        assert!(nand.program(0, 7, &[2; BLOCK]).is_err() && nand.copy(1, 0).is_err());
        nand.copy(0, 8).unwrap();
        nand.erase(0);
        nand.program(0, 7, &[2; BLOCK]).unwrap();

        let mut page = [0; BLOCK];
        nand.read(8, &mut page);
        assert_eq!((page, nand.owner(8), nand.owner(1)), ([1; BLOCK], Some(7), None));
        assert_eq!(nand.work.map(|work| (work.programs, work.erased_pages)), [(3, 2), (3, 6)]);
        let busy = [3 * PROGRAM_NS + READ_NS + ERASE_NS, 2 * PROGRAM_NS + ERASE_NS];
        assert_eq!(nand.die_ns[..4], [busy[0], busy[1], PROGRAM_NS + READ_NS, 0]);
        assert_eq!(nand.take_least_worn(), Some(1));
    }
}
