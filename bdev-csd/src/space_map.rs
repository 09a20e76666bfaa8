//! The space map in memory: allocation of metadata pages, and the use of each segment.

use std::collections::{BTreeMap, BTreeSet};

use format::space_map::{self, SegmentUse};
use format::{BLOCK, BLOCK_BYTES, DeviceBlock, Layout, Pointer, Segment, checksum};

use crate::error::{Error, Result};

pub struct SpaceMap {
    layout: Layout,
    /// The map as it will next be committed, in its form on the media.
    bytes: Vec<u8>,
    /// The page bitmap as last committed. Those pages must outlive a crash, even once freed.
    committed: Vec<u8>,
    block_checksums: Vec<u32>,
    /// Blocks of the map changed since the last commit.
    changed: BTreeSet<usize>,
    /// For each copy on the media, the blocks in which it is behind.
    stale: [BTreeSet<usize>; 2],
    /// The segments changed since the last commit, with their use as of that.
    changed_segments: BTreeMap<Segment, SegmentUse>,
    pages_used: u64,
    /// Pages that are free in both bitmaps.
    pages_available: u64,
    next_page: u64,
}

impl SpaceMap {
    pub fn empty(layout: Layout) -> SpaceMap {
        SpaceMap::from_bytes(layout, vec![0; layout.space_map(0).bytes() as usize])
    }

    /// Takes a stored map, if it has the checksum that the superblock expects.
    pub fn decode(layout: Layout, bytes: Vec<u8>, crc: u32) -> Option<SpaceMap> {
        let map = SpaceMap::from_bytes(layout, bytes);
        let valid = map.checksum() == crc && map.segments().all(SegmentUse::is_valid);
        valid.then_some(map)
    }

    fn from_bytes(layout: Layout, bytes: Vec<u8>) -> SpaceMap {
        let committed = bytes[..space_map::bitmap_len(layout.metadata.blocks)].to_vec();
        let pages_used = committed.iter().map(|byte| u64::from(byte.count_ones())).sum();
        let all: BTreeSet<usize> = (0..bytes.len() / BLOCK).collect();
        SpaceMap {
            layout,
            block_checksums: bytes.chunks(BLOCK).map(checksum).collect(),
            bytes,
            committed,
            changed: BTreeSet::new(),
            stale: [all.clone(), all],
            changed_segments: BTreeMap::new(),
            pages_used,
            pages_available: layout.metadata.blocks.saturating_sub(pages_used),
            next_page: 0,
        }
    }

    /// Takes a map that has been filled in from the committed tree as committed, and both copies on
    /// the media as wrong.
    pub fn rebuilt(self) -> SpaceMap {
        SpaceMap::from_bytes(self.layout, self.bytes)
    }

    /// The same pages and segments in use, in a layout that has more of them.
    pub fn grown(self, layout: Layout) -> SpaceMap {
        let (bitmap, segments) = self.bytes.split_at(self.committed.len());
        let mut bytes = bitmap.to_vec();
        bytes.resize(space_map::bitmap_len(layout.metadata.blocks), 0);
        bytes.extend(segments);
        bytes.resize(layout.space_map(0).bytes() as usize, 0);
        SpaceMap::from_bytes(layout, bytes)
    }

    pub fn pages_used(&self) -> u64 {
        self.pages_used
    }

    /// The pages that can be allocated before the next commit.
    pub fn pages_available(&self) -> u64 {
        self.pages_available
    }

    pub fn is_page_used(&self, page: u32) -> bool {
        bit(&self.bytes, page.into())
    }

    /// Takes the next free page after the one taken last, so that a commit writes in runs.
    pub fn allocate_page(&mut self) -> Result<u32> {
        let free = |&page: &u64| !bit(&self.bytes, page) && !bit(&self.committed, page);
        let page =
            (self.next_page..self.layout.metadata.blocks).chain(0..self.next_page).find(free);
        let page = page.ok_or(Error::Request("the metadata region is full"))?;
        self.next_page = page + 1;
        self.set_page(page as u32, true);
        Ok(page as u32)
    }

    pub fn set_page(&mut self, page: u32, used: bool) {
        if self.is_page_used(page) != used {
            let change = if used { 1 } else { -1 };
            self.bytes[page as usize / 8] ^= 1 << (page % 8);
            self.changed.insert(page as usize / 8 / BLOCK);
            self.pages_used = self.pages_used.saturating_add_signed(change);
            if !bit(&self.committed, page.into()) {
                self.pages_available = self.pages_available.saturating_add_signed(-change);
            }
        }
    }

    fn entry_at(&self, segment: Segment) -> usize {
        self.committed.len() + segment.0 as usize * SegmentUse::LEN
    }

    pub fn segment(&self, segment: Segment) -> SegmentUse {
        SegmentUse::from_bytes(
            *self.bytes[self.entry_at(segment)..].first_chunk().expect("in range"),
        )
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
        let old = self.segment(segment);
        let new = change(old, grains).filter(|new| new.is_valid());
        let at = self.entry_at(segment);
        self.bytes[at..][..SegmentUse::LEN].copy_from_slice(&new.ok_or_else(damaged)?.to_bytes());
        self.changed_segments.entry(segment).or_insert(old);
        Ok(segment)
    }

    /// The segments whose use has changed since the last commit.
    pub fn changed_segments(&self) -> impl Iterator<Item = (Segment, SegmentUse)> {
        self.changed_segments.keys().map(|&segment| (segment, self.segment(segment)))
    }

    /// Undoes every change since the last commit. The map must not have been sealed since.
    pub fn roll_back(&mut self) {
        for (segment, old) in std::mem::take(&mut self.changed_segments) {
            let at = self.entry_at(segment);
            self.bytes[at..][..SegmentUse::LEN].copy_from_slice(&old.to_bytes());
        }
        for block in self.changed.clone() {
            for page in (block * BLOCK * 8..(block + 1) * BLOCK * 8).map(|page| page as u32) {
                self.set_page(page, bit(&self.committed, page.into()));
            }
        }
        self.changed.clear();
    }

    pub fn checksum(&self) -> u32 {
        space_map::checksum(&self.block_checksums)
    }

    /// Brings the checksum up to date, and gives the blocks that the copy for `generation` lacks.
    pub fn seal(&mut self, generation: u64) -> impl Iterator<Item = (DeviceBlock, &[u8])> {
        let of_segments: Vec<_> =
            self.changed_segments.keys().map(|&segment| self.entry_at(segment) / BLOCK).collect();
        self.changed.extend(of_segments);
        for &block in &self.changed {
            self.block_checksums[block] = checksum(&self.bytes[block * BLOCK..][..BLOCK]);
        }
        self.stale.iter_mut().for_each(|stale| stale.extend(&self.changed));
        let stale = std::mem::take(&mut self.stale[generation as usize % 2]);
        let (start, bytes) = (self.layout.space_map(generation).start, &self.bytes);
        stale.into_iter().map(move |at| (start.plus(at as u64), &bytes[at * BLOCK..][..BLOCK]))
    }

    /// The sealed map is durable, so the pages that it freed can be used again.
    pub fn committed(&mut self) {
        for at in std::mem::take(&mut self.changed).into_iter().map(|block| block * BLOCK) {
            if let Some(bitmap) = self.committed.get_mut(at..at + BLOCK) {
                bitmap.copy_from_slice(&self.bytes[at..at + BLOCK]);
            }
        }
        self.changed_segments.clear();
        self.pages_available = self.layout.metadata.blocks.saturating_sub(self.pages_used);
    }
}

/// The [`SegmentUse::end`] that covers a piece of the main area.
pub fn end_in_segment(layout: &Layout, pointer: Pointer) -> u16 {
    let offset = pointer.address().wrapping_sub(layout.main.start.offset()) % format::SEGMENT_BYTES;
    (offset + pointer.len() as u64).div_ceil(BLOCK_BYTES) as u16
}

fn bit(bitmap: &[u8], index: u64) -> bool {
    bitmap[index as usize / 8] >> (index % 8) & 1 == 1
}
