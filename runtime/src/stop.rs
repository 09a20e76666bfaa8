//! Stopping: everything goes into the drive's tree, so the next start has nothing to recover.

use protocol::command::Request;
use rustix::io::Errno;

use crate::engine::Engine;
use crate::sharing::lease;
use crate::state::Health;
use crate::{reclaim, replica};

pub async fn stop(engine: &Engine) -> Result<(), Errno> {
    if engine.state().health == Health::ReadOnly {
        engine.state().health = Health::Stopped;
        engine.progressed();
    }
    if engine.state().health != Health::Running {
        engine.halted.until(|| engine.state().is_halted()).await;
        return if engine.state().health == Health::Stopped { Ok(()) } else { Err(Errno::IO) };
    }
    engine.state().sharing.shut();
    replica::leave(engine).await;
    engine.state().health = Health::Stopping;
    lease::recall_writers(engine).await?;
    // An `fsync` that was under way may stage once more.
    loop {
        reclaim::settle(engine).await?;
        if engine.state().is_settled() {
            break;
        }
    }
    reclaim::in_turn(engine, async {
        let end = |on_damage| Request::Begin { epoch: 0, logs: 0, on_damage };
        reclaim::postpone::insist(engine, "stopping", end).await?;
        let mut state = engine.state();
        state.health = Health::Stopped;
        if let Some(Err(error)) = state.redo.take().map(|redo| redo.store.clear()) {
            tracing::warn!("the persistent logs are empty but could not be removed: {error}");
        }
        Ok(())
    })
    .await
}
