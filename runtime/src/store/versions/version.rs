//! One version of one file: how it differs from the file as it is now.

use std::collections::BTreeMap;
use std::ops::Range;

use bdev::Buf;
use format::item::ChunkIndex;
use format::{BLOCK, FileBlock, Ino, Pointer};
use protocol::command::{Move, Piece};
use smallvec::SmallVec;

use crate::store::block_map::{Mapping, slots};
use crate::store::pages::Pages;
use crate::store::space::Space;

/// The memory of one block's entry, with an allowance for spare room. A chunk counts as four.
pub const ENTRY_BYTES: usize = 48;
const CHUNK_ENTRIES: usize = 4;

pub(super) type Blocks = BTreeMap<ChunkIndex, Saved>;

pub(super) struct Version {
    pub ino: Ino,
    pub len: u64,
    /// No later one has been sealed.
    pub is_latest: bool,
    /// The file has changed since.
    pub is_old: bool,
    pub is_lost: bool,
    /// The file has been deleted, which cut all of it off.
    pub is_deleted: bool,
    pub readers: u32,
    /// The blocks that have been replaced.
    pub blocks: Blocks,
    /// The lowest truncation. From here on a block that is not saved is a hole, or `in_tree`.
    pub cut: FileBlock,
    /// Blocks that were cut off, and that the drive's tree still maps. It is empty or starts at `cut`.
    pub in_tree: Range<FileBlock>,
    /// The bytes that it pins in the main area, and its pieces in the rings.
    pub kept: u64,
    pub in_rings: usize,
}

/// The replaced blocks of one chunk.
#[derive(Default)]
pub(super) struct Saved {
    /// Their slots. Those that `contents` lacks were holes.
    pub mask: u32,
    contents: SmallVec<[(u8, Content); 2]>,
}

/// Where a block that is no hole can be read.
#[derive(Clone)]
pub(super) enum Content {
    Stored(Pointer),
    /// A page that the device did not have yet. A writer takes a fresh one instead of changing it.
    Page(Buf),
}

/// The memory that all versions take.
#[derive(Default)]
pub(super) struct Footprint {
    pub entries: usize,
    pub pages: usize,
}

impl Footprint {
    pub fn bytes(&self) -> u64 {
        (self.entries * ENTRY_BYTES + self.pages * BLOCK) as u64
    }
}

impl Content {
    /// That of a block as it is now.
    pub fn of(pages: &Pages, ino: Ino, block: FileBlock, mapping: &Mapping) -> Option<Content> {
        let slot = ChunkIndex::of(block).1;
        match (mapping.resident >> slot & 1 == 1).then(|| pages.get(ino, block)) {
            Some(page) if !page.on_device => Some(Content::Page(page.bytes.slice(0..page.len))),
            _ => mapping.pointers.0[slot].map(Content::Stored),
        }
    }
}

impl Saved {
    pub fn get(&self, slot: usize) -> Option<&Content> {
        self.contents.iter().find(|(at, _)| usize::from(*at) == slot).map(|(_, content)| content)
    }
}

impl Version {
    pub fn new(ino: Ino, len: u64, blocks: Blocks) -> Version {
        Version {
            ino,
            len,
            is_latest: true,
            is_old: false,
            is_lost: false,
            is_deleted: false,
            readers: 0,
            blocks,
            cut: FileBlock::past(len),
            in_tree: Range::default(),
            kept: 0,
            in_rings: 0,
        }
    }

    /// Saves those slots in `mask` that it has not saved yet.
    pub fn save(
        &mut self,
        (footprint, space): (&mut Footprint, &mut Space),
        (index, mask): (ChunkIndex, u32),
        content: impl Fn(usize) -> Option<Content>,
    ) {
        if mask == 0 || self.is_lost {
            return;
        }
        let saved = self.blocks.entry(index).or_default();
        footprint.entries += if saved.mask == 0 { CHUNK_ENTRIES } else { 0 };
        for slot in slots(mask & !saved.mask) {
            let Some(content) = content(slot) else { continue };
            match content {
                Content::Stored(pointer) if space.keep(pointer) => self.kept += pointer.footprint(),
                Content::Stored(_) => self.in_rings += 1,
                Content::Page(_) => footprint.pages += 1,
            }
            footprint.entries += 1;
            saved.contents.push((slot as u8, content));
        }
        saved.mask |= mask;
    }

    pub fn relocate(&mut self, space: &mut Space, Move { piece, to }: Move) {
        let (index, slot) = ChunkIndex::of(piece.block);
        let contents =
            self.blocks.get_mut(&index).into_iter().flat_map(|saved| &mut saved.contents);
        for (_, content) in contents.filter(|(at, _)| usize::from(*at) == slot) {
            if matches!(content, Content::Stored(pointer) if *pointer == piece.pointer) {
                if !space.let_go(piece.pointer) {
                    self.in_rings -= 1;
                    self.kept += to.footprint();
                }
                space.keep(to);
                *content = Content::Stored(to);
            }
        }
    }

    /// Whether it pins `piece`.
    pub fn pins(&self, piece: &Piece) -> bool {
        let (index, slot) = ChunkIndex::of(piece.block);
        let content = self.blocks.get(&index).and_then(|saved| saved.get(slot));
        self.ino == piece.ino
            && matches!(content, Some(Content::Stored(pointer)) if *pointer == piece.pointer)
    }

    /// Its own part of the memory that versions take.
    pub fn footprint(&self) -> Footprint {
        let mut footprint = Footprint::default();
        for Saved { contents, .. } in self.blocks.values() {
            footprint.entries += CHUNK_ENTRIES + contents.len();
            footprint.pages +=
                contents.iter().filter(|it| matches!(it.1, Content::Page(_))).count();
        }
        footprint
    }

    /// What it pins on the device.
    pub fn pieces(&self) -> impl Iterator<Item = Piece> {
        self.blocks.iter().flat_map(move |(index, saved)| {
            saved.contents.iter().filter_map(move |(slot, content)| match *content {
                Content::Stored(pointer) => {
                    Some(Piece { ino: self.ino, block: index.block(usize::from(*slot)), pointer })
                }
                Content::Page(_) => None,
            })
        })
    }

    /// Lets go of everything.
    pub fn clear(&mut self, footprint: &mut Footprint, space: &mut Space) {
        while let Some((_, saved)) = self.blocks.pop_last() {
            footprint.entries -= CHUNK_ENTRIES + saved.contents.len();
            for (_, content) in saved.contents {
                match content {
                    Content::Stored(pointer) => _ = space.let_go(pointer),
                    Content::Page(_) => footprint.pages -= 1,
                }
            }
        }
        self.in_tree = Range::default();
        self.kept = 0;
        self.in_rings = 0;
    }
}

/// The slots of a chunk that lie in `blocks`.
pub fn mask_of(index: ChunkIndex, blocks: &Range<FileBlock>) -> u32 {
    let below = |block: FileBlock| (1u64 << block.0.saturating_sub(index.block(0).0).min(32)) - 1;
    (below(blocks.end) & !below(blocks.start)) as u32
}

/// The chunks that map any of `blocks`.
pub fn chunks_of(blocks: &Range<FileBlock>) -> Range<ChunkIndex> {
    let first = ChunkIndex::of(blocks.start).0;
    first..if blocks.is_empty() { first } else { ChunkIndex::past(blocks.end) }
}
