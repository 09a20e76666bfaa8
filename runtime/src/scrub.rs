//! Having the drive verify its media, between checkpoints and collections.

use protocol::command::Request;
use protocol::scrub::{Damage, Scrubbed};
use rustix::io::Errno;

use crate::cache::fetch::unreadable;
use crate::engine::Engine;
use crate::reclaim;
use crate::sharing::publish;
use crate::state::Health;

/// The first step empties the rings, so that the tree holds all that was written before it.
pub async fn step(engine: &Engine, from: &[u8]) -> Result<Scrubbed, Errno> {
    if from.is_empty() && publish::drain_all(engine).await.is_ok() {
        // If the file system has failed, its tree is all the more worth checking.
        let _ = reclaim::settle_or_fail(engine).await;
    }
    let step = async { engine.drive.call(&Request::Scrub(from.into())).await.map_err(unreadable) };
    // Only a commit frees what the tree refers to, and a halted file system makes none.
    let halted = engine.state().is_halted();
    let mut step: Scrubbed =
        if halted { step.await } else { reclaim::in_turn(engine, step).await }?;
    if let (None, Health::Failed(cause)) = (&step.next, &engine.state().health) {
        step.damage.push(Damage::Failed(cause.clone()));
    }
    Ok(step)
}
