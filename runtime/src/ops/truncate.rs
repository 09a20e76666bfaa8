//! Changing the length of a file.

use format::item::ChunkIndex;
use format::{BLOCK_BYTES, FileBlock, Heat, Ino, Pointer, Size};

use super::context::{Context, Need};
use super::files::Files;
use super::outcome::Outcome;
use crate::store::cost::Cost;
use crate::store::space::Growth;
use crate::store::stall::{Miss, Step};

/// Empties a file, which needs no counting.
pub fn empty(files: &mut Files<'_>, cx: &mut Context<'_>, ino: Ino) -> Step<()> {
    let inode = files.metadata.inode(ino, cx.lease())?;
    inode.await_truncation()?;
    let removed = inode.size.stored;
    resize(files, cx, ino, 0, removed)
}

/// Holds writers off an open file, so that a task can count what a truncation removes.
pub fn begin(files: &mut Files<'_>, cx: &mut Context<'_>, ino: Ino) -> Step<Size> {
    cx.claim(&[ino])?;
    cx.recall_leases(files, ino)?;
    let inode = files.metadata.held(ino);
    inode.begin_truncation()?;
    Ok(inode.size)
}

/// Sets the length of a cached file. `removed` is the space taken by the blocks wholly past `len`.
pub fn resize(
    files: &mut Files<'_>,
    cx: &mut Context<'_>,
    ino: Ino,
    len: u64,
    removed: u64,
) -> Step<()> {
    let from = files.metadata.held(ino).size.len;
    let trimmed = prepare(files, cx, ino, len)?;
    apply(files, cx, ino, len, removed, trimmed);
    cx.publish(files, Outcome::Resized { ino, from, to: len });
    Ok(())
}

/// Gives the bytes stored for the new last block, if it is to keep only some of them. It is then
/// written again, since its checksum covers the rest.
fn prepare(files: &mut Files<'_>, cx: &mut Context<'_>, ino: Ino, len: u64) -> Step<Option<usize>> {
    cx.prepare_change(files, ino)?;
    let (last, kept) = (FileBlock::holding(len), (len % BLOCK_BYTES) as usize);
    let (index, slot) = ChunkIndex::of(last);
    let mut trimmed = None;
    if len < files.metadata.held(ino).size.len && kept > 0 {
        files.metadata.use_chunk(ino, index, cx.lease())?;
        let mapping = files.metadata.held(ino).blocks.mapping(index);
        trimmed = Some(files.pages.len_of(ino, last, mapping)).filter(|&old_len| old_len > kept);
    }
    let cost = Cost::INODE + Cost::CUT + Cost::CHUNK + Cost::BLOCK;
    // Extending makes only a hole, so a full device need not refuse that either.
    cx.admit(
        files,
        Need { pages: trimmed.iter().len(), cost, growth: Growth::Frees, ..Need::default() },
    )?;
    cx.preserve_length(files, ino, len);
    if trimmed.is_some() && !files.metadata.held(ino).blocks.mapping(index).is_resident(slot) {
        return Err(Miss::Pages(ino, [Some(last), None]).into());
    }
    Ok(trimmed)
}

fn apply(
    files: &mut Files<'_>,
    cx: &Context<'_>,
    ino: Ino,
    len: u64,
    mut removed: u64,
    trimmed: Option<usize>,
) {
    let Files { metadata, pages, changes, space } = files;
    let inode = metadata.held(ino);
    if let Some(old_len) = trimmed {
        let (last, kept) = (FileBlock::holding(len), (len % BLOCK_BYTES) as usize);
        let (index, slot) = ChunkIndex::of(last);
        pages.change(
            (ino, last),
            inode.blocks.mapping(index),
            (kept, Heat::Warm, false),
            |bytes| {
                bytes[kept..].fill(0);
                None
            },
        );
        changes.mark_blocks(ino, inode, index, 1 << slot);
        removed += Pointer::footprint_of(old_len) - Pointer::footprint_of(kept);
    }
    let cut = FileBlock::past(len);
    if cut < FileBlock::past(inode.size.len) {
        pages.discard_from(ino, &mut inode.blocks, cut);
        inode.blocks.add_cut(cut, cx.checkpointed());
        changes.mark_cut(ino, inode, cut);
    }
    changes.mark_content(ino, inode);
    if len == 0 {
        inode.forget_lost_write();
    }
    inode.size.len = len;
    inode.size.stored -= removed;
    inode.attrs.mtime = cx.now();
    inode.attrs.ctime = cx.now();
    space.refund(removed);
}
