//! Reading from pages and from the device.

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::Range;
use std::rc::Rc;

use bdev::{ALIGN, Bdev, BufMut, Event, Io, Pool};
use format::item::ChunkIndex;
use format::{BLOCK, FileBlock, Ino, Pointer};
use rustix::io::Errno;

use super::{Span, spans};
use crate::cache::fetch::unreadable;
use crate::engine::Engine;
use crate::state::{Miss, State, Step};

/// The bounce buffers: enough for two of the longest reads.
const BOUNCES: usize = 2 * (crate::MAX_IO / BLOCK + 1);

/// The reads in flight. Space that a pointer has left is not reused until those that may have
/// seen the old pointer have ended.
pub struct Readers {
    /// By `side`: reads that began since the last `drain`, and before it.
    counts: [Cell<u32>; 2],
    side: Cell<usize>,
    ended: Event,
    /// For pieces that cannot go straight to the caller's buffer.
    bounce: Pool,
    bouncing: Cell<usize>,
    /// Kept for their capacity.
    plans: RefCell<Vec<Plan>>,
}

impl Readers {
    pub fn new(device: Rc<dyn Bdev>) -> io::Result<Readers> {
        let (counts, side, ended, bouncing, plans) = Default::default();
        Ok(Readers {
            counts,
            side,
            ended,
            bouncing,
            plans,
            bounce: Pool::new(device, 2 * BLOCK, BOUNCES)?,
        })
    }

    /// Runs a read that takes up to `bounces` buffers, once those are free.
    pub async fn during<T>(&self, bounces: usize, read: impl Future<Output = T>) -> T {
        let count = &self.counts[self.side.get()];
        count.update(|count| count + 1);
        self.ended.until(|| self.bouncing.get() + bounces <= BOUNCES).await;
        self.bouncing.update(|taken| taken + bounces);
        let result = read.await;
        self.bouncing.update(|taken| taken - bounces);
        count.update(|count| count - 1);
        self.ended.notify();
        result
    }

    /// Waits for the reads that have begun. One caller at a time.
    pub async fn drain(&self) {
        let old = self.side.replace(1 - self.side.get());
        self.ended.until(|| self.counts[old].get() == 0).await;
    }
}

fn bounce(engine: &Engine, pointer: Pointer) -> Io<BufMut> {
    let extent = pointer.extent();
    engine.device.read(
        extent.start.offset(),
        engine.readers.bounce.take().truncated(extent.bytes() as usize),
    )
}

fn verify(ino: Ino, block: FileBlock, pointer: Pointer, blocks: &[u8]) -> Result<&[u8], Errno> {
    pointer
        .verify(blocks)
        .ok_or_else(|| unreadable(format!("block {block} of inode {ino} fails its checksum")))
}

/// What one read needs of the device.
#[derive(Default)]
struct Plan {
    wanted: Vec<(Span, Pointer)>,
    runs: Vec<Run>,
}

/// One read of the device.
struct Run {
    /// Of what is `wanted`.
    parts: Range<usize>,
    /// The caller's buffer between the last run and this one.
    before: BufMut,
    /// This run's part of that buffer, unless the device has it.
    own: Option<BufMut>,
    read: Io<BufMut>,
}

/// Reads into `into`, and gives back the part that was filled.
pub async fn read(
    engine: &Engine,
    ino: Ino,
    offset: u64,
    mut into: BufMut,
) -> Result<BufMut, Errno> {
    let readers = &engine.readers;
    let mut plan = readers.plans.borrow_mut().pop().unwrap_or_default();
    let wanted = &mut plan.wanted;
    let result = match engine.run(|state| from_memory(state, ino, offset, &mut into, wanted)).await
    {
        Ok(len) if !plan.wanted.is_empty() => {
            let base = into.as_ptr().addr();
            let bounces = plan.wanted.iter().filter(|part| !is_direct(base, part)).count();
            readers.during(bounces, from_device(engine, ino, &mut plan, into.truncated(len))).await
        }
        result => result.map(|len| into.truncated(len)),
    };
    let mut plans = readers.plans.borrow_mut();
    if plans.len() < format::queue::DEPTH {
        plans.push(plan);
    }
    result
}

/// Whether the device can put a part of a read straight into a buffer at the address `base`.
fn is_direct(base: usize, (span, pointer): &(Span, Pointer)) -> bool {
    span.within.len() == BLOCK && pointer.len() == BLOCK && (base + span.at).is_multiple_of(ALIGN)
}

/// Fills in the holes and what is in pages. Gives the length of the read, the rest of which is
/// `wanted`.
fn from_memory(
    state: &mut State,
    ino: Ino,
    offset: u64,
    into: &mut [u8],
    wanted: &mut Vec<(Span, Pointer)>,
) -> Step<usize> {
    let available = state.cache.inode(ino)?.size.len.saturating_sub(offset);
    let len = available.min(into.len() as u64) as usize;
    wanted.clear();
    for span in spans(offset, len) {
        let (index, slot) = ChunkIndex::of(span.block);
        if span.at == 0 || slot == 0 {
            state.cache.use_chunk(ino, index)?;
        }
        let (mapping, part) =
            (state.cache.held(ino).mapping(index), &mut into[span.at..][..span.within.len()]);
        if mapping.resident >> slot & 1 == 1 {
            part.copy_from_slice(&state.pages.get(ino, span.block).bytes[span.within]);
        } else if let Some(pointer) = mapping.pointers.0[slot] {
            wanted.push((span, pointer));
        } else {
            part.fill(0);
        }
    }
    // One who asks for less than a block will be back for more of it.
    if into.len() < BLOCK && !wanted.is_empty() {
        return Err(
            Miss::Pages(ino, [0, 1].map(|n| wanted.get(n).map(|(span, _)| span.block))).into()
        );
    }
    Ok(len)
}

async fn from_device(
    engine: &Engine,
    ino: Ino,
    Plan { wanted, runs }: &mut Plan,
    mut rest: BufMut,
) -> Result<BufMut, Errno> {
    let base = rest.as_ptr().addr();
    let is_direct = |part: &(Span, Pointer)| is_direct(base, part);
    let continues = |a: &(Span, Pointer), b: &(Span, Pointer)| {
        is_direct(a)
            && is_direct(b)
            && a.0.at + BLOCK == b.0.at
            && a.1.extent().end() == b.1.extent().start
    };

    if wanted.len() * BLOCK == rest.len() && is_direct(&wanted[0]) && wanted.is_sorted_by(continues)
    {
        let read = engine.device.read(wanted[0].1.address(), rest).await.map_err(unreadable)?;
        return deliver(ino, wanted, None, read);
    }
    // The buffer is cut into what lies before each run, and the run. A direct read takes the latter.
    let (mut done, mut at, mut first) = (rest.split_to(0), 0, 0);
    for run in wanted.chunk_by(continues) {
        let (span, pointer) = &run[0];
        let (len, parts) = (run.len() * span.within.len(), first..first + run.len());
        let (before, own) = (rest.split_to(span.at - at), rest.split_to(len));
        (at, first) = (span.at + len, parts.end);
        let (own, read) = match is_direct(&run[0]) {
            true => (None, engine.device.read(pointer.address(), own)),
            false => (Some(own), bounce(engine, *pointer)),
        };
        runs.push(Run { parts, before, own, read });
    }
    // Every read is awaited, so that none outlives its pointer.
    let mut outcome = Ok(());
    for Run { parts, before, own, read } in runs.drain(..) {
        let read = read.await.map_err(unreadable);
        let filled = read.and_then(|read| deliver(ino, &wanted[parts], own, read));
        outcome = outcome.and(filled).map(|own| {
            done.join(before);
            done.join(own);
        });
    }
    outcome?;
    done.join(rest);
    Ok(done)
}

/// Checks what was `read`, and gives the run's part of the caller's buffer, filled.
fn deliver(
    ino: Ino,
    run: &[(Span, Pointer)],
    own: Option<BufMut>,
    mut read: BufMut,
) -> Result<BufMut, Errno> {
    let Some(mut own) = own else {
        let mut blocks = run.iter().zip(read.chunks(BLOCK));
        let checked = blocks.try_for_each(|((span, pointer), bytes)| {
            verify(ino, span.block, *pointer, bytes).map(drop)
        });
        // Whatever the device gave instead is not the caller's to see.
        return checked.inspect_err(|_| read.fill(0)).map(|()| read);
    };
    let (span, pointer) = &run[0];
    let piece = verify(ino, span.block, *pointer, &read)?;
    let stored = &piece[span.within.start.min(piece.len())..span.within.end.min(piece.len())];
    own[..stored.len()].copy_from_slice(stored);
    own[stored.len()..].fill(0);
    Ok(own)
}

/// Brings blocks into pages: both at once, so that neither is pushed out while the other loads.
pub async fn load_pages(
    engine: &Engine,
    ino: Ino,
    blocks: [Option<FileBlock>; 2],
) -> Result<(), Errno> {
    let unloaded = |block: FileBlock| {
        let ((index, slot), mut state) = (ChunkIndex::of(block), engine.state());
        let mapping = state.cache.peek(ino)?.chunks.get(index)?;
        mapping.pointers.0[slot].filter(|_| mapping.resident >> slot & 1 == 0)
    };
    let wanted: Vec<_> =
        blocks.into_iter().flatten().filter_map(|block| Some((block, unloaded(block)?))).collect();
    engine
        .readers
        .during(wanted.len(), async {
            let reads: Vec<_> =
                wanted.iter().map(|&(_, pointer)| bounce(engine, pointer)).collect();
            for (&(block, pointer), read) in
                wanted.iter().zip(Io::all(reads).await.map_err(unreadable)?)
            {
                if unloaded(block) == Some(pointer) {
                    let State { pages, cache, .. } = &mut *engine.state();
                    pages.insert_clean(cache, ino, block, verify(ino, block, pointer, &read)?);
                }
            }
            Ok(())
        })
        .await
}
