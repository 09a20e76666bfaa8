//! When to checkpoint, and how much.
//!
//! Two gates open a checkpoint. The watermark opens when a ring is half full, and nobody waits for
//! it. The emergency gate is held open by transactions that have no room, and takes short steps so
//! that their credits come soon.

use std::io;

use format::transaction::{Place, Ring};
use format::{Extent, Heat};
use protocol::command::{Checkpointed, OnDamage, Request};
use rustix::io::Errno;

use super::{follow, free_dead, in_turn, postpone};
use crate::drive::{DriveClient, is_unread, may_be_done};
use crate::engine::Engine;
use crate::log::assemble::size_bound;
use crate::log::ledger::Debt;
use crate::query::changed;
use crate::query::versions::keep;
use crate::space::Space;
use crate::state::State;

/// The most transactions in one request.
pub const MAX_BATCH: usize = 1 << 17;
/// The most blocks of the rings that a step at the watermark frees.
pub const MAX_STEP: u64 = 16384;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Gate {
    Emergency,
    /// Somebody waits for everything to be checkpointed.
    Drain,
    Watermark,
}

fn open_gate(State { ledger, reclaim, .. }: &State) -> Option<Gate> {
    let is_half_full = |ring| ledger.ring(ring).space.used() >= ledger.ring(ring).space.blocks / 2;
    let gate = if reclaim.emergencies > 0 {
        Gate::Emergency
    } else if reclaim.drainers > 0 && reclaim.drain_to > ledger.checkpointed() {
        Gate::Drain
    } else {
        Ring::ALL.into_iter().any(is_half_full).then_some(Gate::Watermark)?
    };
    ledger.ready_prefix().next().map(|_| gate)
}

pub fn is_due(state: &State) -> bool {
    open_gate(state).is_some() || state.space.streamed.can_release(state.ledger.checkpointed())
}

/// Waits until `ring` has room for the next transaction, which the caller then assembles at once.
pub async fn wait_for_credit(engine: &Engine, ring: Ring) -> Result<(), Errno> {
    let has_room =
        |state: &State| state.ledger.ring(ring).space.fit(size_bound(state, ring)).is_some();
    if has_room(&engine.state()) {
        return if engine.state().is_halted() { Err(Errno::IO) } else { Ok(()) };
    }
    let began = engine.reactor.now();
    engine.state().reclaim.emergencies += 1;
    engine.nudge();
    let result = engine.until(has_room).await;
    let State { reclaim, counters, .. } = &mut *engine.state();
    reclaim.emergencies -= 1;
    counters.stalls.count += 1;
    counters.stalls.total_ns += (engine.reactor.now() - began).as_nanos() as u64;
    result
}

/// The front of the ready prefix that one step takes, and what that needs.
fn next_batch(state: &State, gate: Gate) -> (Vec<Place>, Debt) {
    let limit = |ring| match gate {
        Gate::Emergency => (state.layout.ring(ring).blocks / 16).min(MAX_STEP / 4),
        Gate::Watermark => (state.layout.ring(ring).blocks / 4).min(MAX_STEP),
        // A node shows by each step that its device is slow and not stuck.
        Gate::Drain if state.replication.is_some() => MAX_STEP,
        Gate::Drain => u64::MAX,
    };
    let (mut batch, mut debt, mut freed) = (Vec::new(), Debt::default(), [0; 2]);
    for entry in state.ledger.ready_prefix().take(MAX_BATCH) {
        let ring = entry.place.ring;
        batch.push(entry.place);
        debt.add(&entry.debt);
        freed[ring as usize] += entry.place.extent.blocks;
        if freed[ring as usize] >= limit(ring) {
            break;
        }
    }
    (batch, debt)
}

/// Checkpoints one batch, and frees what that lets go.
pub async fn step(engine: &Engine) -> Result<(), Errno> {
    let postponed = in_turn(engine, async {
        let gate = open_gate(&engine.state());
        if let Some(gate) = gate {
            if let Some(error) = run_batch(engine, gate).await? {
                return Ok(Some(error));
            }
            changed::prune(engine).await;
        }
        {
            let State { space, ledger, .. } = &mut *engine.state();
            space.unpin_streamed(ledger.checkpointed());
        }
        free_dead(engine).await;
        Ok(None)
    });
    match postponed.await? {
        Some(error) => postpone::wait(engine, "a checkpoint", error).await,
        None => Ok(()),
    }
}

/// Nothing is given up unless somebody is waiting.
fn on_damage(state: &State) -> OnDamage {
    match open_gate(state) {
        Some(Gate::Emergency | Gate::Drain) => state.reclaim.postponed.on_damage(),
        Some(Gate::Watermark) | None => OnDamage::Postpone,
    }
}

/// Gives the read's error if the drive has put the batch off.
async fn run_batch(engine: &Engine, gate: Gate) -> Result<Option<io::Error>, Errno> {
    let began = engine.reactor.now();
    let mut request = {
        let state = &mut *engine.state();
        let (batch, debt) = next_batch(state, gate);
        request(&mut state.space, batch, debt.blocks, state.config.coalesce)
    };
    keep::take_from_tree(engine).await;
    let done = loop {
        let on_damage = on_damage(&engine.state());
        match call(&engine.drive, &mut request, on_damage).await {
            // The tree may point into the grant already, so that must not go to anybody else.
            Err(error) if may_be_done(&error) => {
                postpone::wait(engine, "a checkpoint", error).await?
            }
            Err(error) if is_unread(&error) => {
                cancel(&mut engine.state().space, request);
                return Ok(Some(error));
            }
            result => break engine.vital("a checkpoint", result)?,
        }
    };
    engine.state().reclaim.postponed.end();
    follow(engine, &done.committed, &done.moves).await;

    repay(&mut engine.state().space, done.unused);
    if let Request::Checkpoint { batch, .. } = &request {
        keep::take_from_rings(engine, &batch[..done.applied as usize]).await?;
    }

    let State { ledger, counters, reclaim, .. } = &mut *engine.state();
    let (freed, elapsed) = (ledger.release(done.applied as usize), engine.reactor.now() - began);
    reclaim.staging_pacer.observe(elapsed, freed);
    let counters = &mut counters.checkpoint;
    counters.batches += 1;
    counters.emergencies += u64::from(gate == Gate::Emergency);
    counters.raw_blocks += done.raw.blocks;
    counters.replayed_blocks += done.replayed.blocks;
    counters.raw_inodes += done.raw.inodes;
    counters.replayed_inodes += done.replayed.inodes;
    counters.elapsed_ns += elapsed.as_nanos() as u64;
    Ok(None)
}

/// The request for `batch`, with a grant of `blocks` for each heat.
pub fn request(space: &mut Space, batch: Vec<Place>, blocks: [u64; 3], coalesce: bool) -> Request {
    let grant = Heat::ALL.map(|heat| space.take(heat, blocks[heat as usize]));
    space.lent = grant.iter().flatten().map(|extent| extent.blocks).sum();
    Request::Checkpoint { batch, grant, coalesce, on_damage: OnDamage::Postpone }
}

pub async fn call(
    drive: &DriveClient,
    request: &mut Request,
    choice: OnDamage,
) -> io::Result<Checkpointed> {
    if let Request::Checkpoint { on_damage, .. } = request {
        *on_damage = choice;
    }
    let done: Checkpointed = drive.call(request).await?;
    match request {
        Request::Checkpoint { batch, .. }
            if (1..=batch.len()).contains(&(done.applied as usize)) =>
        {
            Ok(done)
        }
        _ => Err(io::Error::other("the drive's reply does not fit the request")),
    }
}

/// Takes back the whole grant of a request that was put off.
fn cancel(space: &mut Space, request: Request) {
    if let Request::Checkpoint { grant, .. } = request {
        repay(space, grant);
    }
}

/// Takes back what is left of the grant.
pub fn repay(space: &mut Space, unused: [Vec<Extent>; 3]) {
    let returned: u64 = unused.iter().flatten().map(|extent| extent.blocks).sum();
    let written = std::mem::take(&mut space.lent) - returned;
    space.tick(written);
    unused.into_iter().rev().for_each(|extents| space.give_back(extents));
}
