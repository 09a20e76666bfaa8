//! A model of an SSD, in memory: raw flash under one of two translation layers. It counts what the
//! flash does and the time that this would take. It does not wait for that time.
//!
//! `nand` is the raw flash. `page_map` maps each page by itself and collects garbage as a conventional
//! drive does, and `stripe_map` maps whole stripes. The benchmarks compare write amplification on them.

mod nand;
mod page_map;
mod stripe_map;
#[cfg(test)]
mod tests;

use std::cell::RefCell;
use std::io;
use std::ops::Range;

use bdev::{Bdev, Buf, BufMut, Info, Io};
use format::{BLOCK, BLOCK_BYTES, Layout};
use protocol::status;

use nand::{DIES, Nand, Stripe};
use page_map::PageMap;
use stripe_map::StripeMap;

/// The share of the flash, in percent, that the device does not show.
const OVER_PROVISIONING: u32 = 7;
/// Pages are numbered with 32 bits.
const MAX_BYTES: u64 = 1 << 43;

/// A flash translation layer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ftl {
    /// Maps all of the device by page, and collects garbage unknown to the file system.
    Conventional,
    /// The sFTL: does that only for the regions before the main area, and maps the main area by
    /// section, so that the file system's collection is the only one there.
    Separate,
}

/// A volatile device that models flash.
pub struct Flash {
    size: u64,
    ftl: Ftl,
    /// The first page of the main area.
    main: u32,
    layers: RefCell<Layers>,
}

struct Layers {
    by_page: PageMap,
    /// The main area, under the sFTL.
    by_stripe: Option<StripeMap>,
    /// Pages that the host has written, before the main area and in it.
    written: [u64; 2],
}

impl Flash {
    /// The bytes of a superblock: an erase block of 2 MiB on each of 16 dies. A section of this
    /// size is spread over all dies.
    pub const SUPERBLOCK_BYTES: u64 = 32 << 20;

    /// Allocates a blank device of `size` bytes, for a file system that is to have `layout`.
    pub fn new(size: u64, ftl: Ftl, layout: &Layout) -> io::Result<Flash> {
        if size > MAX_BYTES || !layout.is_valid() || layout.main.end().offset() > size {
            let text = "modelled flash must hold its file system, and can have at most 8 TiB";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, text));
        }
        let (pages, main) = ((size / BLOCK_BYTES) as u32, layout.main.start.0 as u32);
        let (whole, superblocks) = (Stripe::SUPERBLOCK, superblocks(size));
        let (by_page, by_stripe) = match ftl {
            Ftl::Conventional => (PageMap::new(Nand::new(whole, superblocks, main)?, pages), None),
            Ftl::Separate => {
                let stripe = Stripe { blocks: layout.section_segments.min(whole.blocks), ..whole };
                let stripes = (pages - main).div_ceil(stripe.pages()) + 1;
                // The main area needs one spare, and the other regions get the rest.
                let rest = superblocks - (stripes * stripe.blocks).div_ceil(whole.blocks);
                let rest = rest.max(page_map::least_stripes(main.div_ceil(whole.pages())));
                let by_stripe = StripeMap::new(Nand::new(stripe, stripes, main)?, main..pages);
                (PageMap::new(Nand::new(whole, rest, main)?, main), Some(by_stripe))
            }
        };
        let layers = RefCell::new(Layers { by_page, by_stripe, written: [0; 2] });
        Ok(Flash { size: u64::from(pages) * BLOCK_BYTES, ftl, main, layers })
    }

    /// The memory that a device of `size` bytes takes, to within two superblocks.
    pub fn memory(size: u64) -> u64 {
        let flash = u64::from(superblocks(size.min(MAX_BYTES))) * Flash::SUPERBLOCK_BYTES;
        (flash + flash / 512).max(size)
    }

    /// What the flash has done so far.
    pub fn status(&self) -> status::Flash {
        let Layers { by_page, by_stripe, written } = &*self.layers.borrow();
        let arrays = || [&by_page.nand].into_iter().chain(by_stripe.iter().map(|map| &map.nand));
        let region = |index: usize| status::FlashRegion {
            written_pages: written[index],
            programs: arrays().map(|nand| nand.work[index].programs).sum(),
            erases: arrays().map(|nand| nand.work[index].erased_pages).sum::<u64>()
                / u64::from(Stripe::SUPERBLOCK.block_pages),
        };
        let die_ns = |die: usize| arrays().map(|nand| nand.die_ns[die]).sum();
        let wear = &by_stripe.as_ref().map_or(&by_page.nand, |map| &map.nand).wear;
        status::Flash {
            separate_ftl: self.ftl == Ftl::Separate,
            in_place: region(0),
            main: region(1),
            relocated_pages: by_stripe.as_ref().map_or(0, |map| map.relocated),
            levelled_pages: by_stripe.as_ref().map_or(0, |map| map.levelled),
            least_wear: wear.iter().copied().min().unwrap_or(0),
            most_wear: wear.iter().copied().max().unwrap_or(0),
            modelled_ns: (0..DIES).map(die_ns).max().unwrap_or(0),
        }
    }

    fn pages(&self, offset: u64, len: u64) -> io::Result<Range<u32>> {
        bdev::check_range(self.size, offset, len as usize)?;
        Ok((offset / BLOCK_BYTES) as u32..((offset + len) / BLOCK_BYTES) as u32)
    }
}

/// The flash behind `size` bytes. A small device has more than its share, or it could not collect.
fn superblocks(size: u64) -> u32 {
    let shown = size.div_ceil(Flash::SUPERBLOCK_BYTES) as u32;
    (shown * 100).div_ceil(100 - OVER_PROVISIONING).max(page_map::least_stripes(shown) + 1)
}

impl Bdev for Flash {
    fn info(&self) -> Info {
        Info { name: "modelled flash".into(), size: self.size, volatile: true }
    }

    fn read(&self, offset: u64, mut into: BufMut) -> Io<BufMut> {
        let Layers { by_page, by_stripe, .. } = &mut *self.layers.borrow_mut();
        Io::ready(self.pages(offset, into.len() as u64).map(|pages| {
            for (page, into) in pages.zip(into.chunks_mut(BLOCK)) {
                match by_stripe {
                    Some(by_stripe) if page >= self.main => by_stripe.read(page, into),
                    _ => by_page.read(page, into),
                }
            }
            into
        }))
    }

    fn write(&self, offset: u64, parts: &[Buf]) -> Io<()> {
        let Layers { by_page, by_stripe, written } = &mut *self.layers.borrow_mut();
        let mut offset = offset;
        Io::ready(parts.iter().try_for_each(|part| {
            let pages = self.pages(offset, part.len() as u64)?;
            offset += part.len() as u64;
            pages.zip(part.chunks(BLOCK)).try_for_each(|(page, data)| {
                written[usize::from(page >= self.main)] += 1;
                match by_stripe {
                    Some(by_stripe) if page >= self.main => by_stripe.write(page, data),
                    _ => by_page.write(page, data),
                }
            })
        }))
    }

    fn flush(&self) -> Io<()> {
        Io::ready(Ok(()))
    }

    fn unmap(&self, offset: u64, len: u64) -> Io<()> {
        let Layers { by_page, by_stripe, .. } = &mut *self.layers.borrow_mut();
        Io::ready(self.pages(offset, len).and_then(|Range { start, end }| {
            let Some(by_stripe) = by_stripe else {
                by_page.unmap(start..end);
                return Ok(());
            };
            by_page.unmap(start..end.min(self.main));
            by_stripe.unmap(start.max(self.main)..end.max(self.main))
        }))
    }
}
