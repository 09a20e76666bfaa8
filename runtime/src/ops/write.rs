//! Writing into pages.

use format::item::ChunkIndex;
use format::{BLOCK, Heat, Ino, MAX_FILE_SIZE, Pointer};
use rustix::io::Errno;

use super::context::{Context, Need};
use super::files::Files;
use super::outcome::{Origin, Outcome, Queued, Written};
use crate::store::cost::Cost;
use crate::store::pages::spans;
use crate::store::space::Growth;
use crate::store::stall::{Miss, Step};

/// Writes `data` at `offset`, or at the end, and gives the offset after it.
pub fn write(
    files: &mut Files<'_>,
    cx: &mut Context<'_>,
    ino: Ino,
    offset: Option<u64>,
    data: &[u8],
    origin: Origin<'_>,
) -> Step<u64> {
    let inode = files.metadata.inode(ino, cx.lease())?;
    let old_len = inode.size.len;
    let offset = offset.unwrap_or(old_len);
    if data.is_empty() {
        return Ok(offset);
    }
    let end = prepare(files, cx, ino, offset, data.len(), origin)?;

    let crc = if let Origin::Queued(queued) = origin { queued.crc } else { None };
    let in_order = apply(files, ino, offset, data, crc);
    let attrs = &mut files.metadata.held(ino).attrs;
    attrs.mtime = cx.now();
    attrs.ctime = cx.now();

    let written = Written { ino, offset, len: data.len(), grew: end > old_len, in_order, origin };
    cx.publish(files, Outcome::Written(written));
    Ok(end)
}

/// Gets all that a write of `len` bytes to a cached file needs, and gives the offset after them.
fn prepare(
    files: &mut Files<'_>,
    cx: &mut Context<'_>,
    ino: Ino,
    offset: u64,
    len: usize,
    origin: Origin<'_>,
) -> Step<u64> {
    let inode = files.metadata.held(ino);
    inode.await_truncation()?;
    let follows_on = offset == inode.size.len || inode.blocks.follows_last_write(offset);
    let end =
        offset.checked_add(len as u64).filter(|&end| end <= MAX_FILE_SIZE).ok_or(Errno::FBIG)?;
    let promised = origin.is_promised();
    if !promised {
        cx.prepare_change(files, ino)?;
    }
    let mut need =
        Need { cost: Cost::INODE, growth: Growth::Overwrites, promised, ..Need::default() };
    let mut missing = [None; 2];
    for span in spans(offset, len) {
        let (index, slot) = ChunkIndex::of(span.block);
        if span.at == 0 || slot == 0 {
            files.metadata.use_chunk(ino, index, cx.lease())?;
            need.cost += Cost::CHUNK;
        }
        let mapping = files.metadata.held(ino).blocks.mapping(index);
        let old_len = files.pages.len_of(ino, span.block, mapping);
        need.pages += 1;
        need.cost += Cost::BLOCK;
        if old_len == 0 && need.growth != Growth::Adds {
            let stands_alone = !follows_on && mapping.is_hole();
            need.growth = if stands_alone { Growth::Adds } else { Growth::Appends };
        }
        need.bytes +=
            Pointer::footprint_of(old_len.max(span.within.end)) - Pointer::footprint_of(old_len);
        let keeps_old_bytes = old_len > 0 && (span.within.start > 0 || span.within.end < old_len);
        if keeps_old_bytes && !mapping.is_resident(slot) {
            missing[usize::from(span.at > 0)] = Some(span.block);
        }
    }
    cx.admit(files, need)?;
    if missing != [None; 2] {
        return Err(Miss::Pages(ino, missing).into());
    }
    cx.preserve_bytes(files, ino, offset..end, origin);
    Ok(end)
}

/// Copies `data` into pages whose chunks and old contents are cached. Says whether it follows on
/// from the file's last write. `crc` is that of `data`, if it is known.
pub(super) fn apply(
    files: &mut Files<'_>,
    ino: Ino,
    offset: u64,
    data: &[u8],
    crc: Option<u32>,
) -> bool {
    let Files { metadata, pages, changes, space } = files;
    let inode = metadata.held(ino);
    for span in spans(offset, data.len()) {
        let (index, slot) = ChunkIndex::of(span.block);
        let mapping = inode.blocks.mapping(index);
        let old_len = pages.len_of(ino, span.block, mapping);
        let len = old_len.max(span.within.end);
        debug_assert!(
            old_len == 0 || span.within.len() == len || mapping.is_resident(slot),
            "the bytes that a write keeps are in their page"
        );
        let heat = if mapping.is_dirty(slot) {
            // The version that this replaces never reached the device, so it makes no garbage.
            pages.get(ino, span.block).heat
        } else if span.within.start < old_len {
            space.head_for(mapping.count_overwrite(slot, space.lap()))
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
        space.charge(growth);
        changes.mark_blocks(ino, inode, index, 1 << slot);
    }
    let end = offset + data.len() as u64;
    inode.size.len = inode.size.len.max(end);
    inode.blocks.note_write(offset..end)
}

/// Gives a new symbolic link its text.
pub(super) fn apply_link(files: &mut Files<'_>, cx: &mut Context<'_>, ino: Ino, text: &[u8]) {
    files
        .metadata
        .use_chunk(ino, ChunkIndex(0), cx.lease())
        .expect("an empty file has nothing to fetch");
    apply(files, ino, 0, text, None);
}

/// Applies and acknowledges an entry of a client's log.
pub fn write_queued(
    files: &mut Files<'_>,
    cx: &mut Context<'_>,
    ino: Ino,
    queued: &Queued,
    data: &[u8],
) -> Step<()> {
    cx.pace()?;
    write(files, cx, ino, Some(queued.entry.offset), data, Origin::Queued(queued))?;
    cx.acknowledge(files, queued.client, &queued.entry);
    Ok(())
}
