//! Getting space back: checkpoints empty the rings, and garbage collection empties sections.

pub mod checkpoint;
pub mod gc;
pub mod offload;
pub mod pace;
pub mod postpone;
mod victim;

use std::collections::BTreeMap;

use format::Seq;
use futures_lite::future;
use protocol::command::{Committed, Move};
use rustix::io::Errno;

use crate::drive::Postponement;
use crate::engine::Engine;
use crate::log::journal;
use crate::state::State;
use offload::Suspect;
use pace::Pacer;

#[derive(Default)]
pub struct Reclaim {
    /// The drive makes one update at a time. Turns are served in the order that they were taken.
    turns_taken: u64,
    turns_served: u64,
    /// The `drainers` wait for the transactions before this one to be checkpointed.
    drain_to: Seq,
    drainers: u32,
    /// For how long updates have been failing in their reads.
    postponed: Postponement,
    /// The sections that could not be collected for a fault that may pass.
    suspects: BTreeMap<usize, Suspect>,
    /// The transactions that wait for room in a ring.
    emergencies: u32,
    /// The drive's commits as of the last time that the collector found nothing to gain.
    exhausted_at: Option<u64>,
    /// The same, for room in the metadata region.
    index_lean_at: Option<u64>,
    staging_pacer: Pacer,
    space_pacer: Pacer,
}

impl Reclaim {
    /// Whether waiting would bring no more room.
    pub fn is_exhausted(&self, state: &State) -> bool {
        self.exhausted_at == Some(state.cache.generation) && state.is_settled()
    }

    /// Whether collecting would bring no more room for metadata.
    pub fn is_index_lean(&self, state: &State) -> bool {
        self.index_lean_at == Some(state.cache.generation)
    }
}

/// Journals and checkpoints everything that has changed so far.
pub async fn settle(engine: &Engine) -> Result<(), Errno> {
    journal::commit(engine, false).await?;
    drain(engine).await
}

/// As [`settle`], for an operator, who gets EIO if the device goes on failing reads.
pub async fn settle_or_fail(engine: &Engine) -> Result<(), Errno> {
    // The try that is under way may have begun before anybody waited, and so give nothing up.
    let enough = engine.state().reclaim.postponed.failures() + 2;
    let is_hopeless = |it: &Postponement| it.is_overdue() && it.failures() >= enough;
    settle_unless(engine, is_hopeless).await?.then_some(()).ok_or(Errno::IO)
}

/// As [`settle`], but gives false if an update is put off and `stops` then says so.
pub async fn settle_unless(
    engine: &Engine,
    stops: impl Fn(&Postponement) -> bool,
) -> Result<bool, Errno> {
    let failures = engine.state().reclaim.postponed.failures();
    let stopped = engine.until(|State { reclaim: Reclaim { postponed, .. }, .. }| {
        postponed.failures() > failures && stops(postponed)
    });
    let drained = async {
        journal::commit(engine, false).await?;
        wait_until_drained(engine).await.map(|()| true)
    };
    if future::or(drained, async { stopped.await.map(|()| false) }).await? {
        return in_turn(engine, async { Ok(true) }).await;
    }
    forget_postponement(engine);
    Ok(false)
}

/// Follows work that has been abandoned. A later fault then gets its own time to pass.
fn forget_postponement(engine: &Engine) {
    let state = &mut *engine.state();
    if !checkpoint::is_due(state) {
        state.reclaim.postponed.end();
    }
}

/// Checkpoints every transaction so far.
async fn drain(engine: &Engine) -> Result<(), Errno> {
    wait_until_drained(engine).await?;
    // The step that got there may still be freeing sections.
    in_turn(engine, async { Ok(()) }).await
}

/// This future may be dropped at any time.
async fn wait_until_drained(engine: &Engine) -> Result<(), Errno> {
    struct Drainer<'a>(&'a Engine);
    impl Drop for Drainer<'_> {
        fn drop(&mut self) {
            self.0.state().reclaim.drainers -= 1;
        }
    }

    let target = engine.state().ledger.next_seq();
    engine.state().reclaim.drain_to = target;
    engine.state().reclaim.drainers += 1;
    let _drainer = Drainer(engine);
    engine.nudge();
    engine
        .until(|state| {
            state.ledger.checkpointed() >= target
                && !state.space.streamed.can_release(state.ledger.checkpointed())
        })
        .await
}

/// Runs `update` when no other is running.
pub async fn in_turn<T>(
    engine: &Engine,
    update: impl Future<Output = Result<T, Errno>>,
) -> Result<T, Errno> {
    let turn = engine.state().reclaim.turns_taken;
    engine.state().reclaim.turns_taken += 1;
    engine.until(|state| state.reclaim.turns_served == turn).await?;
    let result = update.await;
    engine.state().reclaim.turns_served += 1;
    engine.progressed();
    result
}

/// Brings the cache up to a commit of the drive. After this, nothing reads the old places.
pub async fn follow(engine: &Engine, committed: &Committed, moves: &[Move]) {
    engine.state().cache.generation += 1;
    for moves in moves.chunks(128) {
        {
            let State { cache, versions, space, .. } = &mut *engine.state();
            for &moved in moves {
                cache.relocate(moved);
                versions.relocate(space, moved);
            }
        }
        engine.reactor.breathe().await;
    }
    engine.readers.drain().await;
    engine.state().space.update(committed);
}

/// Unmaps the sections that have died, and makes them free.
pub async fn free_dead(engine: &Engine) {
    let dead = engine.state().space.take_dead();
    if !dead.is_empty() {
        engine.readers.drain().await;
    }
    for run in dead.chunk_by(|a, b| a + 1 == *b) {
        let first = engine.state().space.extent_of(run[0]);
        // Unmapping is advice, so the sections are just as free if it fails.
        if let Err(error) =
            engine.device.unmap(first.start.offset(), first.bytes() * run.len() as u64).await
        {
            tracing::debug!("unmapping free sections failed: {error}");
        }
        let State { space, reclaim, .. } = &mut *engine.state();
        for &section in run.iter().rev() {
            space.add_free(section);
            reclaim.suspects.remove(&section);
        }
    }
}
