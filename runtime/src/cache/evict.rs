//! Keeping the cache within its budget.

use format::Seq;
use rustix::io::Errno;

use super::{Cache, Item, Tenure};
use crate::data::pages::Pages;
use crate::engine::Engine;
use crate::reclaim;
use crate::sharing::Sharing;
use crate::state::State;

pub fn is_due(state: &State) -> bool {
    let budget = state.config.cache_bytes;
    state.cache.bytes > budget.max(state.cache.kept_bytes + budget / 16)
}

/// Evicts down to seven eighths of the budget. If changes pin too much, it has them checkpointed.
pub async fn sweep(engine: &Engine) -> Result<(), Errno> {
    if !evict(engine).await && !engine.state().is_settled() && !engine.state().is_halted() {
        reclaim::settle(engine).await?;
        evict(engine).await;
    }
    let cache = &mut engine.state().cache;
    cache.kept_bytes = cache.bytes;
    Ok(())
}

/// Says whether it reached the goal.
async fn evict(engine: &Engine) -> bool {
    let (goal, lap) = {
        let mut state = engine.state();
        state.cache.lap += 1;
        (state.config.cache_bytes / 8 * 7, state.cache.lap)
    };
    // First goes what has not been used since the last sweep. An inode can go only after all that
    // it holds, which may take a pass more.
    for used_before in [lap - 1, lap, lap] {
        let items = engine.state().cache.clock.len();
        for _ in 0..items.div_ceil(64) {
            {
                let State { cache, pages, sharing, ledger, .. } = &mut *engine.state();
                if cache.bytes <= goal {
                    return true;
                }
                (0..64).for_each(|_| {
                    cache.advance(pages, sharing, used_before, ledger.checkpointed())
                });
            }
            engine.reactor.breathe().await;
        }
    }
    engine.state().cache.bytes <= goal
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
        let (Item::Inode(ino, _) | Item::Entry(ino, _) | Item::Chunk(ino, _)) = item;
        let stays = self.inodes.get_mut(&ino).is_some_and(|inode| match &item {
            Item::Inode(..) => {
                let bare = inode.entries.is_empty() && inode.chunks.is_empty();
                let in_use = inode.opens > 0
                    || inode.lost_write
                    || inode.attrs.nlink == 0
                    || inode.content.is_changed();
                !(bare && !in_use && may_go(inode.tenure))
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
