//! Writing into pages.

use std::time::Duration;

use bdev::GRACE;
use format::item::{CHUNK_BLOCKS, ChunkIndex};
use format::redo::Effect;
use format::{BLOCK, Heat, Ino, MAX_FILE_SIZE, Pointer, Time};
use rustix::io::Errno;

use super::patience::patiently;
use super::{Writer, spans, stream};
use crate::engine::Engine;
use crate::log::changes::Cost;
use crate::replica;
use crate::sharing::lease;
use crate::space::admission::{Growth, Need, admit};
use crate::state::{Miss, Shortage, Stall, State, Step};

/// Who makes a write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// A caller who waits for it.
    Call,
    /// The holder of the file's exclusive lease, against its credit.
    Queued {
        /// The checksum of the data, if that is a private copy and has been checked.
        crc: Option<u32>,
        /// The file is sealed right after it.
        sealed: bool,
    },
    /// The runtime, which owes it to somebody who was told that it was done.
    Promised,
}

/// Writes `data` at `offset`, or at the end, and gives the offset after it.
pub fn write(
    state: &mut State,
    ino: Ino,
    offset: Option<u64>,
    data: &[u8],
    origin: Origin,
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
    let follows_on = offset == inode.size.len || offset == inode.write_end;
    let end = offset
        .checked_add(data.len() as u64)
        .filter(|&end| end <= MAX_FILE_SIZE)
        .ok_or(Errno::FBIG)?;

    if origin == Origin::Call {
        lease::before_change(state, ino, now)?;
    }

    let promised = origin != Origin::Call;
    let mut need =
        Need { cost: Cost::INODE, growth: Growth::Overwrites, promised, ..Need::default() };
    let mut missing = [None; 2];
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
        if old_len == 0 && need.growth != Growth::Adds {
            let stands_alone = !follows_on && mapping.is_hole();
            need.growth = if stands_alone { Growth::Adds } else { Growth::Appends };
        }
        need.bytes +=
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

    let (queued, crc, sealed) = match origin {
        Origin::Queued { crc, sealed } => (true, crc, sealed),
        _ => (false, None, false),
    };
    crate::query::versions::before_write(state, ino, offset..end, sealed);
    let in_order = store(state, ino, offset, data, crc);
    let inode = state.cache.held(ino);

    (inode.attrs.mtime, inode.attrs.ctime) = (now, now);
    if let Some(redo) = state.redo.as_mut().filter(|_| !queued) {
        redo.note(Effect::Write { ino, offset, len: data.len() as u32, now });
        // From the pages, since the caller's bytes may have changed.
        spans(offset, data.len())
            .for_each(|span| redo.note_data(&state.pages.get(ino, span.block).bytes[span.within]));
    }
    if state.replication.is_some() {
        replica::note_write(state, ino, offset..end, now);
    }
    if in_order {
        stream::write_behind(state, ino, offset..end);
    }
    Ok(end)
}

/// As [`write`] for a caller who waits, and tells the kernel of it.
pub fn write_and_tell(
    state: &mut State,
    ino: Ino,
    offset: Option<u64>,
    data: &[u8],
    now: Time,
) -> Step<u64> {
    let len = state.cache.inode(ino)?.size.len;
    let end = write(state, ino, offset, data, Origin::Call, now)?;
    state.mirror.contents_change(ino, end - data.len() as u64..end, end > len && !data.is_empty());
    Ok(end)
}

/// Writes back pages of the kernel's, but for what clients have changed or cut off meanwhile.
pub async fn write_pages(
    engine: &Engine,
    writer: Writer,
    offset: u64,
    data: &[u8],
) -> Result<u64, Errno> {
    let (ino, end) = (writer.ino, offset.checked_add(data.len() as u64).ok_or(Errno::FBIG)?);
    let mut at = offset;
    while at < end {
        at = writer
            .change(engine, |state, now| {
                let run = state.mirror.unshielded(ino, at..end.min(state.cache.held(ino).size.len));
                if run.is_empty() {
                    return Ok(end);
                }
                let part = &data[(run.start - offset) as usize..(run.end - offset) as usize];
                write(state, ino, Some(run.start), part, Origin::Call, now)
            })
            .await?;
    }
    Ok(end)
}

/// Makes what it can of a write that was acknowledged and has failed as a whole, because it changes
/// part of a block that cannot be read. If that is damaged, it goes on giving EIO, and so does `fsync`.
pub async fn salvage(engine: &Engine, ino: Ino, offset: u64, data: &[u8]) {
    for span in spans(offset, data.len()) {
        let (at, part) = (Some(offset + span.at as u64), &data[span.at..][..span.within.len()]);
        let is_damaged =
            engine.state().config.read_only || engine.state().cache.held(ino).lost_write;
        let write = async || {
            engine.run(|state| write(state, ino, at, part, Origin::Promised, engine.now())).await
        };
        let grace = if is_damaged { Duration::ZERO } else { GRACE };
        if let Err(errno) = patiently(engine, grace, write).await {
            if engine.state().is_halted() {
                return;
            }
            tracing::warn!(
                "a queued write to block {} of inode {ino} is lost: {errno}",
                span.block
            );
            engine.state().cache.held(ino).lost_write = true;
        }
    }
}

/// Copies `data` into pages whose chunks and old contents are cached. Says whether it follows on
/// from the file's last write. `crc` is that of `data`, if it is known.
pub fn store(state: &mut State, ino: Ino, offset: u64, data: &[u8], crc: Option<u32>) -> bool {
    let State { cache, pages, changes, space, .. } = state;
    let inode = cache.held(ino);
    for span in spans(offset, data.len()) {
        let (index, slot) = ChunkIndex::of(span.block);
        inode.holes_below = inode.holes_below.min(index);
        let mapping = inode.mapping(index);
        let old_len = pages.len_of(ino, span.block, mapping);
        let len = old_len.max(span.within.end);
        let heat = if mapping.dirty >> slot & 1 == 1 {
            // The version that this replaces never reached the device, so it makes no garbage.
            pages.get(ino, span.block).heat
        } else if span.within.start < old_len {
            space.head_for(mapping.history.overwrite(slot, space.lap()))
        } else {
            Heat::Warm
        };
        pages.change(
            (ino, span.block),
            mapping,
            (len, heat, span.within.len() == BLOCK),
            |bytes| {
                bytes[span.within.clone()].copy_from_slice(&data[span.at..][..span.within.len()]);
                crc.filter(|_| span.within == (0..len) && len == data.len())
            },
        );
        let growth = Pointer::footprint_of(len) - Pointer::footprint_of(old_len);
        inode.size.stored += growth;
        space.used += growth;
        changes.mark_blocks(ino, inode, index, 1 << slot);
    }
    let end = offset + data.len() as u64;
    inode.size.len = inode.size.len.max(end);
    std::mem::replace(&mut inode.write_end, end) == offset
}

const _: () = assert!(CHUNK_BLOCKS == u32::BITS as usize, "a mask has a bit for each slot");
