//! Stripe mapping, for the main area: a page keeps its place within its stripe, and the layer
//! collects nothing. The file system writes each page once, and unmaps a section to erase it.

use std::io;
use std::ops::Range;

use super::nand::Nand;

/// Data at rest is moved once its stripe is this many erases behind a free one.
pub const WEAR_GAP: u32 = 64;

pub struct StripeMap {
    pub nand: Nand,
    /// The logical page at which the first stripe starts.
    first: u32,
    places: Vec<Option<Place>>,
    /// Pages copied because others in their stripe were written twice.
    pub relocated: u64,
    /// Pages copied to level wear.
    pub levelled: u64,
}

#[derive(Clone, Copy)]
struct Place {
    stripe: u32,
    /// A page was written twice, so the stripe was replaced. This one has the pages that have not
    /// been written since. They are copied only when it is needed: after a restart the file system
    /// goes on to overwrite what it had written but not kept, so the later, the fewer.
    replaced: Option<u32>,
}

impl StripeMap {
    /// Maps the logical `pages` onto `nand`, which has at least one stripe to spare.
    pub fn new(nand: Nand, pages: Range<u32>) -> StripeMap {
        let places = vec![None; pages.len().div_ceil(nand.stripe.pages() as usize)];
        StripeMap { nand, first: pages.start, places, relocated: 0, levelled: 0 }
    }

    /// The index of a logical page's place, and its offset there.
    fn locate(&self, logical: u32) -> (usize, u32) {
        let (offset, pages) = (logical - self.first, self.nand.stripe.pages());
        ((offset / pages) as usize, offset % pages)
    }

    fn programmed(&self, stripe: u32, offset: u32) -> Option<u32> {
        let page = self.nand.pages_of(stripe).start + offset;
        self.nand.owner(page).map(|_| page)
    }

    pub fn read(&mut self, logical: u32, into: &mut [u8]) {
        let (index, offset) = self.locate(logical);
        let page = self.places[index].and_then(|Place { stripe, replaced }| {
            self.programmed(stripe, offset).or_else(|| self.programmed(replaced?, offset))
        });
        match page {
            Some(page) => self.nand.read(page, into),
            None => into.fill(0),
        }
    }

    pub fn write(&mut self, logical: u32, data: &[u8]) -> io::Result<()> {
        let (index, offset) = self.locate(logical);
        let stripe = match self.places[index].map(|place| place.stripe) {
            Some(stripe) if self.programmed(stripe, offset).is_none() => stripe,
            replaced => {
                self.merge(index)?;
                let stripe = self.take_stripe()?;
                self.places[index] = Some(Place { stripe, replaced });
                stripe
            }
        };
        self.nand.program(self.nand.pages_of(stripe).start + offset, logical, data)
    }

    /// Erases the stripes that lie wholly in `pages`.
    pub fn unmap(&mut self, pages: Range<u32>) -> io::Result<()> {
        let ((from, offset), (to, _)) = (self.locate(pages.start), self.locate(pages.end));
        for index in from + usize::from(offset > 0)..to {
            if let Some(Place { stripe, replaced }) = self.places[index].take() {
                [stripe].into_iter().chain(replaced).for_each(|stripe| self.nand.erase(stripe));
                self.level_wear()?;
            }
        }
        Ok(())
    }

    fn take_stripe(&mut self) -> io::Result<u32> {
        if self.nand.free_stripes() == 0 {
            let has_two = |place: &Option<Place>| place.is_some_and(|at| at.replaced.is_some());
            self.merge(self.places.iter().position(has_two).expect("somebody has the spare"))?;
        }
        Ok(self.nand.take_least_worn().expect("one is free"))
    }

    /// Lets go of the stripe that a place has replaced, if there is one.
    fn merge(&mut self, index: usize) -> io::Result<()> {
        if let Some(Place { stripe, replaced: Some(old) }) = self.places[index] {
            self.relocated += self.drain(old, stripe)?;
            self.places[index] = Some(Place { stripe, replaced: None });
        }
        Ok(())
    }

    /// Puts the data of the least worn stripe in the most worn free one, if they are far apart.
    fn level_wear(&mut self) -> io::Result<()> {
        let mapped = self.places.iter().enumerate().filter_map(|(index, &at)| Some((index, at?)));
        let coldest = mapped.min_by_key(|(_, place)| self.nand.wear[place.stripe as usize]);
        if let Some((index, cold)) = coldest
            && let erases = self.nand.wear[cold.stripe as usize]
            && let Some(stripe) = self.nand.take_worn_beyond(erases + WEAR_GAP)
        {
            self.levelled += self.drain(cold.stripe, stripe)?;
            self.places[index] = Some(Place { stripe, ..cold });
        }
        Ok(())
    }

    /// Copies the pages that `to` lacks, erases `from`, and gives the number copied.
    fn drain(&mut self, from: u32, to: u32) -> io::Result<u64> {
        let mut copied = 0;
        for (from, to) in self.nand.pages_of(from).zip(self.nand.pages_of(to)) {
            if self.nand.owner(from).is_some() && self.nand.owner(to).is_none() {
                self.nand.copy(from, to)?;
                copied += 1;
            }
        }
        self.nand.erase(from);
        Ok(copied)
    }
}
