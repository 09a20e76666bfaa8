//! Deciding whether a change may be made now, later or never.
//!
//! A change is admitted only against all that it will need on its way to the drive's tree. So
//! ENOSPC comes from the call that causes it, and neither a checkpoint nor recovery runs out.

use format::BLOCK_BYTES;
use rustix::io::Errno;

use super::Context;
use crate::ops::files::{Files, is_settled, owed};
use crate::store::cost::Cost;
use crate::store::health::Health;
use crate::store::ledger::Ledger;
use crate::store::space::{Growth, capacity, pages_for, pages_to_keep, reserve};
use crate::store::stall::{Conflict, Shortage, Stall, Step};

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

impl Need {
    /// Whether the change is one that a full device takes too.
    fn is_for_full_device(&self) -> bool {
        self.growth == Growth::Frees || (self.growth == Growth::Overwrites && self.pages == 0)
    }
}

impl Context<'_> {
    /// Admits a change, which the caller then makes in the same step or not at all.
    pub fn admit(&self, files: &mut Files<'_>, need: Need) -> Step<()> {
        self.check_room(files, need)?;
        files.space.note_admitted(need.growth);
        Ok(())
    }

    /// Whether there is room for `blocks` more of queued writes than have been promised.
    pub(super) fn can_promise(
        &self,
        Files { space, changes, .. }: &Files<'_>,
        blocks: u64,
    ) -> bool {
        let blocks = blocks + self.around.coherence.promised_blocks();
        let pending = changes.cost() + self.around.ledger.debt().cost;
        let growth =
            pages_to_keep(blocks + pending.keys, space.tree()) + pending.bytes * 6 / BLOCK_BYTES;
        space.used() + blocks * BLOCK_BYTES <= capacity(space.layout())
            && space.tree().pages + growth <= space.tree_room().limit(Growth::Adds, space.used())
    }

    fn check_room(&self, files: &Files<'_>, need: Need) -> Step<()> {
        let Files { metadata, pages, space, changes } = files;
        let (layout, ledger) = (space.layout(), self.around.ledger);
        match self.around.health {
            Health::Running => {}
            Health::Stopping if need.promised => {}
            Health::ReadOnly | Health::Stopping | Health::Stopped => return Err(Errno::ROFS.into()),
            // It stays in memory, where reads find it. Each client's credit bounds how much that is.
            Health::Failed(_) if need.promised => return Ok(()),
            Health::Failed(_) => return Err(Errno::IO.into()),
        }
        let goes_first = need.promised || need.is_for_full_device();
        let promised = if goes_first { 0 } else { self.around.coherence.promised_blocks() };
        let full = |relief: Option<Shortage>| {
            let promises = (promised > 0).then_some(Stall::Conflict(Conflict::Promises));
            let deleting = changes.has_doomed() && !need.is_for_full_device();
            let deletions = deleting.then_some(Stall::Wait(Shortage::Passing));
            Err(relief.map(Stall::Wait).or(promises).or(deletions).unwrap_or(Errno::NOSPC.into()))
        };
        if need.bytes > 0
            && !need.promised
            && space.used() + need.bytes + promised * BLOCK_BYTES > capacity(layout)
        {
            return full(None);
        }
        // An effect takes less than twice what its record does.
        let logged = need.pages as u64 * BLOCK_BYTES + 2 * need.cost.bytes + 512;
        if !pages.has_room(need.pages)
            || self.around.redo.as_ref().is_some_and(|redo| !redo.has_room(logged))
            || changes.cost().bytes + need.cost.bytes > ledger.record_limit()
        {
            return Err(Stall::Wait(Shortage::Passing));
        }
        if metadata.is_overrun(need.growth == Growth::Adds) && !is_settled(changes, ledger, space) {
            return Err(Stall::Wait(Shortage::Backlog));
        }
        if let Err(relief) = check_metadata(files, ledger, need, promised) {
            return full(relief);
        }
        if need.pages > 0
            && space.room() < owed(pages, changes, ledger) + 2 * need.pages as u64 + reserve(layout)
        {
            let is_exhausted =
                space.is_exhausted(metadata.generation()) && is_settled(changes, ledger, space);
            return full((!is_exhausted).then_some(Shortage::Passing));
        }
        Ok(())
    }
}

/// Checks for room in the metadata region, beside that for `promised` blocks of queued writes. If
/// there is none, it gives what may bring some.
fn check_metadata(
    files: &Files<'_>,
    ledger: &Ledger,
    need: Need,
    promised: u64,
) -> Result<(), Option<Shortage>> {
    let Files { metadata, space, changes, .. } = files;
    let (room, tree) = (space.tree_room(), space.tree());
    let limit_of =
        |growth| room.limit(growth, space.used()).saturating_sub(pages_to_keep(promised, tree));
    // `shared` is for this change with all others that await a checkpoint, of whatever kind.
    let (own, shared) = match need {
        _ if need.is_for_full_device() && need.pages == 0 => (room.last_limit(), room.last_limit()),
        // A block that is cut short is written again, which adds to the reverse index.
        Need { growth: Growth::Frees, .. } | Need { promised: true, .. } => {
            (limit_of(Growth::Frees), limit_of(Growth::Frees))
        }
        _ => (limit_of(need.growth), limit_of(Growth::Overwrites)),
    };
    let with_pending =
        tree.pages + pages_for(changes.cost() + ledger.debt().cost + need.cost, tree);
    if with_pending <= own {
        return Ok(());
    }
    let must_settle = match own == shared {
        true => !is_settled(changes, ledger, space),
        false => room.awaits_checkpoint(need.growth, ledger.checkpointed()),
    };
    if must_settle {
        Err(Some(Shortage::Backlog))
    } else if tree.pages + pages_for(need.cost, tree) > own {
        Err((!space.is_index_lean(metadata.generation())).then_some(Shortage::Index))
    } else if with_pending > shared {
        Err(Some(Shortage::Backlog))
    } else {
        Ok(())
    }
}
