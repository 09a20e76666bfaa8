//! When to collect garbage, and by which policy.

use std::time::Duration;

use format::BLOCK_BYTES;
use rustix::io::Errno;

use super::engine::Engine;
use super::engine::stores::Stores;
use super::offload::{collect, reconsider};
use super::settle::{drain, forget_postponement, settle, settle_or_fail};
use crate::config::MAX_IO;
use crate::store::health::Health;
use crate::store::space::reserve;
use crate::store::space::victim::VictimPolicy;

/// Room for the largest write, twice over as it is owed.
const ONE_WRITE: u64 = 2 * (MAX_IO as u64 / BLOCK_BYTES + 1);

/// The pause before a section that could not be read is tried again.
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// The blocks that neither files nor the reserve need. Garbage gathers in these.
fn slack(stores: &Stores) -> u64 {
    stores.space.spare().saturating_sub(reserve(&stores.layout))
}

/// The blocks that writers can take before they have to wait.
fn headroom(stores: &Stores) -> u64 {
    stores.space.room().saturating_sub(stores.owed() + reserve(&stores.layout))
}

/// How far writers have eaten into the margin that the collector keeps for them: from 0 to 1.
pub fn pressure(stores: &Stores) -> Option<f64> {
    let margin = (slack(stores) / 8).min(4 * stores.layout.section_blocks()) + ONE_WRITE;
    let free = headroom(stores);
    (free < margin).then(|| 1.0 - free as f64 / margin as f64)
}

pub fn is_due(stores: &Stores) -> bool {
    pressure(stores).is_some()
        && !(stores.space.is_exhausted(stores.metadata.generation()) && stores.is_settled())
        && stores.health != Health::ReadOnly
}

/// The blocks that would turn into garbage if the drive learnt of every change.
fn unseen_garbage(stores: &Stores) -> u64 {
    let Stores { space, ledger, pages, .. } = stores;
    let coming = ledger.debt().total_blocks() + pages.dirty() as u64;
    (space.stored() / BLOCK_BYTES + coming).saturating_sub(space.used() / BLOCK_BYTES)
}

/// Takes one step towards more room.
pub async fn make_room(engine: &Engine) -> Result<(), Errno> {
    // The collector would move what the drive does not know to be dead, so a checkpoint comes
    // first. Emptying the write cache too costs the overwrites that it would have absorbed.
    let check = |condition: fn(&Stores) -> bool| condition(&engine.stores());
    if check(|stores| unseen_garbage(stores) > stores.pages.dirty() as u64 + slack(stores) / 16) {
        drain(engine).await?;
    }
    if check(|stores| !stores.is_settled() && unseen_garbage(stores) > slack(stores) / 4) {
        settle(engine).await?;
    }
    // Old versions take their room out of the slack, and so make every collection gain less.
    let allowed = slack(&engine.stores()) / 4 * BLOCK_BYTES;
    shed_versions(engine, allowed);
    let writers_wait = check(|stores| headroom(stores) < ONE_WRITE);
    let policy = if writers_wait { VictimPolicy::Greedy } else { VictimPolicy::CostBenefit };
    if !check(is_due) || collect(engine, policy, 0).await? {
        return Ok(());
    }
    if !check(Stores::is_settled) {
        return settle(engine).await;
    }
    if shed_versions(engine, 0) || retry_suspects(engine).await {
        return Ok(());
    }
    let Stores { space, metadata, .. } = &mut *engine.stores();
    space.note_exhausted(metadata.generation());
    Ok(())
}

/// Comes before anybody is told that there is no room. Says whether there is more to try.
async fn retry_suspects(engine: &Engine) -> bool {
    let any = reconsider(engine, true);
    if any {
        engine.reactor.sleep(RETRY_PAUSE).await;
    }
    any
}

fn shed_versions(engine: &Engine, allowed: u64) -> bool {
    let Stores { versions, space, .. } = &mut *engine.stores();
    versions.shed(space, allowed)
}

/// Takes one step towards more room for metadata. The reverse index has an entry for every piece
/// written to a segment, so tiny dead ones can fill that region while the main area is empty.
pub async fn shrink_index(engine: &Engine) -> Result<(), Errno> {
    if !collect(engine, VictimPolicy::MostlyDead, 0).await?
        && !shed_versions(engine, 0)
        && !retry_suspects(engine).await
    {
        let Stores { space, metadata, .. } = &mut *engine.stores();
        space.note_index_lean(metadata.generation());
    }
    Ok(())
}

/// Collects while nobody writes, until half of the slack is room again.
pub async fn while_idle(engine: &Engine) -> Result<(), Errno> {
    let is_wanted = |stores: &Stores| {
        !stores.changes.is_active()
            && stores.space.room() < reserve(&stores.layout) + slack(stores) / 2
    };
    let least = engine.stores().layout.section_blocks() / 8;
    let failures = || engine.stores().reclaim.postponed.failures();
    let before = failures();
    while failures() == before
        && is_wanted(&engine.stores())
        && collect(engine, VictimPolicy::CostBenefit, least).await?
    {}
    forget_postponement(engine);
    Ok(())
}

/// Collects every section that is worth it, each once at most.
pub async fn collect_all(engine: &Engine) -> Result<(), Errno> {
    settle_or_fail(engine).await?;
    reconsider(engine, false);
    let failures = || engine.stores().reclaim.postponed.failures();
    let mut left = engine.stores().layout.sections();
    let mut before = failures();
    while left > 0 && collect(engine, VictimPolicy::Greedy, 0).await? {
        if std::mem::replace(&mut before, failures()) == before {
            left -= 1;
        } else if engine.stores().reclaim.postponed.is_overdue() {
            forget_postponement(engine);
            return Err(Errno::IO);
        }
    }
    Ok(())
}
