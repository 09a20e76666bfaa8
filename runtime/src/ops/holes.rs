//! Making holes and filling them, within one chunk.

use std::ops::Range;

use format::item::{CHUNK_BLOCKS, ChunkIndex};
use format::{BLOCK, BLOCK_BYTES, FileBlock, Ino, Pointer};
use rustix::io::Errno;

use super::context::{Context, Need};
use super::files::Files;
use super::outcome::{Origin, Outcome};
use super::write;
use crate::store::block_map::slots;
use crate::store::cost::Cost;
use crate::store::metadata::Metadata;
use crate::store::pages::spans;
use crate::store::space::Growth;
use crate::store::stall::Step;

const CHUNK_BYTES: u64 = CHUNK_BLOCKS as u64 * BLOCK_BYTES;

static ZEROS: [u8; CHUNK_BYTES as usize] = [0; CHUNK_BYTES as usize];

/// The bytes stored for a block.
fn stored(files: &mut Files<'_>, cx: &mut Context<'_>, ino: Ino, block: FileBlock) -> Step<usize> {
    let index = ChunkIndex::of(block).0;
    files.metadata.use_chunk(ino, index, cx.lease())?;
    Ok(files.pages.len_of(ino, block, files.metadata.held(ino).blocks.mapping(index)))
}

/// Zeroes what is stored of `bytes`, which lie in one block.
pub fn erase(files: &mut Files<'_>, cx: &mut Context<'_>, ino: Ino, bytes: Range<u64>) -> Step<()> {
    cx.prepare_change(files, ino)?;
    let (block, start) = (FileBlock::holding(bytes.start), bytes.start % BLOCK_BYTES);
    let stored = stored(files, cx, ino, block)? as u64;
    let len = (bytes.end - bytes.start).min(stored.saturating_sub(start));
    // A mapping may be filling the rest of the block.
    if len == 0 || (len == stored && !cx.may_be_mapped(ino)) {
        let (index, slot) = ChunkIndex::of(block);
        return clear(files, cx, ino, index, u32::from(len > 0) << slot);
    }
    write::write(files, cx, ino, Some(bytes.start), &ZEROS[..len as usize], Origin::Call).map(drop)
}

/// Fills the first gap in the first chunk of `bytes`. Gives how far it got, and the blocks written.
pub fn fill(
    files: &mut Files<'_>,
    cx: &mut Context<'_>,
    ino: Ino,
    bytes: Range<u64>,
    keep_size: bool,
) -> Step<(u64, u64)> {
    cx.prepare_change(files, ino)?;
    let limit = if keep_size { files.metadata.held(ino).size.len } else { u64::MAX };
    if bytes.start >= limit {
        return Ok((bytes.end, 0));
    }
    let end = bytes.end.min(limit).min((bytes.start + 1).next_multiple_of(CHUNK_BYTES));
    let mut gap = None::<Range<usize>>;
    for span in spans(bytes.start, (end - bytes.start) as usize) {
        let kept = stored(files, cx, ino, span.block)?
            .saturating_sub(span.within.start)
            .min(span.within.len());
        let missing = span.at + kept..span.at + span.within.len();
        match &mut gap {
            None => gap = Some(missing).filter(|missing| !missing.is_empty()),
            Some(gap) if kept == 0 => gap.end = missing.end,
            Some(_) => break,
        }
    }
    let Some(gap) = gap else { return Ok((end, 0)) };
    let at = Some(bytes.start + gap.start as u64);
    let next = write::write(files, cx, ino, at, &ZEROS[..gap.len()], Origin::Fill)?;
    Ok((next, gap.len().div_ceil(BLOCK) as u64))
}

/// Makes holes of the slots in `mask`.
pub fn clear(
    files: &mut Files<'_>,
    cx: &mut Context<'_>,
    ino: Ino,
    index: ChunkIndex,
    mask: u32,
) -> Step<()> {
    files.metadata.inode(ino, cx.lease())?.await_truncation()?;
    cx.prepare_change(files, ino)?;
    files.metadata.use_chunk(ino, index, cx.lease())?;
    let mask = mask & files.metadata.held(ino).blocks.mapping(index).filled();
    let cost = Cost::INODE + Cost::CHUNK + Cost::BLOCK.times(mask.count_ones().into());
    cx.admit(files, Need { cost, growth: Growth::Frees, ..Need::default() })?;
    for start in slots(mask).map(|slot| index.block(slot).0 * BLOCK_BYTES) {
        cx.preserve_bytes(files, ino, start..start + BLOCK_BYTES, Origin::Call);
    }

    let Files { metadata, pages, changes, space } = files;
    let inode = metadata.held(ino);
    let mapping = inode.blocks.mapping(index);
    let lens = slots(mask).map(|slot| pages.len_of(ino, index.block(slot), mapping));
    let removed: u64 = lens.map(Pointer::footprint_of).sum();
    pages.discard(ino, index, mapping, mask);
    changes.mark_blocks(ino, inode, index, mask);
    inode.size.stored -= removed;
    inode.attrs.mtime = cx.now();
    inode.attrs.ctime = cx.now();
    space.refund(removed);

    cx.publish(files, Outcome::Punched { ino, index, mask });
    Ok(())
}

/// Refuses to fill `bytes` if even their part past the end of the file cannot fit.
pub fn check_allocation(
    files: &mut Files<'_>,
    cx: &mut Context<'_>,
    ino: Ino,
    bytes: &Range<u64>,
) -> Step<()> {
    cx.prepare_change(files, ino)?;
    let len = files.metadata.held(ino).size.len;
    let past_end = bytes.end - bytes.start.max(len).min(bytes.end);
    if past_end > files.space.free() { Err(Errno::NOSPC.into()) } else { Ok(()) }
}

/// A bit for each slot of a chunk that is not a hole.
pub fn filled(metadata: &mut Metadata, cx: &Context<'_>, ino: Ino, index: ChunkIndex) -> Step<u32> {
    metadata.use_chunk(ino, index, cx.lease())?;
    let blocks = &mut metadata.held(ino).blocks;
    let mask = blocks.mapping(index).filled();
    // A file that is used as a queue is searched from its start after each punch.
    if mask == 0 {
        blocks.note_holes(index..ChunkIndex(index.0 + 1));
    }
    Ok(mask)
}
