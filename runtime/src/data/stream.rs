//! Writing data straight to the main area, so that a transaction holds only its pointers. Long
//! runs go this way, and so does all the data of a transaction that would be too large for a ring.

use std::collections::VecDeque;
use std::ops::Range;

use bdev::{Buf, BufMut, Io};
use format::item::{CHUNK_BLOCKS, ChunkIndex};
use format::{BLOCK, BLOCK_BYTES, DeviceBlock, FileBlock, Heat, Ino, Packer, Pointer};
use rustix::io::Errno;

use super::pages::{Pages, Version};
use crate::cache::slots;
use crate::engine::Engine;
use crate::state::State;

/// A sequential writer's data leaves in steps of this many chunks, while it is in the CPU's cache.
const WRITE_BEHIND: u64 = 8;
/// The blocks in one write, and the writes in flight.
const RUN_BLOCKS: usize = 32;
const DEPTH: usize = 16;

/// Batches of writes, numbered by tickets from 1.
#[derive(Default)]
pub struct Stream {
    queue: VecDeque<Batch>,
    pub queued: u64,
    written: u64,
    flushed: u64,
    pub bytes: u64,
}

#[derive(Default)]
struct Batch {
    blocks: Vec<(DeviceBlock, Buf)>,
    pages: Vec<Version>,
}

/// Streams the last step of a file, if a sequential write over `bytes` has finished one.
pub fn write_behind(state: &mut State, ino: Ino, bytes: Range<u64>) {
    let step =
        |offset| ChunkIndex::of(FileBlock::holding(offset)).0.0 / WRITE_BEHIND * WRITE_BEHIND;
    if step(bytes.start) < step(bytes.end) {
        let chunks: Vec<_> = (step(bytes.start)..step(bytes.end)).map(ChunkIndex).collect();
        let blocks = long_runs(state, ino, &chunks);
        place(state, &blocks);
    }
}

/// Streams the long runs of `files`, and then the rest of their data if that is over `most` blocks.
/// Gives the ticket that a transaction of those files has to wait for.
pub fn prepare(state: &mut State, files: &[Ino], most: usize) -> u64 {
    if state.pages.dirty() > most.min(CHUNK_BLOCKS) {
        let mut rest = Vec::new();
        for &ino in files {
            let Some(chunks) = state.cache.peek(ino).map(|inode| inode.content.chunks().to_vec())
            else {
                continue;
            };
            let runs = long_runs(state, ino, &chunks);
            place(state, &runs);
            rest.extend(dirty_blocks(state, ino, chunks));
        }
        if rest.len() > most {
            rest.sort_unstable();
            rest.dedup();
            place(state, &rest);
        }
    }
    files.iter().filter_map(|&ino| Some(state.cache.peek(ino)?.ticket)).max().unwrap_or(0)
}

/// The blocks of those of the sorted `chunks` that are wholly dirty, beside another that is.
fn long_runs(state: &mut State, ino: Ino, chunks: &[ChunkIndex]) -> Vec<(Ino, FileBlock)> {
    let inode = state.cache.held(ino);
    let is_full = |index: &ChunkIndex| {
        inode.chunks.get(*index).is_some_and(|mapping| mapping.dirty == u32::MAX)
    };
    let full: Vec<_> = chunks.iter().copied().filter(is_full).collect();
    let runs = full.chunk_by(|a, b| a.0 + 1 == b.0).filter(|run| run.len() > 1);
    dirty_blocks(state, ino, runs.flatten().copied())
}

fn dirty_blocks(
    state: &mut State,
    ino: Ino,
    chunks: impl IntoIterator<Item = ChunkIndex>,
) -> Vec<(Ino, FileBlock)> {
    let inode = state.cache.held(ino);
    let dirty = |index: ChunkIndex| {
        let mask = inode.chunks.get(index).map_or(0, |mapping| mapping.dirty);
        slots(mask).map(move |slot| (ino, index.block(slot)))
    };
    chunks.into_iter().flat_map(dirty).collect()
}

/// Gives dirty `blocks` places in the main area, and queues their writes.
fn place(state: &mut State, blocks: &[(Ino, FileBlock)]) {
    if blocks.is_empty() {
        return;
    }
    let State { cache, pages, space, stream, .. } = state;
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
            let (pointer, bytes, version) = pages.place(cache, ino, block, address);
            let bytes = bytes.clone();
            match pointer.is_packed() {
                true => packed.put(pages, address, &bytes[..len]),
                false => batch.blocks.push((pointer.extent().start, bytes)),
            }
            batch.pages.push(version);
            cache.held(ino).ticket = stream.queued + 1;
            space.pin_streamed(pointer);
        }
        batch.blocks.extend(packed.0.into_iter().map(|(at, block)| (at, block.freeze())));
        space.give_back(packer.unused());
    }
    stream.bytes += batch.blocks.len() as u64 * BLOCK_BYTES;
    stream.queued += 1;
    stream.queue.push_back(batch);
}

/// Blocks being filled with packed pieces, in the order of their addresses.
#[derive(Default)]
struct Packed(Vec<(DeviceBlock, BufMut)>);

impl Packed {
    fn put(&mut self, pages: &Pages, address: u64, piece: &[u8]) {
        for span in super::spans(address, piece.len()) {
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

pub fn is_due(state: &State) -> bool {
    !state.stream.queue.is_empty()
}

/// Writes the oldest batch.
pub async fn write_queued(engine: &Engine) -> Result<(), Errno> {
    let batch = engine.state().stream.queue.pop_front().expect("it was due");
    let runs =
        batch.blocks.chunk_by(|a, b| a.0.plus(1) == b.0).flat_map(|run| run.chunks(RUN_BLOCKS));
    let mut writes = VecDeque::new();
    let mut result = Ok(());
    for run in runs {
        if writes.len() == DEPTH {
            result = result.and(writes.pop_front().expect("it is full").await);
        }
        let parts: Vec<Buf> = run.iter().map(|(_, block)| block.clone()).collect();
        writes.push_back(engine.device.write(run[0].0.offset(), &parts));
        engine.reactor.breathe().await;
    }
    engine.vital("a write to the main area", result.and(Io::all(writes).await))?;
    drop(batch.blocks);
    for versions in batch.pages.chunks(256) {
        {
            let State { pages, cache, .. } = &mut *engine.state();
            versions.iter().for_each(|&version| pages.written(cache, version));
        }
        engine.reactor.breathe().await;
    }
    engine.state().stream.written += 1;
    Ok(())
}

/// Makes the batches up to `ticket` durable, as they must be before a record points at them.
pub async fn make_durable(engine: &Engine, ticket: u64) -> Result<(), Errno> {
    if engine.state().stream.flushed < ticket {
        engine.nudge();
        engine.until(|state| state.stream.written >= ticket).await?;
        let written = engine.state().stream.written;
        engine.vital("a flush", engine.device.flush().await)?;
        let stream = &mut engine.state().stream;
        stream.flushed = stream.flushed.max(written);
    }
    Ok(())
}
