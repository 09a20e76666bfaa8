//! Giving data a place straight in the main area, so that a transaction holds only its pointers. Long
//! runs go this way, and so does all the data of a transaction that would be too large for a ring.

use std::ops::Range;

use bdev::BufMut;
use format::item::{CHUNK_BLOCKS, ChunkIndex};
use format::{BLOCK, BLOCK_BYTES, DeviceBlock, FileBlock, Heat, Ino, Packer, Pointer};

use super::files::Files;
use crate::store::block_map::slots;
use crate::store::metadata::Metadata;
use crate::store::pages::{Pages, spans};
use crate::store::stream::{Batch, Stream};

/// A sequential writer's data leaves in steps of this many chunks, while it is in the CPU's cache.
const WRITE_BEHIND: u64 = 8;

/// Streams the last step of a file, if a sequential write over `bytes` has finished one.
pub fn write_behind(files: &mut Files<'_>, stream: &mut Stream, ino: Ino, bytes: Range<u64>) {
    let step =
        |offset| ChunkIndex::of(FileBlock::holding(offset)).0.0 / WRITE_BEHIND * WRITE_BEHIND;
    if step(bytes.start) < step(bytes.end) {
        let chunks: Vec<_> = (step(bytes.start)..step(bytes.end)).map(ChunkIndex).collect();
        let blocks = long_runs(files.metadata, ino, &chunks);
        place(files, stream, &blocks);
    }
}

/// Streams the long runs of `inodes`, and then the rest of their data if that is over `most` blocks.
/// Gives the batch that a transaction of those files has to wait for.
pub fn prepare(files: &mut Files<'_>, stream: &mut Stream, inodes: &[Ino], most: usize) -> u64 {
    if files.pages.dirty() > most.min(CHUNK_BLOCKS) {
        let mut rest = Vec::new();
        for &ino in inodes {
            let Some(chunks) =
                files.metadata.peek(ino).map(|inode| inode.changed_chunks().to_vec())
            else {
                continue;
            };
            let runs = long_runs(files.metadata, ino, &chunks);
            place(files, stream, &runs);
            rest.extend(dirty_blocks(files.metadata, ino, chunks));
        }
        if rest.len() > most {
            rest.sort_unstable();
            rest.dedup();
            place(files, stream, &rest);
        }
    }
    inodes
        .iter()
        .filter_map(|&ino| Some(files.metadata.peek(ino)?.blocks.last_batch()))
        .max()
        .unwrap_or(0)
}

/// The blocks of those of the sorted `chunks` that are wholly dirty, beside another that is.
fn long_runs(metadata: &mut Metadata, ino: Ino, chunks: &[ChunkIndex]) -> Vec<(Ino, FileBlock)> {
    let inode = metadata.held(ino);
    let is_full = |index: &ChunkIndex| {
        inode.blocks.get(*index).is_some_and(|mapping| mapping.dirty_slots() == u32::MAX)
    };
    let full: Vec<_> = chunks.iter().copied().filter(is_full).collect();
    let runs = full.chunk_by(|a, b| a.0 + 1 == b.0).filter(|run| run.len() > 1);
    dirty_blocks(metadata, ino, runs.flatten().copied())
}

fn dirty_blocks(
    metadata: &mut Metadata,
    ino: Ino,
    chunks: impl IntoIterator<Item = ChunkIndex>,
) -> Vec<(Ino, FileBlock)> {
    let inode = metadata.held(ino);
    let dirty = |index: ChunkIndex| {
        let mask = inode.blocks.get(index).map_or(0, |mapping| mapping.dirty_slots());
        slots(mask).map(move |slot| (ino, index.block(slot)))
    };
    chunks.into_iter().flat_map(dirty).collect()
}

/// Gives dirty `blocks` places in the main area, and queues their writes.
fn place(files: &mut Files<'_>, stream: &mut Stream, blocks: &[(Ino, FileBlock)]) {
    if blocks.is_empty() {
        return;
    }
    let Files { metadata, pages, space, .. } = files;
    let mut by_heat: [Vec<_>; 3] = Default::default();
    for &(ino, block) in blocks {
        let page = pages.get(ino, block);
        by_heat[page.heat as usize].push((ino, block, page.len));
    }
    let mut batch = Batch::default();
    for (heat, mut blocks) in Heat::ALL.into_iter().zip(by_heat) {
        blocks.sort_by_key(|&(.., len)| Pointer::packs(len));
        let bytes: u64 = blocks.iter().map(|&(.., len)| Pointer::footprint_of(len)).sum();
        let mut packer = Packer::new(space.take(heat, bytes.div_ceil(BLOCK_BYTES)));
        let mut packed = Packed::default();
        for (ino, block, len) in blocks {
            let address = packer.place(len).expect("every write is admitted against room for it");
            let (pointer, bytes, version) = pages.place(metadata, ino, block, address);
            let bytes = bytes.clone();
            match pointer.is_packed() {
                true => packed.put(pages, address, &bytes[..len]),
                false => batch.blocks.push((pointer.extent().start, bytes)),
            }
            batch.pages.push(version);
            metadata.held(ino).blocks.note_streamed(stream.queued() + 1);
            space.pin_streamed(pointer);
        }
        batch.blocks.extend(packed.0.into_iter().map(|(at, block)| (at, block.freeze())));
        space.give_back(packer.unused());
    }
    stream.push(batch);
}

/// Blocks being filled with packed pieces, in the order of their addresses.
#[derive(Default)]
struct Packed(Vec<(DeviceBlock, BufMut)>);

impl Packed {
    fn put(&mut self, pages: &Pages, address: u64, piece: &[u8]) {
        for span in spans(address, piece.len()) {
            let at = DeviceBlock(span.block.0);
            if self.0.last().is_none_or(|(last, _)| *last != at) {
                let mut block = pages.buffer();
                block[..BLOCK].fill(0);
                self.0.push((at, block));
            }
            let (_, block) = self.0.last_mut().expect("just made sure");
            block[span.within.clone()].copy_from_slice(&piece[span.at..][..span.within.len()]);
        }
    }
}
