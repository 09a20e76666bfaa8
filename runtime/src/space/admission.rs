//! Deciding whether a change may be made now, later or never.
//!
//! A change is admitted only against all that it will need on its way to the drive's tree. So
//! ENOSPC comes from the call that causes it, and neither a checkpoint nor recovery runs out.

use format::command::TreeSize;
use format::{BLOCK_BYTES, Layout};
use rustix::io::Errno;

use crate::log::changes::Cost;
use crate::state::{Health, Shortage, Stall, State, Step};

/// What a change takes at most.
#[derive(Clone, Copy, Default)]
pub struct Need {
    /// The blocks that it makes dirty.
    pub pages: usize,
    /// The bytes by which it grows the files' footprints.
    pub growth: u64,
    pub cost: Cost,
    /// It gives space back, so it may use the metadata pages that are kept for that.
    pub frees: bool,
}

/// The blocks that writers leave alone: a section for the collector to move into, and two for the
/// unwritten parts of open sections that a crash can strand.
pub fn reserve(layout: &Layout) -> u64 {
    3 * layout.section_blocks()
}

/// The bytes that files may fill. The rest is what makes collecting a full device worth its while.
pub fn capacity(layout: &Layout) -> u64 {
    let kept = (layout.main.blocks / 20).max(reserve(layout) + 2 * layout.section_blocks());
    (layout.main.blocks - kept) * BLOCK_BYTES
}

/// The blocks of the main area that admitted data may yet take. A block that the journal has not
/// finished with counts twice: an `fsync` may recapture it, and ordered replay writes both copies.
pub fn owed(state: &State) -> u64 {
    2 * state.pages.dirty() as u64
        + state.changes.unfinished.blocks
        + state.ledger.debt.total_blocks()
}

/// The free metadata pages that a checkpoint of changes that cost `cost` can need.
fn pages_for(cost: Cost, tree: TreeSize) -> u64 {
    // Each key copies a path and may split it; at worst that befalls every page.
    let copied = (cost.keys * 2 * u64::from(tree.height)).min(2 * tree.pages);
    // A record makes items of up to twice its size, summaries included, in pages a third full.
    copied + cost.bytes * 6 / BLOCK_BYTES
}

pub fn admit(state: &State, need: Need) -> Step<()> {
    let State { layout, space, changes, ledger, .. } = state;
    match state.health {
        Health::Running => {}
        Health::Stopping | Health::Stopped => return Err(Errno::ROFS.into()),
        Health::Failed(_) => return Err(Errno::IO.into()),
    }
    let full = |relief: Option<Shortage>| {
        let deleting = (!changes.doomed.is_empty() && !need.frees).then_some(Shortage::Passing);
        Err(relief.or(deleting).map_or(Errno::NOSPC.into(), Stall::Wait))
    };
    if need.growth > 0 && space.used + need.growth > capacity(layout) {
        return full(None);
    }
    if !state.pages.has_room(need.pages)
        || changes.cost.bytes + need.cost.bytes > ledger.record_limit()
    {
        return Err(Stall::Wait(Shortage::Passing));
    }
    if state.cache.bytes() > state.config.cache_bytes / 2 * 3 && !state.is_settled() {
        return Err(Stall::Wait(Shortage::Backlog));
    }
    // The reverse index of emptied segments, and the collector's commits, need a few pages too.
    let kept = if need.frees { 32 } else { 128 + layout.metadata.blocks / 32 };
    let pages = pages_for(changes.cost + ledger.debt.cost + need.cost, space.tree);
    if space.tree.pages + pages + kept > layout.metadata.blocks {
        return full((!state.is_settled()).then_some(Shortage::Backlog));
    }
    if need.pages > 0 && space.room() < owed(state) + 2 * need.pages as u64 + reserve(layout) {
        return full((!state.reclaim.is_exhausted(state)).then_some(Shortage::Passing));
    }
    Ok(())
}
