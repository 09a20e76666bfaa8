//! Sweeping the metadata cache down to its budget.

use rustix::io::Errno;

use super::engine::Engine;
use super::engine::stores::Stores;
use super::settle;
use crate::store::metadata::Evicted;

/// The items that the clock comes to before other work has its turn.
const SLICE: usize = 64;

/// Evicts what it can. If changes pin too much, it has them checkpointed.
pub async fn sweep(engine: &Engine) -> Result<(), Errno> {
    let many_deleted = engine.stores().metadata.has_many_deleted();
    let is_stuck = !evict(engine).await;
    if (is_stuck || many_deleted) && !engine.stores().is_settled() && !engine.stores().is_halted() {
        engine.stores().metadata.forget_deleted();
        settle::settle(engine).await?;
        evict(engine).await;
    }
    engine.stores().metadata.end_sweep();
    Ok(())
}

/// Says whether it reached the goal.
async fn evict(engine: &Engine) -> bool {
    let lap = engine.stores().metadata.next_lap();
    // First goes what has not been used since the last sweep. An inode can go only after all that
    // it holds, which may take a pass more.
    for used_before in [lap - 1, lap, lap] {
        let items = engine.stores().metadata.items();
        for _ in 0..items.div_ceil(SLICE) {
            if engine.stores().metadata.is_swept() {
                return true;
            }
            evict_slice(&mut engine.stores(), used_before);
            engine.reactor.breathe().await;
        }
    }
    engine.stores().metadata.is_swept()
}

fn evict_slice(Stores { metadata, pages, coherence, ledger, .. }: &mut Stores, used_before: u32) {
    for _ in 0..SLICE {
        match metadata.advance_clock(used_before, ledger.checkpointed()) {
            Some(Evicted::Inode(ino)) => coherence.forget(ino),
            Some(Evicted::Chunk(ino, index, mut mapping)) => {
                pages.discard(ino, index, &mut mapping, u32::MAX)
            }
            None => {}
        }
    }
}
