//! Reading from pages and from the device.
//!
//! The pieces of a read are fetched together, and straight into the caller's buffer where they can
//! be. If any of that fails, or fails its checksum, each piece is read again by itself.

use std::cell::RefCell;
use std::io;
use std::ops::Range;

use bdev::{ALIGN, BufMut, Escrow, Io, ReadFault};
use format::{BLOCK, Ino, Pointer};
use rustix::io::Errno;

use super::engine::Engine;
use super::engine::readers::verify;
use super::fetch;
use super::run::run;
use crate::ops::context::Role;
use crate::ops::read::from_memory;
use crate::store::pages::Span;

/// The plans of reads that have ended, which are kept so that a read allocates nothing.
#[derive(Default)]
pub struct Plans(RefCell<Vec<Plan>>);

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
    plans: &Plans,
    role: Role,
    ino: Ino,
    offset: u64,
    mut into: BufMut,
) -> Result<BufMut, Errno> {
    let readers = &engine.readers;
    let mut plan = plans.0.borrow_mut().pop().unwrap_or_default();
    let wanted = &mut plan.wanted;
    let result =
        match run(engine, role, |files, cx| from_memory(files, cx, ino, offset, &mut into, wanted))
            .await
        {
            Ok(len) if !plan.wanted.is_empty() => {
                let base = into.as_ptr().addr();
                let bounces = plan.wanted.iter().filter(|part| !is_direct(base, part)).count();
                readers
                    .during(bounces, from_device(engine, ino, &mut plan, into.truncated(len)))
                    .await
            }
            result => result.map(|len| into.truncated(len)),
        };
    let mut plans = plans.0.borrow_mut();
    if plans.len() < protocol::queue::DEPTH {
        plans.push(plan);
    }
    result
}

/// Whether the device can put a part of a read straight into a buffer at the address `base`.
fn is_direct(base: usize, (span, pointer): &(Span, Pointer)) -> bool {
    span.within.len() == BLOCK && pointer.len() == BLOCK && (base + span.at).is_multiple_of(ALIGN)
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
        let piece = engine.readers.reread(*pointer, fault.take()).await;
        let piece = piece.map_err(|fault| fetch::give_up(ino, span.block, fault))?;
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
        at = span.at + len;
        first = parts.end;
        let (own, read) = match is_direct(&run[0]) {
            true => (None, engine.device.read(pointer.address(), own)),
            false => (Some(own), engine.readers.bounce(*pointer)),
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
