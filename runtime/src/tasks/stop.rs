//! Stopping: everything goes into the drive's tree, so the next start has nothing to recover.

use protocol::command::Request;
use rustix::io::Errno;

use super::engine::Engine;
use super::{cluster, queued, settle, update};
use crate::store::health::Health;
use crate::store::redo::Redo;

pub async fn stop(engine: &Engine) -> Result<(), Errno> {
    if engine.stores().health == Health::ReadOnly {
        engine.stores().health = Health::Stopped;
        engine.progressed();
    }
    if engine.stores().health != Health::Running {
        engine.halted.until(|| engine.stores().is_halted()).await;
        return if engine.stores().health == Health::Stopped { Ok(()) } else { Err(Errno::IO) };
    }
    engine.stores().coherence.shut();
    cluster::leave(engine).await;
    engine.stores().health = Health::Stopping;
    queued::recall_writers(engine).await?;
    // An `fsync` that was under way may stage once more.
    loop {
        settle::settle(engine).await?;
        if engine.stores().is_settled() {
            break;
        }
    }
    update::in_turn(engine, async {
        let end = |on_damage| Request::Begin { epoch: 0, logs: 0, on_damage };
        update::insist(engine, "stopping", end).await?;
        let mut stores = engine.stores();
        stores.health = Health::Stopped;
        if let Some(Err(error)) = stores.redo.take().map(Redo::clear) {
            tracing::warn!("the persistent logs are empty but could not be removed: {error}");
        }
        Ok(())
    })
    .await
}
