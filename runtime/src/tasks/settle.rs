//! Waiting until the drive's tree holds everything that has changed so far.

use futures_lite::future;
use rustix::io::Errno;

use super::engine::Engine;
use super::engine::reclaim::Reclaim;
use super::engine::stores::Stores;
use super::update::in_turn;
use super::{checkpoint, journal};
use crate::drive::Postponement;

/// Journals and checkpoints everything that has changed so far.
pub async fn settle(engine: &Engine) -> Result<(), Errno> {
    journal::commit(engine, false).await?;
    drain(engine).await
}

/// As [`settle`], for an operator, who gets EIO if the device goes on failing reads.
pub async fn settle_or_fail(engine: &Engine) -> Result<(), Errno> {
    // The try that is under way may have begun before anybody waited, and so give nothing up.
    let enough = engine.stores().reclaim.postponed.failures() + 2;
    let is_hopeless = |it: &Postponement| it.is_overdue() && it.failures() >= enough;
    settle_unless(engine, is_hopeless).await?.then_some(()).ok_or(Errno::IO)
}

/// As [`settle`], but gives false if an update is put off and `stops` then says so.
pub async fn settle_unless(
    engine: &Engine,
    stops: impl Fn(&Postponement) -> bool,
) -> Result<bool, Errno> {
    let failures = engine.stores().reclaim.postponed.failures();
    let stopped = engine.until(|Stores { reclaim: Reclaim { postponed, .. }, .. }| {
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
pub fn forget_postponement(engine: &Engine) {
    let stores = &mut *engine.stores();
    if !checkpoint::is_due(stores) {
        stores.reclaim.postponed.end();
    }
}

/// Checkpoints every transaction so far.
pub async fn drain(engine: &Engine) -> Result<(), Errno> {
    wait_until_drained(engine).await?;
    // The step that got there may still be freeing sections.
    in_turn(engine, async { Ok(()) }).await
}

/// This future may be dropped at any time.
async fn wait_until_drained(engine: &Engine) -> Result<(), Errno> {
    struct Drainer<'a>(&'a Engine);
    impl Drop for Drainer<'_> {
        fn drop(&mut self) {
            self.0.stores().reclaim.drainers -= 1;
        }
    }

    let target = engine.stores().ledger.next_seq();
    engine.stores().reclaim.drain_to = target;
    engine.stores().reclaim.drainers += 1;
    let _drainer = Drainer(engine);
    engine.nudge();
    engine
        .until(|stores| {
            stores.ledger.checkpointed() >= target
                && !stores.space.can_unpin_streamed(stores.ledger.checkpointed())
        })
        .await
}
