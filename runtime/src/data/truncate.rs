//! Changing the length of a file.

use format::item::{ChunkIndex, Key};
use format::redo::Effect;
use format::{BLOCK_BYTES, FileBlock, Heat, Ino, MAX_FILE_SIZE, Pointer, Time};
use rustix::io::Errno;

use super::Writer;
use crate::cache::{fetch, slots};
use crate::engine::Engine;
use crate::log::changes::Cost;
use crate::mirror;
use crate::namespace::attrs;
use crate::sharing::lease;
use crate::space::admission::{Growth, Need, admit};
use crate::state::{Miss, Shortage, Stall, State, Step};

/// Sets the length of an open file.
pub async fn set_len(
    engine: &Engine,
    Writer { ino, by_root, caller }: Writer,
    len: u64,
    now: Time,
) -> Result<(), Errno> {
    if len > MAX_FILE_SIZE {
        return Err(Errno::FBIG);
    }
    let size = engine
        .run(|state| {
            crate::replica::claim(state, &[ino])?;
            lease::end_for_change(state, ino, now)?;
            let inode = state.cache.held(ino);
            match std::mem::replace(&mut inode.truncating, true) {
                true => Err(Stall::Wait(Shortage::Passing)),
                false => Ok(inode.size),
            }
        })
        .await?;
    let result = async {
        let removed = match FileBlock::past(len) {
            FileBlock(0) => size.stored,
            cut if cut >= FileBlock::past(size.len) => 0,
            cut => stored_from(engine, ino, cut).await?,
        };
        mirror::change_unsettled(engine, caller, |state| {
            resize(state, ino, len, removed, now)
                .map(|()| attrs::after_write(state, ino, by_root, now))
        })
        .await
    }
    .await;
    engine.state().cache.held(ino).truncating = false;
    engine.progressed();
    // Only now, since the kernel may have to write pages of this file back first.
    mirror::settle(engine, caller).await;
    result
}

/// Empties a file, which needs no counting.
pub fn empty(state: &mut State, ino: Ino, now: Time) -> Step<()> {
    let inode = state.cache.inode(ino)?;
    if inode.truncating {
        return Err(Stall::Wait(Shortage::Passing));
    }
    let removed = inode.size.stored;
    resize(state, ino, 0, removed, now)
}

/// The space taken by the blocks from `cut` on, while nobody writes the file.
async fn stored_from(engine: &Engine, ino: Ino, cut: FileBlock) -> Result<u64, Errno> {
    let (mut from, mut stored) = (ChunkIndex::of(cut).0, 0);
    // The drive may still map all that earlier truncations cut off, which must not be read again.
    let end = ChunkIndex::past(FileBlock::past(engine.state().cache.held(ino).size.len));
    while from < ChunkIndex::END {
        let scanned = fetch::scan(engine, Key::chunks(ino, from..end.max(from)), 256).await?;
        let State { cache, pages, ledger, counters, .. } = &mut *engine.state();
        counters.truncation_steps += 1;
        let inode = cache.held(ino);
        let mut to = from;
        for item in &scanned.items {
            let (index, chunk) = fetch::decode_chunk(item, inode.floor(ledger.checkpointed()))?;
            if !inode.chunks.contains(index) {
                let removed = chunk.pointers().filter(|&(slot, _)| index.block(slot) >= cut);
                stored += removed.map(|(_, pointer)| pointer.footprint()).sum::<u64>();
            }
            to = ChunkIndex(index.0 + 1);
        }
        let to = if scanned.more { to } else { ChunkIndex::END };
        for (index, mapping) in inode.chunks.range(from..to) {
            let removed =
                slots(u32::MAX).map(|slot| index.block(slot)).filter(|&block| block >= cut);
            stored += removed
                .map(|block| Pointer::footprint_of(pages.len_of(ino, block, mapping)))
                .sum::<u64>();
        }
        from = to;
    }
    Ok(stored)
}

/// `removed` is the space taken by the blocks wholly past `len`.
fn resize(state: &mut State, ino: Ino, len: u64, mut removed: u64, now: Time) -> Step<()> {
    lease::before_change(state, ino, now)?;
    let before = state.cache.held(ino).size.len;
    let shrinks = len < before;
    let (last, kept) = (FileBlock::holding(len), (len % BLOCK_BYTES) as usize);
    let (index, slot) = ChunkIndex::of(last);

    // A last block that keeps only its front is written again, since its checksum covers the rest.
    let mut trimmed_len = None;
    if shrinks && kept > 0 {
        state.cache.use_chunk(ino, index)?;
        let mapping = state.cache.held(ino).mapping(index);
        trimmed_len =
            Some(state.pages.len_of(ino, last, mapping)).filter(|&old_len| old_len > kept);
    }
    let cost = Cost::INODE + Cost::CUT + Cost::CHUNK + Cost::BLOCK;
    // Extending makes only a hole, so a full device need not refuse that either.
    admit(
        state,
        Need { pages: trimmed_len.iter().len(), cost, growth: Growth::Frees, ..Need::default() },
    )?;
    crate::query::versions::before_resize(state, ino, len);

    let State { cache, pages, changes, space, ledger, .. } = state;
    let inode = cache.held(ino);
    if let Some(old_len) = trimmed_len {
        let mapping = inode.mapping(index);
        if mapping.resident >> slot & 1 == 0 {
            return Err(Miss::Pages(ino, [Some(last), None]).into());
        }
        pages.change((ino, last), mapping, (kept, Heat::Warm, false), |bytes| {
            bytes[kept..].fill(0);
            None
        });
        changes.mark_blocks(ino, inode, index, 1 << slot);
        removed += Pointer::footprint_of(old_len) - Pointer::footprint_of(kept);
    }
    let cut = FileBlock::past(len);
    if cut < FileBlock::past(inode.size.len) {
        inode.chunks.truncate(ChunkIndex::past(cut), |index, mapping| {
            pages.discard(ino, index, mapping, u32::MAX);
        });
        let (index, slot) = ChunkIndex::of(cut);
        if let Some(mapping) = inode.chunks.get_mut(index) {
            pages.discard(ino, index, mapping, u32::MAX << slot);
        }
        inode.cuts.add(cut, ledger.checkpointed());
        changes.mark_cut(ino, inode, cut);
    }
    changes.mark_content(ino, inode);
    (inode.size.len, inode.size.stored) = (len, inode.size.stored - removed);
    (inode.attrs.mtime, inode.attrs.ctime) = (now, now);
    space.used -= removed;
    state.mirror.contents_change(ino, len.min(before)..len.max(before), len > before);
    state.note(Effect::Resize { ino, len, now });
    Ok(())
}
