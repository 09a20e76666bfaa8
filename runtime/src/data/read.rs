//! Reading from pages and from the device.
//!
//! The pieces of a read are fetched together, and straight into the caller's buffer where they can
//! be. If any of that fails, or fails its checksum, each piece is read again by itself.

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::Range;
use std::rc::Rc;

use bdev::{ALIGN, Bdev, Buf, BufMut, Escrow, Io, Pool, ReadFault, Retrier, RetryCounts};
use format::item::ChunkIndex;
use format::{BLOCK, DeviceBlock, FileBlock, Ino, Pointer, Superblock};
use protocol::status::ReadFaults;
use reactor::{Event, Handle};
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
    retrier: Retrier,
}

impl Readers {
    pub fn new(reactor: Handle, device: Rc<dyn Bdev>) -> io::Result<Readers> {
        let (counts, side, ended, bouncing, plans) = Default::default();
        Ok(Readers {
            counts,
            side,
            ended,
            bouncing,
            plans,
            retrier: Retrier::new(reactor),
            bounce: Pool::new(device, 2 * BLOCK, BOUNCES)?,
        })
    }

    /// The runtime's own reads that have gone wrong.
    pub fn faults(&self) -> ReadFaults {
        let RetryCounts { retries, recovered, unrecovered } = self.retrier.counts();
        ReadFaults { retries, recovered, unrecovered }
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

/// The piece that `pointer` leads to, out of the blocks that hold it.
fn verify(pointer: Pointer, blocks: io::Result<BufMut>) -> Result<Buf, ReadFault> {
    let blocks = blocks?.freeze();
    pointer.verify(&blocks).ok_or(ReadFault::Corrupt)?;
    let start = (pointer.address() - pointer.extent().start.offset()) as usize;
    Ok(blocks.slice(start..start + pointer.len()))
}

/// Reads a piece by itself until it is whole, or the tries are used up. `fault` is what a read
/// that had it in it has met.
pub async fn reread(
    engine: &Engine,
    pointer: Pointer,
    fault: Option<ReadFault>,
) -> Result<Buf, ReadFault> {
    let read = async || verify(pointer, bounce(engine, pointer).await);
    match fault {
        Some(fault) => engine.readers.retrier.after(fault, read).await,
        None => engine.readers.retrier.run(read).await,
    }
}

fn give_up(ino: Ino, block: FileBlock, fault: ReadFault) -> Errno {
    match fault {
        ReadFault::Failed(_) => unreadable(format!("block {block} of inode {ino} {fault}")),
        ReadFault::Corrupt => {
            unreadable(format!("block {block} of inode {ino} fails its checksum"))
        }
    }
}

/// Whether reads go wrong wherever they are made, judging by the two superblocks.
pub async fn is_in_outage(engine: &Engine) -> bool {
    for copy in [0, 1].map(DeviceBlock) {
        let read = engine.device.read(copy.offset(), engine.readers.bounce.take().truncated(BLOCK));
        if read.await.is_ok_and(|block| Superblock::decode(&block).is_ok()) {
            return false;
        }
    }
    true
}

/// What one read needs of the device.
#[derive(Default)]
struct Plan {
    wanted: Vec<(Span, Pointer)>,
    runs: Vec<Run>,
    /// Has the caller's buffer while the device reads.
    escrow: Escrow,
}

/// One read of the device.
struct Run {
    /// Of what is `wanted`.
    parts: Range<usize>,
    /// This run's part of the caller's buffer, unless the device has it.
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
    if plans.len() < protocol::queue::DEPTH {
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
    Plan { wanted, runs, escrow }: &mut Plan,
    into: BufMut,
) -> Result<BufMut, Errno> {
    let outcome = read_together(engine, wanted, runs, escrow.lend(into)).await;
    let mut into = escrow.reclaim(&engine.reactor).await;
    if let Err(fault) = outcome {
        let reread = Box::pin(read_singly(engine, ino, wanted, &mut into, fault)).await;
        // Whatever the device gave instead is not the caller's to see.
        reread.inspect_err(|_| into.fill(0))?;
    }
    Ok(into)
}

async fn read_singly(
    engine: &Engine,
    ino: Ino,
    wanted: &[(Span, Pointer)],
    into: &mut [u8],
    fault: ReadFault,
) -> Result<(), Errno> {
    let mut fault = Some(fault);
    for (span, pointer) in wanted {
        let piece = reread(engine, *pointer, fault.take()).await;
        let piece = piece.map_err(|fault| give_up(ino, span.block, fault))?;
        copy_out(&piece, span, &mut into[span.at..][..span.within.len()]);
    }
    Ok(())
}

async fn read_together(
    engine: &Engine,
    wanted: &[(Span, Pointer)],
    runs: &mut Vec<Run>,
    mut rest: BufMut,
) -> Result<(), ReadFault> {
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
        return deliver(wanted, None, engine.device.read(wanted[0].1.address(), rest).await);
    }
    let (mut at, mut first) = (0, 0);
    for run in wanted.chunk_by(continues) {
        let (span, pointer) = &run[0];
        let (len, parts) = (run.len() * span.within.len(), first..first + run.len());
        drop(rest.split_to(span.at - at));
        let own = rest.split_to(len);
        (at, first) = (span.at + len, parts.end);
        let (own, read) = match is_direct(&run[0]) {
            true => (None, engine.device.read(pointer.address(), own)),
            false => (Some(own), bounce(engine, *pointer)),
        };
        runs.push(Run { parts, own, read });
    }
    // Every read is awaited, so that none outlives its pointer.
    let mut outcome = Ok(());
    for Run { parts, own, read } in runs.drain(..) {
        outcome = outcome.and(deliver(&wanted[parts], own, read.await));
    }
    outcome
}

/// Checks what was `read` for a run, and copies it to `own` unless it was read straight there.
fn deliver(
    run: &[(Span, Pointer)],
    own: Option<BufMut>,
    read: io::Result<BufMut>,
) -> Result<(), ReadFault> {
    let Some(mut own) = own else {
        let sound = run.iter().zip(read?.chunks(BLOCK)).all(|((_, at), bytes)| at.holds(bytes));
        return sound.then_some(()).ok_or(ReadFault::Corrupt);
    };
    let (span, pointer) = &run[0];
    copy_out(&verify(*pointer, read)?, span, &mut own);
    Ok(())
}

/// Fills `into` with a span of the block whose stored front is `piece`.
fn copy_out(piece: &[u8], span: &Span, into: &mut [u8]) {
    let stored = &piece[span.within.start.min(piece.len())..span.within.end.min(piece.len())];
    into[..stored.len()].copy_from_slice(stored);
    into[stored.len()..].fill(0);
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
            // Every read is awaited, so that none outlives its pointer.
            let mut pieces = Vec::new();
            for (&(_, pointer), read) in wanted.iter().zip(reads) {
                pieces.push(match verify(pointer, read.await) {
                    Err(fault) => Box::pin(reread(engine, pointer, Some(fault))).await,
                    piece => piece,
                });
            }
            for (&(block, pointer), piece) in wanted.iter().zip(pieces) {
                if unloaded(block) == Some(pointer) {
                    let piece = piece.map_err(|fault| give_up(ino, block, fault))?;
                    let State { pages, cache, .. } = &mut *engine.state();
                    pages.insert_clean(cache, ino, block, &piece);
                }
            }
            Ok(())
        })
        .await
}
