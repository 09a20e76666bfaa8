//! Making holes, filling them and finding them. Each works a chunk at a time, so a long range is
//! not changed atomically.

use std::ops::Range;

use format::item::{CHUNK_BLOCKS, ChunkIndex, Key};
use format::redo::Effect;
use format::{BLOCK, BLOCK_BYTES, FileBlock, Ino, Pointer, Size, Time};
use rustix::io::Errno;

use super::write::{self, Origin};
use super::{Writer, spans};
use crate::cache::{Mapping, fetch, slots};
use crate::engine::Engine;
use crate::log::changes::Cost;
use crate::query::versions;
use crate::reclaim::pace;
use crate::sharing::lease;
use crate::space::admission::{self, Growth, Need, admit};
use crate::state::{Shortage, Stall, State, Step};

const CHUNK_BYTES: u64 = CHUNK_BLOCKS as u64 * BLOCK_BYTES;
static ZEROS: [u8; CHUNK_BYTES as usize] = [0; CHUNK_BYTES as usize];

/// A bit for each slot that is not a hole.
fn filled(mapping: &Mapping) -> u32 {
    mapping.pointers.pointers().fold(mapping.dirty, |mask, (slot, _)| mask | 1 << slot)
}

/// The bytes stored for a block.
fn stored(state: &mut State, ino: Ino, block: FileBlock) -> Step<usize> {
    let index = ChunkIndex::of(block).0;
    state.cache.use_chunk(ino, index)?;
    Ok(state.pages.len_of(ino, block, state.cache.held(ino).mapping(index)))
}

/// The first chunk from `from` on that may hold data.
pub async fn next_chunk(
    engine: &Engine,
    ino: Ino,
    from: ChunkIndex,
) -> Result<Option<ChunkIndex>, Errno> {
    let from = from.max(engine.state().cache.held(ino).holes_below);
    if engine.state().cache.held(ino).chunks.contains(from) {
        return Ok(Some(from));
    }
    let found = fetch::scan(engine, Key::chunks(ino, from..ChunkIndex::END), 1).await?.items.pop();
    let State { cache, ledger, .. } = &mut *engine.state();
    let (inode, checkpointed) = (cache.held(ino), ledger.checkpointed());
    let floor = inode.floor(checkpointed);
    let on_drive = found.map(|item| fetch::decode_chunk(&item, floor)).transpose()?;
    let on_drive = on_drive.map(|(index, _)| index).filter(|index| index.block(0) < floor);
    let cached = inode.chunks.range(from..ChunkIndex::END).next();
    let next = cached.map(|(index, _)| index).into_iter().chain(on_drive).min();
    if from <= inode.holes_below {
        inode.holes_below = inode.holes_below.max(next.unwrap_or(ChunkIndex::END));
    }
    Ok(next)
}

/// The first of `blocks` that is a hole, or that is not.
async fn next_block(
    engine: &Engine,
    ino: Ino,
    mut blocks: Range<FileBlock>,
    hole: bool,
) -> Result<Option<FileBlock>, Errno> {
    while !blocks.is_empty() {
        let (mut index, mut slot) = ChunkIndex::of(blocks.start);
        if !hole {
            let Some(next) = next_chunk(engine, ino, index).await? else { break };
            (index, slot) = (next, if next == index { slot } else { 0 });
        }
        let mask = engine
            .run(|state| {
                state.cache.use_chunk(ino, index)?;
                let inode = state.cache.held(ino);
                let mask = filled(inode.mapping(index));
                // A file that is used as a queue is searched from its start after each punch.
                inode.holes_below.0 += u64::from(mask == 0 && index == inode.holes_below);
                Ok(mask)
            })
            .await?;
        if let Some(slot) = slots(if hole { !mask } else { mask } & u32::MAX << slot).next() {
            return Ok(Some(index.block(slot)).filter(|&block| block < blocks.end));
        }
        blocks.start = index.block(CHUNK_BLOCKS);
        engine.reactor.breathe().await;
    }
    Ok(None)
}

/// As `SEEK_HOLE` or `SEEK_DATA`.
pub async fn seek(engine: &Engine, ino: Ino, offset: u64, hole: bool) -> Result<u64, Errno> {
    let Size { len, stored } = engine.state().cache.held(ino).size;
    if offset >= len {
        return Err(Errno::NXIO);
    }
    // No block takes more than its size, so a file that stores this much has no hole.
    if stored.div_ceil(BLOCK_BYTES) == FileBlock::past(len).0 {
        return Ok(if hole { len } else { offset });
    }
    let found = next_block(engine, ino, FileBlock::holding(offset)..FileBlock::past(len), hole);
    let found = found.await?.map(|block| offset.max(block.0 * BLOCK_BYTES));
    found.or(hole.then_some(len)).ok_or(Errno::NXIO)
}

/// Makes `bytes` read as zeros, and holes of the blocks that they cover.
pub async fn punch(engine: &Engine, writer: Writer, bytes: Range<u64>) -> Result<(), Errno> {
    let ino = writer.ino;
    let (first, past) = (FileBlock::past(bytes.start), FileBlock::holding(bytes.end));
    let head = bytes.start..bytes.end.min(first.0 * BLOCK_BYTES);
    let tail = head.end.max(past.0 * BLOCK_BYTES)..bytes.end;
    // The search below has to see every write.
    engine.run(|state| lease::end_for_change(state, ino, engine.now())).await?;
    let (mut from, mut stamped) = (first, false);
    for part in [head, tail].into_iter().filter(|part| !part.is_empty()) {
        writer.change(engine, |state, now| erase(state, ino, part.clone(), now)).await?;
        stamped = true;
    }
    loop {
        // The times change even if there is nothing to take out.
        let found = next_block(engine, ino, from..past, false).await?;
        let Some(block) = found.or((!stamped).then_some(first)) else { return Ok(()) };
        let (index, slot) = ChunkIndex::of(block);
        (from, stamped) = (index.block(CHUNK_BLOCKS).min(past), true);
        let mask = u32::MAX >> (u64::from(u32::BITS) - (from.0 - block.0)) << slot;
        writer.change(engine, |state, now| clear(state, ino, index, mask, now)).await?;
        engine.reactor.breathe().await;
    }
}

/// Zeroes what is stored of `bytes`, which lie in one block.
fn erase(state: &mut State, ino: Ino, bytes: Range<u64>, now: Time) -> Step<()> {
    lease::before_change(state, ino, now)?;
    let (block, start) = (FileBlock::holding(bytes.start), bytes.start % BLOCK_BYTES);
    let stored = stored(state, ino, block)? as u64;
    let len = (bytes.end - bytes.start).min(stored.saturating_sub(start));
    // A mapping may be filling the rest of the block.
    if len == 0 || (len == stored && !state.mirror.caches(ino)) {
        let (index, slot) = ChunkIndex::of(block);
        return clear(state, ino, index, u32::from(len > 0) << slot, now);
    }
    write::write_and_tell(state, ino, Some(bytes.start), &ZEROS[..len as usize], now).map(drop)
}

/// Makes holes of the slots in `mask`.
pub fn clear(state: &mut State, ino: Ino, index: ChunkIndex, mask: u32, now: Time) -> Step<()> {
    if state.cache.inode(ino)?.truncating {
        return Err(Stall::Wait(Shortage::Passing));
    }
    lease::before_change(state, ino, now)?;
    state.cache.use_chunk(ino, index)?;
    let mask = mask & filled(state.cache.held(ino).mapping(index));

    let cost = Cost::INODE + Cost::CHUNK + Cost::BLOCK.times(mask.count_ones().into());
    admit(state, Need { cost, growth: Growth::Frees, ..Need::default() })?;

    for start in slots(mask).map(|slot| index.block(slot).0 * BLOCK_BYTES) {
        versions::before_write(state, ino, start..start + BLOCK_BYTES, false);
        state.mirror.contents_change(ino, start..start + BLOCK_BYTES, false);
    }
    let State { cache, pages, changes, space, .. } = state;
    let inode = cache.held(ino);
    let mapping = inode.mapping(index);
    let lens = slots(mask).map(|slot| pages.len_of(ino, index.block(slot), mapping));
    let removed: u64 = lens.map(Pointer::footprint_of).sum();
    pages.discard(ino, index, mapping, mask);
    changes.mark_blocks(ino, inode, index, mask);
    (inode.size.stored, space.used) = (inode.size.stored - removed, space.used - removed);
    (inode.attrs.mtime, inode.attrs.ctime) = (now, now);

    state.note(Effect::Punch { ino, chunk: index.0, mask, now });
    Ok(())
}

/// Stores zeros for whatever of `bytes` is not stored. The main area is never overwritten, so there
/// is no place to reserve; but a write to what is stored is never refused for want of space.
/// Nothing can be stored past the end, so with `keep_size` that part is only checked to fit now.
pub async fn allocate(
    engine: &Engine,
    writer: Writer,
    mut bytes: Range<u64>,
    keep_size: bool,
) -> Result<(), Errno> {
    let ino = writer.ino;
    writer
        .change(engine, |state, now| {
            lease::before_change(state, ino, now)?;
            let free = admission::capacity(&state.layout).saturating_sub(state.space.used);
            let size = state.cache.held(ino).size;
            let hopeless = bytes.end - bytes.start.max(size.len).min(bytes.end) > free;
            if hopeless { Err(Errno::NOSPC.into()) } else { Ok(()) }
        })
        .await?;
    while !bytes.is_empty() {
        let (next, blocks) = writer
            .change(engine, |state, now| fill(state, ino, bytes.clone(), keep_size, now))
            .await?;
        bytes.start = next;
        pace::after_writing(engine, blocks).await;
        engine.reactor.breathe().await;
    }
    Ok(())
}

/// Fills the first gap in the first chunk of `bytes`. Gives how far it got, and the blocks written.
fn fill(
    state: &mut State,
    ino: Ino,
    bytes: Range<u64>,
    keep_size: bool,
    now: Time,
) -> Step<(u64, u64)> {
    lease::before_change(state, ino, now)?;
    let limit = if keep_size { state.cache.held(ino).size.len } else { u64::MAX };
    if bytes.start >= limit {
        return Ok((bytes.end, 0));
    }
    let end = bytes.end.min(limit).min((bytes.start + 1).next_multiple_of(CHUNK_BYTES));
    let mut gap = None::<Range<usize>>;
    for span in spans(bytes.start, (end - bytes.start) as usize) {
        let kept = stored(state, ino, span.block)?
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
    let len = state.cache.held(ino).size.len;
    let next = write::write(state, ino, at, &ZEROS[..gap.len()], Origin::Call, now)?;
    // No byte reads differently.
    state.mirror.contents_change(ino, next..next, next > len);
    Ok((next, gap.len().div_ceil(BLOCK) as u64))
}
