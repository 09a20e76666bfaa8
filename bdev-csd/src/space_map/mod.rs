//! The space map in memory: allocation of metadata pages, and the use of each segment.
//!
//! The map is all that the drive holds in proportion to the device. Its tables start as zeros and
//! are written only where something is in use, so the kernel gives the rest no memory. It is read
//! and written a few blocks at a time, and never copied whole. A page that the committed tree uses
//! is not given out again until the next commit, even once it has been freed.

mod pages;
mod segments;
mod sparse_set;

use std::cell::RefCell;
use std::io;
use std::ops::RangeInclusive;

use format::space_map::{self, SectionUse, SegmentUse, Usage};
use format::transaction::Ring;
use format::{BLOCK, BLOCK_BYTES, Layout, Pointer, SEGMENT_BLOCKS, Segment, Superblock, checksum};

use crate::error::{Error, Result};
use crate::media::{Media, RUN_BLOCKS};
use pages::PageBitmap;
use segments::SegmentTable;
use sparse_set::SparseSet;

pub struct SpaceMap {
    layout: Layout,
    pages: PageBitmap,
    segments: SegmentTable,
    /// For each block of the stored form, as of the last commit.
    block_checksums: Vec<u32>,
    /// For each copy on the media, the blocks in which it is behind.
    stale: [SparseSet; 2],
    /// The sections that have changed since the runtime was last told.
    unreported: SparseSet,
}

/// The most memory that the drive takes for a device of this layout, beside its cache and the state
/// of one checkpoint. A device takes that much only when both of its regions are full.
pub fn device_memory(layout: &Layout) -> u64 {
    /// A start holds each header in the rings three times over while it puts them in order.
    const TRANSACTION_BYTES: u64 = 384;
    let (segments, blocks) = (u64::from(layout.segments()), layout.space_map(0).blocks);
    let bitmap = space_map::bitmap_len(layout.metadata.blocks) as u64;
    let tables = bitmap + segments * SegmentTable::ENTRY_BYTES + blocks * 8;
    // The use of every section may be in one reply, before and after it is encoded.
    let reply = 2 * Usage::most_bytes(layout);
    let transactions: u64 = Ring::ALL.map(|ring| layout.max_transactions(ring)).iter().sum();
    let start = transactions * TRANSACTION_BYTES;
    // A commit keeps the old form of each part of the tables that it changes.
    let commit = tables + segments * 3 / 4;
    tables + (start + reply).max(commit)
}

impl SpaceMap {
    /// A map in which nothing is used. Both copies on the media count as wrong.
    pub fn empty(layout: Layout) -> SpaceMap {
        let blocks = layout.space_map(0).blocks as u32;
        SpaceMap {
            layout,
            pages: PageBitmap::new(layout.metadata.blocks),
            segments: SegmentTable::new(layout.segments()),
            block_checksums: vec![checksum(&[0; BLOCK]); blocks as usize],
            stale: [(); 2].map(|()| (0..blocks).collect()),
            unreported: SparseSet::default(),
        }
    }

    /// Reads the map that belongs to `superblock`. Gives `None` if it is damaged.
    pub async fn read(media: &Media, superblock: &Superblock) -> io::Result<Option<SpaceMap>> {
        let mut map = SpaceMap::empty(superblock.layout);
        let load = |index, block: &[u8]| map.load_block(index, block).is_some();
        if !all_blocks(media, superblock, load).await? || map.checksum() != superblock.space_map_crc
        {
            return Ok(None);
        }
        // In a CRC of CRCs, a wrong bit can cancel one in the next block. A second read finds that.
        let is_same = |index: usize, block: &[u8]| checksum(block) == map.block_checksums[index];
        Ok(all_blocks(media, superblock, is_same).await?.then_some(map))
    }

    /// Fills a block of an empty map from its stored form, unless that is malformed.
    fn load_block(&mut self, index: usize, block: &[u8]) -> Option<()> {
        if block == [0; BLOCK] {
            return Some(());
        }
        self.block_checksums[index] = checksum(block);
        match index.checked_sub(self.pages.blocks()) {
            None => self.pages.load_block(index, block),
            Some(index) => self.segments.load_block(index, block)?,
        }
        Some(())
    }

    /// Fills `block` with the stored form of one block of the map.
    fn store_block(&self, index: usize, block: &mut [u8]) {
        match index.checked_sub(self.pages.blocks()) {
            None => block.copy_from_slice(self.pages.block(index)),
            Some(index) => self.segments.store_block(index, block),
        }
    }

    /// Takes a map that has been filled in from the committed tree as committed.
    pub fn rebuilt(mut self) -> SpaceMap {
        self.changed_blocks().iter().for_each(|index| self.update_checksum(index as usize));
        self.committed();
        self.unreported = SparseSet::default();
        self
    }

    /// The same pages and segments in use, in a layout that has more of them.
    pub fn grown(self, layout: Layout) -> SpaceMap {
        let (mut grown, mut block) = (SpaceMap::empty(layout), [0; BLOCK]);
        let added = grown.pages.blocks() - self.pages.blocks();
        for index in 0..self.block_checksums.len() {
            self.store_block(index, &mut block);
            let moved = if index < self.pages.blocks() { index } else { index + added };
            grown.load_block(moved, &block).expect("the map made the block");
        }
        grown
    }

    pub fn pages_used(&self) -> u64 {
        self.pages.used()
    }

    /// The pages that can be allocated before the next commit.
    pub fn pages_available(&self) -> u64 {
        self.pages.available()
    }

    pub fn is_page_used(&self, page: u32) -> bool {
        self.pages.is_used(page)
    }

    pub fn allocate_page(&mut self) -> Result<u32> {
        self.pages.allocate().ok_or(Error::Request("the metadata region is full"))
    }

    pub fn set_page(&mut self, page: u32, used: bool) {
        self.pages.set(page, used);
    }

    pub fn segment(&self, segment: Segment) -> SegmentUse {
        self.segments.get(segment)
    }

    pub fn segments(&self) -> impl Iterator<Item = SegmentUse> {
        (0..self.layout.segments()).map(|segment| self.segment(Segment(segment)))
    }

    /// Counts a piece as live, and gives its segment.
    pub fn add(&mut self, pointer: Pointer) -> Result<Segment> {
        let end = end_in_segment(&self.layout, pointer);
        self.update(pointer, |old, grains| {
            Some(SegmentUse { grains: old.grains.checked_add(grains)?, end: old.end.max(end) })
        })
    }

    /// Counts a piece as dead.
    pub fn remove(&mut self, pointer: Pointer) -> Result<()> {
        let less = |old: SegmentUse, grains| match old.grains.checked_sub(grains)? {
            0 => Some(SegmentUse::default()),
            grains => Some(SegmentUse { grains, ..old }),
        };
        self.update(pointer, less).map(drop)
    }

    fn update(
        &mut self,
        pointer: Pointer,
        change: impl FnOnce(SegmentUse, u16) -> Option<SegmentUse>,
    ) -> Result<Segment> {
        let damaged = || Error::Damaged(format!("the account of block {}", pointer.extent().start));
        let segment = self.layout.segment_of(pointer).ok_or_else(damaged)?;
        let grains = (pointer.footprint() / Pointer::GRAIN) as u16;
        let new = change(self.segment(segment), grains);
        new.and_then(|new| self.segments.set(segment, new)).ok_or_else(damaged)?;
        self.unreported.insert(segment.0 / self.layout.section_segments);
        Ok(segment)
    }

    /// Frees what this map counts and `exact`, which was counted from the same tree, does not.
    pub fn shrink_to(&mut self, exact: &SpaceMap) {
        let pages = self.layout.metadata.blocks;
        for page in (0..).take_while(|&page| u64::from(page) < pages) {
            if !exact.is_page_used(page) {
                self.set_page(page, false);
            }
        }
        for segment in (0..self.layout.segments()).map(Segment) {
            let (old, grains) = (self.segment(segment), exact.segment(segment).grains);
            if grains < old.grains {
                let end = if grains == 0 { 0 } else { old.end };
                self.segments.set(segment, SegmentUse { grains, end }).expect("less fits too");
                self.unreported.insert(segment.0 / self.layout.section_segments);
            }
        }
    }

    /// The runs of neighbouring segments that have been emptied since the last commit.
    pub fn emptied(&self) -> Vec<RangeInclusive<Segment>> {
        let mut runs: Vec<RangeInclusive<Segment>> = Vec::new();
        for segment in self.segments.emptied() {
            match runs.last_mut() {
                Some(run) if run.end().0 + 1 == segment.0 => *run = *run.start()..=segment,
                _ => runs.push(segment..=segment),
            }
        }
        runs
    }

    fn section(&self, section: u32) -> SectionUse {
        let (count, mut sum) = (self.layout.section_segments, SectionUse::default());
        for nth in 0..count {
            let SegmentUse { grains, end } = self.segment(Segment(section * count + nth));
            sum.grains += u32::from(grains);
            if end > 0 {
                sum.end = nth as u16 * SEGMENT_BLOCKS as u16 + end;
            }
        }
        sum
    }

    /// The use of the sections that are not empty. `ends` has, in order, each segment that the
    /// backlog points into, with the block after the last that it points at.
    pub fn usage(&self, ends: impl IntoIterator<Item = (Segment, u16)>) -> Usage {
        let (count, mut ends) = (self.layout.section_segments, ends.into_iter().peekable());
        let with_backlog = |section| {
            let mut usage = self.section(section);
            while let Some((segment, end)) = ends.next_if(|(at, _)| at.0 / count == section) {
                usage.end = usage.end.max((segment.0 % count) as u16 * SEGMENT_BLOCKS as u16 + end);
            }
            (usage.end > 0).then_some((section, usage))
        };
        (0..self.layout.sections()).filter_map(with_backlog).collect()
    }

    /// The use of the sections that have changed since the last call, or of `all` of them.
    pub fn report(&mut self, all: bool) -> Usage {
        let changed = std::mem::take(&mut self.unreported);
        let with_use = |section| (section, self.section(section));
        match all {
            true => (0..self.layout.sections()).map(with_use).collect(),
            false => changed.iter().map(with_use).collect(),
        }
    }

    pub fn checksum(&self) -> u32 {
        space_map::checksum(&self.block_checksums)
    }

    fn changed_blocks(&self) -> SparseSet {
        let of_segments = self.segments.changed_blocks().map(|block| self.pages.blocks() + block);
        self.pages.changed_blocks().chain(of_segments).map(|block| block as u32).collect()
    }

    fn update_checksum(&mut self, index: usize) {
        let mut block = [0; BLOCK];
        self.store_block(index, &mut block);
        self.block_checksums[index] = checksum(&block);
    }

    /// Brings the checksum and the copy for `generation` up to date. Nothing may change the map
    /// meanwhile.
    pub async fn write(map: &RefCell<SpaceMap>, media: &Media, generation: u64) -> io::Result<()> {
        /// So many buffers are held at once.
        const STEP: usize = 32;
        let (start, stale) = {
            let map = &mut *map.borrow_mut();
            let changed = map.changed_blocks();
            map.stale.iter_mut().for_each(|stale| stale.extend(changed.iter()));
            let stale = std::mem::take(&mut map.stale[generation as usize % 2]);
            (map.layout.space_map(generation).start, stale)
        };
        let mut stale = stale.iter().peekable();
        while stale.peek().is_some() {
            let stored = |index: u32| {
                let (map, mut block) = (&mut *map.borrow_mut(), media.block());
                map.store_block(index as usize, &mut block);
                map.block_checksums[index as usize] = checksum(&block);
                (start.plus(index.into()), block.freeze())
            };
            let blocks: Vec<_> = stale.by_ref().take(STEP).map(stored).collect();
            media.write_blocks(&blocks).await?;
        }
        Ok(())
    }

    /// Undoes every change since the last commit. The map must not have been written since.
    pub fn roll_back(&mut self) {
        self.pages.roll_back();
        self.segments.roll_back();
    }

    /// The written map is durable, so the pages that it freed can be used again.
    pub fn committed(&mut self) {
        self.pages.committed();
        self.segments.committed();
    }
}

/// Reads the stored map of `superblock`, and tells whether `accept` took each of its blocks.
async fn all_blocks(
    media: &Media,
    superblock: &Superblock,
    mut accept: impl FnMut(usize, &[u8]) -> bool,
) -> io::Result<bool> {
    let (mut rest, mut index) = (superblock.layout.space_map(superblock.generation), 0);
    while rest.blocks > 0 {
        for block in media.read_all(rest.take(RUN_BLOCKS)).await?.chunks(BLOCK) {
            if !accept(index, block) {
                return Ok(false);
            }
            index += 1;
        }
        media.reactor.breathe().await;
    }
    Ok(true)
}

/// The [`SegmentUse::end`] that covers a piece of the main area.
pub fn end_in_segment(layout: &Layout, pointer: Pointer) -> u16 {
    let offset = pointer.address().wrapping_sub(layout.main.start.offset()) % format::SEGMENT_BYTES;
    (offset + pointer.len() as u64).div_ceil(BLOCK_BYTES) as u16
}
