//! Keeping the cache within its budget.
//!
//! Open inodes cannot go, and the limits on descriptors bound them instead. However many there are,
//! half of the budget is left for the rest, so that they do not make every sweep a futile one.

use format::{Ino, Seq};
use rustix::io::Errno;

use super::{Cache, Item, Tenure};
use crate::data::pages::Pages;
use crate::engine::Engine;
use crate::reclaim;
use crate::sharing::Sharing;
use crate::state::State;

/// What sweeps have learnt of the cache.
#[derive(Default)]
pub(super) struct Sweeps {
    /// What the last one had to leave.
    kept_bytes: usize,
    /// What the inodes that are in use took in the last whole turn of the clock.
    in_use_bytes: usize,
    /// The same for the turn under way, and the items that are left of it.
    turn_bytes: usize,
    turn_items: usize,
    /// The inodes deleted since a sweep last had the changes checkpointed.
    deleted: usize,
}

impl Sweeps {
    pub fn note_deleted(&mut self) {
        self.deleted += 1;
    }

    /// Counts an item that the clock has come to, when `others` are left in it.
    fn count(&mut self, in_use_bytes: usize, others: usize) {
        self.turn_bytes += in_use_bytes;
        if self.turn_items == 0 {
            self.in_use_bytes = std::mem::take(&mut self.turn_bytes);
            self.turn_items = others;
        } else {
            self.turn_items -= 1;
        }
    }
}

/// The bytes that the cache may take.
fn allowance(State { config, cache, .. }: &State) -> usize {
    config.cache_bytes.max(cache.sweeps.in_use_bytes + config.cache_bytes / 2)
}

pub fn is_due(state: &State) -> bool {
    let State { config, cache, .. } = state;
    cache.bytes > allowance(state).max(cache.sweeps.kept_bytes + config.cache_bytes / 16)
}

/// Whether changes pin so much that another has to wait for a checkpoint. One that `adds` files or
/// scattered blocks waits first, so a flood of those does not hold up the writers beside it.
pub fn is_overrun(state: &State, adds: bool) -> bool {
    let eighths = if adds { 3 } else { 4 };
    state.cache.bytes > allowance(state) + state.config.cache_bytes / 8 * eighths
}

/// Evicts down to an eighth of the budget below the allowance. If changes pin too much, it has them
/// checkpointed.
pub async fn sweep(engine: &Engine) -> Result<(), Errno> {
    // Queries keep the number of each changed inode until a checkpoint, even once it is deleted.
    // Short-lived files take so little of the rings that nothing else would bring one about.
    let many_deleted = {
        let State { config, cache, .. } = &*engine.state();
        cache.sweeps.deleted * size_of::<Ino>() > config.cache_bytes / 16
    };
    let is_stuck = !evict(engine).await;
    if (is_stuck || many_deleted) && !engine.state().is_settled() && !engine.state().is_halted() {
        engine.state().cache.sweeps.deleted = 0;
        reclaim::settle(engine).await?;
        evict(engine).await;
    }
    let cache = &mut engine.state().cache;
    cache.sweeps.kept_bytes = cache.bytes;
    Ok(())
}

/// Says whether it reached the goal.
async fn evict(engine: &Engine) -> bool {
    let is_small =
        |state: &State| state.cache.bytes <= allowance(state) - state.config.cache_bytes / 8;
    engine.state().cache.lap += 1;
    let lap = engine.state().cache.lap;
    // First goes what has not been used since the last sweep. An inode can go only after all that
    // it holds, which may take a pass more.
    for used_before in [lap - 1, lap, lap] {
        let items = engine.state().cache.clock.len();
        for _ in 0..items.div_ceil(64) {
            if is_small(&engine.state()) {
                return true;
            }
            {
                let State { cache, pages, sharing, ledger, .. } = &mut *engine.state();
                (0..64).for_each(|_| {
                    cache.advance(pages, sharing, used_before, ledger.checkpointed())
                });
            }
            engine.reactor.breathe().await;
        }
    }
    is_small(&engine.state())
}

impl Cache {
    /// Evicts the oldest item, or moves it to the back.
    fn advance(
        &mut self,
        pages: &mut Pages,
        sharing: &mut Sharing,
        used_before: u32,
        checkpointed: Seq,
    ) {
        let Some(item) = self.clock.pop_front() else { return };
        let used_before =
            self.holds.keys().next().map_or(used_before, |&held| held.min(used_before));
        let may_go =
            |tenure: Tenure| tenure.used < used_before && tenure.pinned_until <= checkpointed;
        let (Item::Inode(ino, _)
        | Item::Xattrs(ino, _)
        | Item::Entry(ino, _)
        | Item::Chunk(ino, _)) = item;
        let mut in_use = false;
        let stays = self.inodes.get_mut(&ino).is_some_and(|inode| match &item {
            Item::Inode(..) => {
                let bare = inode.entries.is_empty() && inode.chunks.is_empty();
                in_use = inode.is_in_use();
                in_use || !bare || inode.content.is_changed() || !may_go(inode.tenure)
            }
            // They go even if the inode is open, since its descriptor does not pay for them.
            Item::Xattrs(..) => {
                let stays = inode.xattrs_unlogged || !may_go(inode.tenure);
                if !stays {
                    (inode.xattrs, inode.xattr_bytes) = (None, 0);
                }
                stays
            }
            Item::Entry(_, name) => match inode.entries.get(name) {
                Some(&(_, tenure)) if !may_go(tenure) => true,
                _ => {
                    inode.complete &=
                        inode.entries.remove(name).is_none_or(|(target, _)| target.is_none());
                    false
                }
            },
            Item::Chunk(_, index) => match inode.chunks.get(*index) {
                Some(mapping) if !may_go(mapping.tenure) => true,
                _ => {
                    if let Some(mut mapping) = inode.chunks.remove(*index) {
                        pages.discard(ino, *index, &mut mapping, u32::MAX);
                    }
                    false
                }
            },
        });
        self.sweeps.count(if in_use { item.bytes() } else { 0 }, self.clock.len());
        if stays {
            return self.clock.push_back(item);
        }
        if let Item::Inode(..) = item
            && let Some(mut inode) = self.inodes.remove(&ino)
        {
            sharing.forget(&mut inode);
        }
        self.bytes -= item.bytes();
    }
}
