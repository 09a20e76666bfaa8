//! File blocks in memory: those that the device does not have yet, and a few that it does, for
//! callers who work in less than a block.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::rc::Rc;

use bdev::{Bdev, Buf, BufMut, Pool};
use format::item::ChunkIndex;
use format::{BLOCK, BLOCK_BYTES, FileBlock, Heat, Ino, Pointer, checksum};
use rustc_hash::FxHashMap;

use super::block_map::{BlockMap, Mapping, slots};
use super::metadata::Metadata;

pub struct Pages {
    pool: Pool,
    pages: FxHashMap<(Ino, FileBlock), Page>,
    limit: usize,
    dirty: usize,
    /// Buffers that writes to the device hold.
    lent: usize,
    /// The pages that the device has too, oldest first.
    clean: VecDeque<PageVersion>,
    versions: u64,
}

pub struct Page {
    /// Zero from `len` on.
    pub bytes: Buf,
    pub len: usize,
    crc: u32,
    pub heat: Heat,
    /// The block's pointer leads to these bytes.
    pub on_device: bool,
    /// It was last written in part, so it is likely to be needed for the next write.
    partial: bool,
    version: u64,
}

/// One version of one page.
#[derive(Clone, Copy)]
pub struct PageVersion(Ino, FileBlock, u64);

impl Pages {
    pub fn new(device: Rc<dyn Bdev>, bytes: usize) -> io::Result<Pages> {
        let limit = bytes / BLOCK;
        Ok(Pages {
            pool: Pool::new(device, BLOCK, limit + limit / 8)?,
            // It grows with use: a few pages spread over a large table would each miss the cache.
            pages: FxHashMap::default(),
            limit,
            dirty: 0,
            lent: 0,
            clean: VecDeque::new(),
            versions: 0,
        })
    }

    pub fn dirty(&self) -> usize {
        self.dirty
    }

    pub fn is_half_dirty(&self) -> bool {
        self.dirty >= self.limit / 2
    }

    pub fn has_room(&self, pages: usize) -> bool {
        pages == 0 || self.dirty + self.lent + pages <= self.limit
    }

    /// A buffer of one block, holding anything.
    pub fn buffer(&self) -> BufMut {
        self.pool.take()
    }

    /// A page whose `resident` bit is set.
    pub fn get(&self, ino: Ino, block: FileBlock) -> &Page {
        &self.pages[&(ino, block)]
    }

    /// The bytes stored for a block: 0 for a hole.
    pub fn len_of(&self, ino: Ino, block: FileBlock, mapping: &Mapping) -> usize {
        let slot = ChunkIndex::of(block).1;
        match mapping.pointers.0[slot] {
            Some(pointer) => pointer.len(),
            None if mapping.dirty >> slot & 1 == 1 => self.get(ino, block).len,
            None => 0,
        }
    }

    /// Makes a block dirty, with `len` bytes stored. `change` gets the bytes of its page, or zeros
    /// if it had none; for a write of the `whole` block it gets anything. It gives their checksum
    /// if it knows that.
    pub fn change(
        &mut self,
        (ino, block): (Ino, FileBlock),
        mapping: &mut Mapping,
        (len, heat, whole): (usize, Heat, bool),
        change: impl FnOnce(&mut [u8]) -> Option<u32>,
    ) {
        let fresh = |old: Option<&Buf>| {
            let mut fresh = self.pool.take();
            match old {
                _ if whole => {}
                Some(old) => fresh.copy_from_slice(old),
                None => fresh.fill(0),
            }
            fresh.freeze()
        };
        let page = self.pages.entry((ino, block)).or_insert_with(|| {
            let bytes = fresh(None);
            Page { bytes, len, crc: 0, heat, on_device: false, partial: false, version: 0 }
        });
        // A write to the device may hold the old buffer. It keeps it, and so keeps its snapshot.
        if page.bytes.get_mut().is_none() {
            page.bytes = fresh(Some(&page.bytes));
        }
        let known = change(page.bytes.get_mut().expect("there is no other view"));
        page.crc = known.unwrap_or_else(|| checksum(&page.bytes[..len]));
        page.len = len;
        page.heat = heat;
        page.partial = !whole;
        page.on_device = false;
        page.version = 0;

        self.mark_dirty(block, mapping);
    }

    /// Makes a resident block dirty again, so that it gets a new place.
    pub fn take_back(&mut self, ino: Ino, block: FileBlock, mapping: &mut Mapping) {
        let page = self.pages.get_mut(&(ino, block)).expect("the page is resident");
        page.version = 0;
        page.on_device = false;
        self.mark_dirty(block, mapping);
    }

    fn mark_dirty(&mut self, block: FileBlock, mapping: &mut Mapping) {
        let slot = ChunkIndex::of(block).1;
        self.dirty += usize::from(mapping.dirty >> slot & 1 == 0);
        mapping.pointers.0[slot] = None;
        mapping.resident |= 1 << slot;
        mapping.dirty |= 1 << slot;
    }

    /// Gives a dirty block its place on the device. It is read from its page until the caller has
    /// written that and called [`written`](Self::written).
    pub fn place(
        &mut self,
        metadata: &mut Metadata,
        ino: Ino,
        block: FileBlock,
        address: u64,
    ) -> (Pointer, &Buf, PageVersion) {
        let (index, slot) = ChunkIndex::of(block);
        let page = self.pages.get_mut(&(ino, block)).expect("a dirty block has a page");
        let (mapping, pointer) =
            (metadata.held(ino).blocks.mapping(index), Pointer::new(address, page.len, page.crc));
        debug_assert!(mapping.is_dirty(slot), "a block gets one place for each version");
        mapping.pointers.0[slot] = Some(pointer);
        mapping.dirty &= !(1 << slot);
        self.dirty -= 1;
        self.lent += 1;
        self.versions += 1;
        page.version = self.versions;
        (pointer, &page.bytes, PageVersion(ino, block, page.version))
    }

    /// The device has this version of a block.
    pub fn written(&mut self, metadata: &mut Metadata, version: PageVersion) {
        self.lent -= 1;
        match self.current(version) {
            Some(page) if page.partial => {
                self.pages.entry((version.0, version.1)).and_modify(|page| page.on_device = true);
                self.keep(metadata, version);
            }
            Some(_) => self.forget(metadata, version),
            None => {}
        }
    }

    /// Keeps a piece that has been read, for a block that has no page.
    pub fn insert_clean(
        &mut self,
        metadata: &mut Metadata,
        ino: Ino,
        block: FileBlock,
        piece: &[u8],
    ) {
        let (index, slot) = ChunkIndex::of(block);
        let len = piece.len();
        let mut bytes = self.pool.take();
        bytes[..len].copy_from_slice(piece);
        bytes[len..].fill(0);
        self.versions += 1;
        let (bytes, version) = (bytes.freeze(), self.versions);
        let page =
            Page { bytes, len, crc: 0, heat: Heat::Warm, on_device: true, partial: true, version };
        let replaced = self.pages.insert((ino, block), page);
        assert!(replaced.is_none(), "what the device holds never replaces a page");
        metadata.held(ino).blocks.mapping(index).resident |= 1 << slot;
        self.keep(metadata, PageVersion(ino, block, version));
    }

    fn current(&self, PageVersion(ino, block, version): PageVersion) -> Option<&Page> {
        self.pages.get(&(ino, block)).filter(|page| page.version == version)
    }

    fn keep(&mut self, metadata: &mut Metadata, version: PageVersion) {
        if self.clean.len() >= self.limit / 16
            && let Some(oldest) = self.clean.pop_front()
            && self.current(oldest).is_some()
        {
            self.forget(metadata, oldest);
        }
        self.clean.push_back(version);
    }

    fn forget(&mut self, metadata: &mut Metadata, PageVersion(ino, block, _): PageVersion) {
        let (index, slot) = ChunkIndex::of(block);
        self.pages.remove(&(ino, block));
        metadata.held(ino).blocks.mapping(index).resident &= !(1 << slot);
    }

    /// Makes holes of a file's blocks from `cut` on.
    pub fn discard_from(&mut self, ino: Ino, blocks: &mut BlockMap, cut: FileBlock) {
        blocks.truncate(ChunkIndex::past(cut), |index, mapping| {
            self.discard(ino, index, mapping, u32::MAX)
        });
        let (index, slot) = ChunkIndex::of(cut);
        if let Some(mapping) = blocks.get_mut(index) {
            self.discard(ino, index, mapping, u32::MAX << slot);
        }
    }

    /// Makes holes of the slots in `mask`.
    pub fn discard(&mut self, ino: Ino, index: ChunkIndex, mapping: &mut Mapping, mask: u32) {
        for slot in slots(mapping.resident & mask) {
            self.pages.remove(&(ino, index.block(slot)));
        }
        slots(mask).for_each(|slot| mapping.pointers.0[slot] = None);
        self.dirty -= (mapping.dirty & mask).count_ones() as usize;
        mapping.resident &= !mask;
        mapping.dirty &= !mask;
        mapping.unlogged &= !mask;
    }
}

/// The part of a transfer that lies in one block.
#[derive(Clone)]
pub struct Span {
    pub block: FileBlock,
    /// Bytes of the block.
    pub within: Range<usize>,
    /// Where those bytes are in the transfer.
    pub at: usize,
}

pub fn spans(offset: u64, len: usize) -> impl Iterator<Item = Span> + Clone {
    let mut at = 0;
    std::iter::from_fn(move || {
        let position = offset + at as u64;
        let start = (position % BLOCK_BYTES) as usize;
        let within = start..BLOCK.min(start + len - at);
        let span = Span { block: FileBlock::holding(position), within, at };
        at += span.within.len();
        (!span.within.is_empty()).then_some(span)
    })
}
