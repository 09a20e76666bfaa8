use format::Sizes;
use proptest::prelude::*;

use super::stripe_map::WEAR_GAP;
use super::*;

const SMALL: Stripe = Stripe { blocks: 2, block_pages: 4 };
const STRIPES: u32 = 6;
const PAGES: u32 = STRIPES * 8;

fn page_map() -> PageMap {
    PageMap::new(Nand::new(SMALL, page_map::least_stripes(STRIPES), 0).unwrap(), PAGES)
}

fn stripe_map() -> StripeMap {
    StripeMap::new(Nand::new(SMALL, STRIPES + 1, 0).unwrap(), 0..PAGES)
}

fn page_of(stamp: u32) -> Vec<u8> {
    stamp.to_le_bytes().repeat(BLOCK / 4)
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn both_maps_keep_the_last_write_of_every_page(
        steps in prop::collection::vec((prop::bool::weighted(0.9), 0..PAGES, 1..20u32), 0..200),
    ) {
        let (mut by_page, mut by_stripe) = (page_map(), stripe_map());
        let (mut model, mut written, mut read) = ([None; PAGES as usize], 0, [0; BLOCK]);
        for (is_write, first, count) in steps {
            let pages = first..PAGES.min(first + count);
            if !is_write {
                by_page.unmap(pages.clone());
                by_stripe.unmap(pages.clone()).unwrap();
            }
            for page in pages {
                written += u32::from(is_write);
                model[page as usize] = is_write.then_some(written);
                if is_write {
                    by_page.write(page, &page_of(written)).unwrap();
                    by_stripe.write(page, &page_of(written)).unwrap();
                }
            }
            for (page, stamp) in (0..).zip(model).filter_map(|(page, at)| Some((page, at?))) {
                by_page.read(page, &mut read);
                prop_assert!(read[..] == page_of(stamp));
                by_stripe.read(page, &mut read);
                prop_assert!(read[..] == page_of(stamp));
            }
        }
        let explained = u64::from(written) + by_stripe.relocated + by_stripe.levelled;
        prop_assert_eq!(by_stripe.nand.work[1].programs, explained);
    }
}

#[test]
fn the_page_map_copies_for_scattered_overwrites_but_not_for_ordered_ones() {
    let programs = |page_at: fn(u32) -> u32| {
        let mut map = page_map();
        let pages = (0..PAGES).chain((0..9 * PAGES).map(page_at));
        pages.for_each(|page| map.write(page % PAGES, &page_of(page)).unwrap());
        map.nand.work[1].programs
    };
    assert_eq!(programs(|step| step), 10 * u64::from(PAGES));
    assert!(programs(|step| step.wrapping_mul(step).wrapping_mul(2_654_435_761) >> 16) > 11 * 48);
}

#[test]
fn a_rewrite_relocates_only_what_has_not_been_overwritten_when_the_spare_is_needed() {
    let mut map = stripe_map();
    (0..PAGES).chain(3..8).for_each(|page| map.write(page, &page_of(page)).unwrap());
    assert_eq!(map.relocated, 0);
    map.write(8, &page_of(8)).unwrap();
    assert_eq!((map.relocated, map.nand.work[1].erased_pages), (3, 8));
}

#[test]
fn data_at_rest_is_moved_so_that_wear_stays_level() {
    let mut map = stripe_map();
    (0..PAGES).for_each(|page| map.write(page, &page_of(page)).unwrap());
    let rounds = 20 * WEAR_GAP;
    for _ in 0..rounds {
        map.unmap(0..8).unwrap();
        (0..8).for_each(|page| map.write(page, &page_of(page)).unwrap());
        let wear = &map.nand.wear;
        assert!(wear.iter().max().unwrap() - wear.iter().min().unwrap() <= WEAR_GAP + STRIPES);
    }
    assert!((1..u64::from(rounds) * 8 / 20).contains(&map.levelled), "{}", map.levelled);
    let mut read = [0; BLOCK];
    for page in 0..PAGES {
        map.read(page, &mut read);
        assert!(read[..] == page_of(page));
    }
}

#[test]
fn the_device_counts_by_region_and_refuses_what_is_out_of_range() {
    let size = 32 << 20;
    let layout = Layout::plan(size, Sizes::default()).unwrap();
    let (main, section) = (layout.main.start.offset(), layout.section_blocks() * BLOCK_BYTES);
    assert_eq!(u64::from(Stripe::SUPERBLOCK.pages()) * BLOCK_BYTES, Flash::SUPERBLOCK_BYTES);
    assert!(Flash::new(size / 2, Ftl::Separate, &layout).is_err());
    for (ftl, erases) in [(Ftl::Conventional, 0), (Ftl::Separate, 1)] {
        let flash = Flash::new(size, ftl, &layout).unwrap();
        let buffer = || bdev::allocate(3 * BLOCK).unwrap();
        let read = |offset| flash.read(offset, buffer()).try_take().unwrap();
        let mut data = buffer();
        data.fill(7);
        flash.write(main - BLOCK_BYTES, &[data.freeze()]).try_take().unwrap().unwrap();
        assert!(read(main - BLOCK_BYTES).unwrap()[..] == [7; 3 * BLOCK]);
        flash.unmap(main, section).try_take().unwrap().unwrap();
        let left = read(main - BLOCK_BYTES).unwrap();
        assert!(left[..BLOCK] == [7; BLOCK] && left[BLOCK..] == [0; 2 * BLOCK]);
        assert!(read(size - BLOCK_BYTES).is_err() && read(1).is_err());

        let status = flash.status();
        assert_eq!((status.in_place.written_pages, status.in_place.programs), (1, 1));
        assert_eq!(status.main, status::FlashRegion { written_pages: 2, programs: 2, erases });
        assert!(status.modelled_ns > 0);
    }
}
