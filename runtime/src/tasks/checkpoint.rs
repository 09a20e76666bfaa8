//! When to checkpoint, and how much.
//!
//! Two gates open a checkpoint. The watermark opens when a ring is half full, and nobody waits for
//! it. The emergency gate is held open by transactions that have no room, and takes short steps so
//! that their credits come soon.

use std::io;

use format::FileBlock;
use format::transaction::{Place, Ring};
use protocol::command::{Checkpointed, OnDamage, Request};
use rustix::io::Errno;

use super::engine::Engine;
use super::engine::stores::Stores;
use super::keep;
use super::update::{self, follow, free_dead, in_turn};
use crate::drive::{DriveClient, is_unread, may_be_done};
use crate::ops::assemble::size_bound;
use crate::store::changes::Pruning;
use crate::store::ledger::Debt;
use crate::store::space::Space;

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

fn open_gate(Stores { ledger, reclaim, .. }: &Stores) -> Option<Gate> {
    let is_half_full = |ring| ledger.space(ring).used() >= ledger.space(ring).blocks() / 2;
    let gate = if reclaim.emergencies > 0 {
        Gate::Emergency
    } else if reclaim.drainers > 0 && reclaim.drain_to > ledger.checkpointed() {
        Gate::Drain
    } else {
        Ring::ALL.into_iter().any(is_half_full).then_some(Gate::Watermark)?
    };
    ledger.ready_prefix().next().map(|_| gate)
}

pub fn is_due(stores: &Stores) -> bool {
    open_gate(stores).is_some() || stores.space.can_unpin_streamed(stores.ledger.checkpointed())
}

/// Waits until `ring` has room for the next transaction, which the caller then assembles at once.
pub async fn wait_for_credit(engine: &Engine, ring: Ring) -> Result<(), Errno> {
    let has_room = |Stores { pages, changes, ledger, layout, .. }: &Stores| {
        ledger.space(ring).fit(size_bound(pages, changes, ledger, layout, ring)).is_some()
    };
    if has_room(&engine.stores()) {
        return if engine.stores().is_halted() { Err(Errno::IO) } else { Ok(()) };
    }
    let began = engine.reactor.now();
    engine.stores().reclaim.emergencies += 1;
    engine.nudge();
    let result = engine.until(has_room).await;
    let Stores { reclaim, counters, .. } = &mut *engine.stores();
    reclaim.emergencies -= 1;
    counters.stalls.count += 1;
    counters.stalls.total_ns += (engine.reactor.now() - began).as_nanos() as u64;
    result
}

/// The front of the ready prefix that one step takes, and what that needs.
fn next_batch(stores: &Stores, gate: Gate) -> (Vec<Place>, Debt) {
    let limit = |ring| match gate {
        Gate::Emergency => (stores.layout.ring(ring).blocks / 16).min(MAX_STEP / 4),
        Gate::Watermark => (stores.layout.ring(ring).blocks / 4).min(MAX_STEP),
        // A node shows by each step that its device is slow and not stuck.
        Gate::Drain if stores.replication.is_some() => MAX_STEP,
        Gate::Drain => u64::MAX,
    };
    let (mut batch, mut debt, mut freed) = (Vec::new(), Debt::default(), [0; 2]);
    for entry in stores.ledger.ready_prefix().take(MAX_BATCH) {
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
        let gate = open_gate(&engine.stores());
        if let Some(gate) = gate {
            if let Some(error) = run_batch(engine, gate).await? {
                return Ok(Some(error));
            }
            prune_pending(engine).await;
        }
        {
            let Stores { space, ledger, .. } = &mut *engine.stores();
            space.unpin_streamed(ledger.checkpointed());
        }
        free_dead(engine).await;
        Ok(None)
    });
    match postponed.await? {
        Some(error) => update::wait(engine, "a checkpoint", error).await,
        None => Ok(()),
    }
}

/// Nothing is given up unless somebody is waiting.
fn on_damage(stores: &Stores) -> OnDamage {
    match open_gate(stores) {
        Some(Gate::Emergency | Gate::Drain) => stores.reclaim.postponed.on_damage(),
        Some(Gate::Watermark) | None => OnDamage::Postpone,
    }
}

/// Gives the read's error if the drive has put the batch off.
async fn run_batch(engine: &Engine, gate: Gate) -> Result<Option<io::Error>, Errno> {
    let began = engine.reactor.now();
    let mut request = {
        let stores = &mut *engine.stores();
        let (batch, debt) = next_batch(stores, gate);
        request(&mut stores.space, batch, debt.blocks, stores.config.coalesce)
    };
    keep::take_from_tree(engine).await;
    let done = loop {
        let on_damage = on_damage(&engine.stores());
        match call(&engine.drive, &mut request, on_damage).await {
            // The tree may point into the grant already, so that must not go to anybody else.
            Err(error) if may_be_done(&error) => {
                update::wait(engine, "a checkpoint", error).await?
            }
            Err(error) if is_unread(&error) => {
                cancel(&mut engine.stores().space, request);
                return Ok(Some(error));
            }
            result => break engine.vital("a checkpoint", result)?,
        }
    };
    engine.stores().reclaim.postponed.end();
    follow(engine, &done.committed, &done.moves).await;

    engine.stores().space.repay(done.unused);
    if let Request::Checkpoint { batch, .. } = &request {
        keep::take_from_rings(engine, &batch[..done.applied as usize]).await?;
    }

    let Stores { ledger, metadata, counters, reclaim, .. } = &mut *engine.stores();
    let (freed, elapsed) = (ledger.release(done.applied as usize), engine.reactor.now() - began);
    // Their cached block maps hide the damage, so their writers have to hear of it from `fsync`.
    for &ino in &done.incomplete {
        if let Some(inode) = metadata.peek(ino)
            && inode.blocks.floor(ledger.checkpointed()) > FileBlock(0)
        {
            inode.note_lost_write();
        }
    }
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
    let grant = space.grant(blocks);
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
        space.repay(grant);
    }
}

/// Forgets the changed inodes that a checkpoint has dealt with, a few at a time.
async fn prune_pending(engine: &Engine) {
    let mut pruning = Pruning::default();
    loop {
        {
            let Stores { changes, metadata, ledger, .. } = &mut *engine.stores();
            if changes.prune_pending(metadata, ledger.checkpointed(), &mut pruning) {
                return;
            }
        }
        engine.reactor.breathe().await;
    }
}
