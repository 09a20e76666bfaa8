//! Writing into pages.

use format::item::{CHUNK_BLOCKS, ChunkIndex};
use format::{BLOCK, Heat, Ino, MAX_FILE_SIZE, Pointer, Time};
use rustix::io::Errno;

use super::{spans, stream};
use crate::log::changes::Cost;
use crate::space::admission::{Need, admit};
use crate::state::{Miss, Shortage, Stall, State, Step};

/// Writes `data` at `offset`, or at the end, and gives the offset after it.
pub fn write(
    state: &mut State,
    ino: Ino,
    offset: Option<u64>,
    data: &[u8],
    now: Time,
) -> Step<u64> {
    let inode = state.cache.inode(ino)?;
    let offset = offset.unwrap_or(inode.size.len);
    if data.is_empty() {
        return Ok(offset);
    }
    if inode.truncating {
        return Err(Stall::Wait(Shortage::Passing));
    }
    let end = offset
        .checked_add(data.len() as u64)
        .filter(|&end| end <= MAX_FILE_SIZE)
        .ok_or(Errno::FBIG)?;

    let (mut need, mut missing) = (Need { cost: Cost::INODE, ..Need::default() }, [None; 2]);
    for span in spans(offset, data.len()) {
        let (index, slot) = ChunkIndex::of(span.block);
        if span.at == 0 || slot == 0 {
            state.cache.use_chunk(ino, index)?;
            need.cost += Cost::CHUNK;
        }
        let mapping = state.cache.held(ino).mapping(index);
        let old_len = state.pages.len_of(ino, span.block, mapping);
        need.pages += 1;
        need.cost += Cost::BLOCK;
        need.growth +=
            Pointer::footprint_of(old_len.max(span.within.end)) - Pointer::footprint_of(old_len);
        let keeps_old_bytes = old_len > 0 && (span.within.start > 0 || span.within.end < old_len);
        if keeps_old_bytes && mapping.resident >> slot & 1 == 0 {
            missing[usize::from(span.at > 0)] = Some(span.block);
        }
    }
    admit(state, need)?;
    if missing != [None; 2] {
        return Err(Miss::Pages(ino, missing).into());
    }

    let in_order = store(state, ino, offset, data);
    let inode = state.cache.held(ino);
    inode.size.len = inode.size.len.max(end);
    (inode.attrs.mtime, inode.attrs.ctime) = (now, now);
    if in_order {
        stream::write_behind(state, ino, offset..end);
    }
    Ok(end)
}

/// Copies `data` into pages whose chunks and old contents are cached. Says whether it follows on
/// from the file's last write.
pub fn store(state: &mut State, ino: Ino, offset: u64, data: &[u8]) -> bool {
    let State { cache, pages, changes, space, .. } = state;
    let inode = cache.held(ino);
    for span in spans(offset, data.len()) {
        let (index, slot) = ChunkIndex::of(span.block);
        let mapping = inode.mapping(index);
        let old_len = pages.len_of(ino, span.block, mapping);
        let len = old_len.max(span.within.end);
        // The life of the last version is the best guess at the life of this one.
        let hot = mapping.pointers.0[slot].map_or(old_len > 0, |old| space.is_young(old));
        let heat = if hot { Heat::Hot } else { Heat::Warm };
        pages.change(
            (ino, span.block),
            mapping,
            (len, heat, span.within.len() == BLOCK),
            |bytes| {
                bytes[span.within.clone()].copy_from_slice(&data[span.at..][..span.within.len()]);
            },
        );
        let growth = Pointer::footprint_of(len) - Pointer::footprint_of(old_len);
        inode.size.stored += growth;
        space.used += growth;
        changes.mark_blocks(ino, inode, index, 1 << slot);
    }
    std::mem::replace(&mut inode.write_end, offset + data.len() as u64) == offset
}

const _: () = assert!(CHUNK_BLOCKS == u32::BITS as usize, "a mask has a bit for each slot");
