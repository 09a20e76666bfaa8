//! The changes to a file's contents that take several operations. Holes are made, filled and found
//! a chunk at a time, so a long range is not changed atomically.

use std::ops::Range;

use format::item::{CHUNK_BLOCKS, ChunkIndex, Key};
use format::{BLOCK_BYTES, FileBlock, Ino, MAX_FILE_SIZE, Pointer, Size, Time};
use rustix::io::Errno;

use super::engine::Engine;
use super::engine::stores::Stores;
use super::run::{Caller, await_kernel, begin_change, change, run};
use super::{fetch, pace};
use crate::ops::context::{Context, Role};
use crate::ops::files::Files;
use crate::ops::namespace::attrs;
use crate::ops::outcome::Origin;
use crate::ops::{holes, truncate, write};
use crate::store::block_map::slots;
use crate::store::stall::Step;

/// One who changes the contents of an open file.
#[derive(Clone, Copy)]
pub struct Writer<'a> {
    pub ino: Ino,
    /// Only root's changes leave the set-id bits on.
    pub by_root: bool,
    pub caller: Caller<'a>,
}

impl Writer<'_> {
    pub fn runtime(ino: Ino) -> Writer<'static> {
        Writer { ino, by_root: true, caller: Caller::RUNTIME }
    }

    /// Runs a change of the contents.
    pub fn change<T>(
        self,
        engine: &Engine,
        mut operation: impl FnMut(&mut Files<'_>, &mut Context<'_>) -> Step<T>,
    ) -> impl Future<Output = Result<T, Errno>> {
        change(engine, self.caller, move |files, cx| {
            operation(files, cx).inspect(|_| attrs::after_write(files, cx, self.ino, self.by_root))
        })
    }
}

/// Writes back pages of the kernel's, but for what clients have changed or cut off meanwhile.
pub async fn write_pages(
    engine: &Engine,
    writer: Writer<'_>,
    offset: u64,
    data: &[u8],
) -> Result<u64, Errno> {
    let (ino, end) = (writer.ino, offset.checked_add(data.len() as u64).ok_or(Errno::FBIG)?);
    let mut at = offset;
    while at < end {
        at = writer
            .change(engine, |files, cx| {
                let run = cx.unshielded(ino, at..end.min(files.metadata.held(ino).size.len));
                if run.is_empty() {
                    return Ok(end);
                }
                let part = &data[(run.start - offset) as usize..(run.end - offset) as usize];
                write::write(files, cx, ino, Some(run.start), part, Origin::Call)
            })
            .await?;
    }
    Ok(end)
}

/// Sets the length of an open file.
pub async fn set_len(
    engine: &Engine,
    Writer { ino, by_root, caller }: Writer<'_>,
    len: u64,
    now: Time,
) -> Result<(), Errno> {
    if len > MAX_FILE_SIZE {
        return Err(Errno::FBIG);
    }
    let size =
        run(engine, caller.role, |files, cx| truncate::begin(files, cx.at(now), ino)).await?;
    let result = async {
        let removed = match FileBlock::past(len) {
            FileBlock(0) => size.stored,
            cut if cut >= FileBlock::past(size.len) => 0,
            cut => stored_from(engine, ino, cut).await?,
        };
        begin_change(engine, caller, |files, cx| {
            truncate::resize(files, cx.at(now), ino, len, removed)?;
            attrs::after_write(files, cx, ino, by_root);
            Ok(())
        })
        .await
    }
    .await;
    engine.stores().metadata.held(ino).end_truncation();
    engine.progressed();
    // Only now, since the kernel may have to write pages of this file back first.
    await_kernel(engine, caller.role).await;
    result
}

/// The space taken by the blocks from `cut` on, while nobody writes the file.
async fn stored_from(engine: &Engine, ino: Ino, cut: FileBlock) -> Result<u64, Errno> {
    let (mut from, mut stored) = (ChunkIndex::of(cut).0, 0);
    // The drive may still map all that earlier truncations cut off, which must not be read again.
    let end = ChunkIndex::past(FileBlock::past(engine.stores().metadata.held(ino).size.len));
    while from < ChunkIndex::END {
        let scanned = fetch::scan(engine, Key::chunks(ino, from..end.max(from)), 256).await?;
        let Stores { metadata, pages, ledger, counters, .. } = &mut *engine.stores();
        counters.truncation_steps += 1;
        let inode = metadata.held(ino);
        let mut to = from;
        for item in &scanned.items {
            let (index, chunk) =
                fetch::decode_chunk(item, inode.blocks.floor(ledger.checkpointed()))?;
            if !inode.blocks.contains(index) {
                let removed = chunk.pointers().filter(|&(slot, _)| index.block(slot) >= cut);
                stored += removed.map(|(_, pointer)| pointer.footprint()).sum::<u64>();
            }
            to = ChunkIndex(index.0 + 1);
        }
        let to = if scanned.more { to } else { ChunkIndex::END };
        for (index, mapping) in inode.blocks.range(from..to) {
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

/// The first chunk from `from` on that may hold data.
pub async fn next_chunk(
    engine: &Engine,
    ino: Ino,
    from: ChunkIndex,
) -> Result<Option<ChunkIndex>, Errno> {
    let from = engine.stores().metadata.held(ino).blocks.skip_holes(from);
    if engine.stores().metadata.held(ino).blocks.contains(from) {
        return Ok(Some(from));
    }
    let found = fetch::scan(engine, Key::chunks(ino, from..ChunkIndex::END), 1).await?.items.pop();
    let Stores { metadata, ledger, .. } = &mut *engine.stores();
    let (inode, checkpointed) = (metadata.held(ino), ledger.checkpointed());
    let floor = inode.blocks.floor(checkpointed);
    let on_drive = found.map(|item| fetch::decode_chunk(&item, floor)).transpose()?;
    let on_drive = on_drive.map(|(index, _)| index).filter(|index| index.block(0) < floor);
    let cached = inode.blocks.range(from..ChunkIndex::END).next();
    let next = cached.map(|(index, _)| index).into_iter().chain(on_drive).min();
    inode.blocks.note_holes(from..next.unwrap_or(ChunkIndex::END));
    Ok(next)
}

/// The first of `blocks` that is a hole, or that is not.
async fn next_block(
    engine: &Engine,
    role: Role,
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
        let mask =
            run(engine, role, |files, cx| holes::filled(files.metadata, cx, ino, index)).await?;
        if let Some(slot) = slots(if hole { !mask } else { mask } & u32::MAX << slot).next() {
            return Ok(Some(index.block(slot)).filter(|&block| block < blocks.end));
        }
        blocks.start = index.block(CHUNK_BLOCKS);
        engine.reactor.breathe().await;
    }
    Ok(None)
}

/// As `SEEK_HOLE` or `SEEK_DATA`.
pub async fn seek(
    engine: &Engine,
    role: Role,
    ino: Ino,
    offset: u64,
    hole: bool,
) -> Result<u64, Errno> {
    let Size { len, stored } = engine.stores().metadata.held(ino).size;
    if offset >= len {
        return Err(Errno::NXIO);
    }
    // No block takes more than its size, so a file that stores this much has no hole.
    if stored.div_ceil(BLOCK_BYTES) == FileBlock::past(len).0 {
        return Ok(if hole { len } else { offset });
    }
    let found =
        next_block(engine, role, ino, FileBlock::holding(offset)..FileBlock::past(len), hole);
    let found = found.await?.map(|block| offset.max(block.0 * BLOCK_BYTES));
    found.or(hole.then_some(len)).ok_or(Errno::NXIO)
}

/// Makes `bytes` read as zeros, and holes of the blocks that they cover.
pub async fn punch(engine: &Engine, writer: Writer<'_>, bytes: Range<u64>) -> Result<(), Errno> {
    let (ino, role) = (writer.ino, writer.caller.role);
    let (first, past) = (FileBlock::past(bytes.start), FileBlock::holding(bytes.end));
    let head = bytes.start..bytes.end.min(first.0 * BLOCK_BYTES);
    let tail = head.end.max(past.0 * BLOCK_BYTES)..bytes.end;
    // The search below has to see every write.
    run(engine, role, |files, cx| cx.at(engine.now()).recall_leases(files, ino)).await?;
    let (mut from, mut stamped) = (first, false);
    for part in [head, tail].into_iter().filter(|part| !part.is_empty()) {
        writer.change(engine, |files, cx| holes::erase(files, cx, ino, part.clone())).await?;
        stamped = true;
    }
    loop {
        // The times change even if there is nothing to take out.
        let found = next_block(engine, role, ino, from..past, false).await?;
        let Some(block) = found.or((!stamped).then_some(first)) else { return Ok(()) };
        let (index, slot) = ChunkIndex::of(block);
        from = index.block(CHUNK_BLOCKS).min(past);
        stamped = true;
        let mask = u32::MAX >> (u64::from(u32::BITS) - (from.0 - block.0)) << slot;
        writer.change(engine, |files, cx| holes::clear(files, cx, ino, index, mask)).await?;
        engine.reactor.breathe().await;
    }
}

/// Stores zeros for whatever of `bytes` is not stored. The main area is never overwritten, so there
/// is no place to reserve; but a write to what is stored is never refused for want of space.
/// Nothing can be stored past the end, so with `keep_size` that part is only checked to fit now.
pub async fn allocate(
    engine: &Engine,
    writer: Writer<'_>,
    mut bytes: Range<u64>,
    keep_size: bool,
) -> Result<(), Errno> {
    let ino = writer.ino;
    writer.change(engine, |files, cx| holes::check_allocation(files, cx, ino, &bytes)).await?;
    while !bytes.is_empty() {
        let (next, blocks) = writer
            .change(engine, |files, cx| holes::fill(files, cx, ino, bytes.clone(), keep_size))
            .await?;
        bytes.start = next;
        pace::after_writing(engine, blocks).await;
        engine.reactor.breathe().await;
    }
    Ok(())
}
