//! Deciding whether a change may be made now, later or never.
//!
//! A change is admitted only against all that it will need on its way to the drive's tree. So
//! ENOSPC comes from the call that causes it, and neither a checkpoint nor recovery runs out.

use format::command::TreeSize;
use format::transaction::Ring;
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
    /// It has been acknowledged already, against room that was kept for it.
    pub promised: bool,
}

/// The blocks that writers leave alone: a section for each head. The collector moves into them,
/// and a crash can strand the part of an open section that was granted and not committed.
pub fn reserve(layout: &Layout) -> u64 {
    3 * layout.section_blocks()
}

/// The bytes that files may fill. The rest is what makes collecting a full device worth its while.
pub fn capacity(layout: &Layout) -> u64 {
    let kept = (layout.main.blocks / 20).max(reserve(layout) + 2 * layout.section_blocks());
    (layout.main.blocks - kept) * BLOCK_BYTES
}

/// The metadata pages that files may fill. The rest is for deleting and collecting, both of which
/// write new pages before they free old ones.
pub fn metadata_capacity(layout: &Layout) -> u64 {
    layout.metadata.blocks - (128 + layout.metadata.blocks / 32)
}

/// The blocks of the main area that admitted data may yet take. A block in the journal's next or
/// unfinished transaction counts twice: an `fsync` may recapture it, and ordered replay writes both
/// copies.
pub fn owed(state: &State) -> u64 {
    let dirty = state.pages.dirty();
    (dirty + dirty.min(state.ledger.data_limit(Ring::Journal))) as u64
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

/// The metadata pages by which queued writes to `blocks` can grow the tree for good.
fn pages_to_keep(blocks: u64, tree: TreeSize) -> u64 {
    blocks.min(tree.pages) + Cost::BLOCK.times(blocks).bytes * 6 / BLOCK_BYTES
}

/// Whether there is room for `blocks` more of queued writes than have been promised.
pub fn can_promise(
    State { layout, space, sharing, changes, ledger, .. }: &State,
    blocks: u64,
) -> bool {
    let blocks = blocks + sharing.promised_blocks();
    let pending = changes.cost + ledger.debt.cost;
    let growth = pages_to_keep(blocks + pending.keys, space.tree) + pending.bytes * 6 / BLOCK_BYTES;
    space.used + blocks * BLOCK_BYTES <= capacity(layout)
        && space.tree.pages + growth <= metadata_capacity(layout)
}

pub fn admit(state: &State, need: Need) -> Step<()> {
    let State { layout, space, changes, ledger, .. } = state;
    match state.health {
        Health::Running => {}
        Health::Stopping if need.promised => {}
        Health::ReadOnly | Health::Stopping | Health::Stopped => return Err(Errno::ROFS.into()),
        // It stays in memory, where reads find it. Each client's credit bounds how much that is.
        Health::Failed(_) if need.promised => return Ok(()),
        Health::Failed(_) => return Err(Errno::IO.into()),
    }
    let promised = if need.promised || need.frees { 0 } else { state.sharing.promised_blocks() };
    let full = |relief: Option<Shortage>| {
        let relief = relief.or((promised > 0).then_some(Shortage::Promises));
        let deleting = (!changes.doomed.is_empty() && !need.frees).then_some(Shortage::Passing);
        Err(relief.or(deleting).map_or(Errno::NOSPC.into(), Stall::Wait))
    };
    if need.growth > 0
        && !need.promised
        && space.used + need.growth + promised * BLOCK_BYTES > capacity(layout)
    {
        return full(None);
    }
    // An effect takes less than twice what its record does.
    let logged = need.pages as u64 * BLOCK_BYTES + 2 * need.cost.bytes + 512;
    if !state.pages.has_room(need.pages)
        || state.redo.as_ref().is_some_and(|redo| !redo.has_room(logged))
        || changes.cost.bytes + need.cost.bytes > ledger.record_limit()
    {
        return Err(Stall::Wait(Shortage::Passing));
    }
    if state.cache.bytes() > state.config.cache_bytes / 2 * 3 && !state.is_settled() {
        return Err(Stall::Wait(Shortage::Backlog));
    }
    let limit = match need {
        // The reverse index of emptied segments, and the collector's commits, need a few pages.
        Need { frees: true, pages: 0, .. } => layout.metadata.blocks - 32,
        // A block that is cut short is written again, which adds to the reverse index.
        Need { frees: true, .. } | Need { promised: true, .. } => layout.metadata.blocks - 96,
        _ => metadata_capacity(layout).saturating_sub(pages_to_keep(promised, space.tree)),
    };
    let pages = pages_for(changes.cost + ledger.debt.cost + need.cost, space.tree);
    if space.tree.pages + pages > limit {
        let index = (!state.reclaim.is_index_lean(state)).then_some(Shortage::Index);
        return full((!state.is_settled()).then_some(Shortage::Backlog).or(index));
    }
    if need.pages > 0 && space.room() < owed(state) + 2 * need.pages as u64 + reserve(layout) {
        return full((!state.reclaim.is_exhausted(state)).then_some(Shortage::Passing));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use format::Sizes;

    use super::*;

    #[test]
    fn files_can_fill_85_percent_of_a_device_of_4_gib_or_more() {
        for bytes in (32..=48).map(|bits| 1 << bits) {
            let layout = Layout::plan(bytes, Sizes::default()).unwrap();
            assert!(capacity(&layout) >= bytes / 100 * 85, "{bytes}");
        }
    }
}
