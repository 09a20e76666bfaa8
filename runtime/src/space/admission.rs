//! Deciding whether a change may be made now, later or never.
//!
//! A change is admitted only against all that it will need on its way to the drive's tree. So
//! ENOSPC comes from the call that causes it, and neither a checkpoint nor recovery runs out.

use format::transaction::Ring;
use format::{BLOCK_BYTES, Layout};
use rustix::io::Errno;

pub use super::metadata::{Growth, metadata_capacity};
use super::metadata::{pages_for, pages_to_keep};
use crate::cache::evict;
use crate::log::changes::Cost;
use crate::state::{Health, Shortage, Stall, State, Step};

/// What a change takes at most.
#[derive(Clone, Copy, Default)]
pub struct Need {
    /// The blocks that it makes dirty.
    pub pages: usize,
    /// The bytes by which it grows the files' footprints.
    pub bytes: u64,
    pub cost: Cost,
    /// Which of the metadata pages that are held back it may use.
    pub growth: Growth,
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

/// The blocks of the main area that admitted data may yet take. A block in the journal's next or
/// unfinished transaction counts twice: an `fsync` may recapture it, and ordered replay writes both
/// copies.
pub fn owed(state: &State) -> u64 {
    let dirty = state.pages.dirty();
    (dirty + dirty.min(state.ledger.data_limit(Ring::Journal))) as u64
        + state.changes.unfinished.blocks
        + state.ledger.debt.total_blocks()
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
        && space.tree.pages + growth <= space.metadata.limit(Growth::Adds, space.used)
}

impl Need {
    /// Whether the change is one that a full device takes too.
    fn is_for_full_device(&self) -> bool {
        self.growth == Growth::Frees || (self.growth == Growth::Overwrites && self.pages == 0)
    }
}

/// Admits a change, which the caller then makes in the same step or not at all.
pub fn admit(state: &mut State, need: Need) -> Step<()> {
    check(state, need)?;
    state.space.metadata.note(need.growth);
    Ok(())
}

fn check(state: &State, need: Need) -> Step<()> {
    let State { layout, space, changes, ledger, .. } = state;
    match state.health {
        Health::Running => {}
        Health::Stopping if need.promised => {}
        Health::ReadOnly | Health::Stopping | Health::Stopped => return Err(Errno::ROFS.into()),
        // It stays in memory, where reads find it. Each client's credit bounds how much that is.
        Health::Failed(_) if need.promised => return Ok(()),
        Health::Failed(_) => return Err(Errno::IO.into()),
    }
    let goes_first = need.promised || need.is_for_full_device();
    let promised = if goes_first { 0 } else { state.sharing.promised_blocks() };
    let full = |relief: Option<Shortage>| {
        let relief = relief.or((promised > 0).then_some(Shortage::Promises));
        let deleting = !changes.doomed.is_empty() && !need.is_for_full_device();
        let relief = relief.or(deleting.then_some(Shortage::Passing));
        Err(relief.map_or(Errno::NOSPC.into(), Stall::Wait))
    };
    if need.bytes > 0
        && !need.promised
        && space.used + need.bytes + promised * BLOCK_BYTES > capacity(layout)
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
    if evict::is_overrun(state, need.growth == Growth::Adds) && !state.is_settled() {
        return Err(Stall::Wait(Shortage::Backlog));
    }
    if let Err(relief) = check_metadata(state, need, promised) {
        return full(relief);
    }
    if need.pages > 0 && space.room() < owed(state) + 2 * need.pages as u64 + reserve(layout) {
        return full((!state.reclaim.is_exhausted(state)).then_some(Shortage::Passing));
    }
    Ok(())
}

/// Checks for room in the metadata region, beside that for `promised` blocks of queued writes. If
/// there is none, it gives what may bring some.
fn check_metadata(state: &State, need: Need, promised: u64) -> Result<(), Option<Shortage>> {
    let State { space, changes, ledger, .. } = state;
    let (room, tree) = (&space.metadata, space.tree);
    let limit_of =
        |growth| room.limit(growth, space.used).saturating_sub(pages_to_keep(promised, tree));
    // `shared` is for this change with all others that await a checkpoint, of whatever kind.
    let (own, shared) = match need {
        _ if need.is_for_full_device() && need.pages == 0 => (room.last_limit(), room.last_limit()),
        // A block that is cut short is written again, which adds to the reverse index.
        Need { growth: Growth::Frees, .. } | Need { promised: true, .. } => {
            (limit_of(Growth::Frees), limit_of(Growth::Frees))
        }
        _ => (limit_of(need.growth), limit_of(Growth::Overwrites)),
    };
    let with_pending = tree.pages + pages_for(changes.cost + ledger.debt.cost + need.cost, tree);
    if with_pending <= own {
        return Ok(());
    }
    let must_settle = match own == shared {
        true => !state.is_settled(),
        false => room.awaits_checkpoint(need.growth, ledger.checkpointed()),
    };
    if must_settle {
        Err(Some(Shortage::Backlog))
    } else if tree.pages + pages_for(need.cost, tree) > own {
        Err((!state.reclaim.is_index_lean(state)).then_some(Shortage::Index))
    } else if with_pending > shared {
        Err(Some(Shortage::Backlog))
    } else {
        Ok(())
    }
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
