//! Having the drive update its tree, and following the commit. The drive makes one update at a time.
//!
//! The drive puts an update off and undoes it if a read fails. So nothing is lost, and changes go on
//! for as long as the rings have room. The update is repeated until the reads work. It may give up
//! what is really damaged only once it has failed for [`GRACE`](bdev::GRACE), and somebody is waiting
//! for it.

use std::io;

use protocol::command::{Committed, Move, OnDamage, Request};
use rustix::io::Errno;

use super::engine::Engine;
use super::engine::stores::Stores;
use crate::drive::is_unread;

/// Pauses after `what` has failed for a read.
pub async fn wait(engine: &Engine, what: &str, error: io::Error) -> Result<(), Errno> {
    let (pause, is_overdue) = {
        let postponed = &mut engine.stores().reclaim.postponed;
        (postponed.extend(engine.reactor.now(), what, &error), postponed.is_overdue())
    };
    engine.progressed();
    engine.wait_for_reads(what, error, pause, is_overdue).await
}

/// Has the drive make an update that cannot be left undone. The caller has the drive's turn.
pub async fn insist(
    engine: &Engine,
    what: &str,
    request: impl Fn(OnDamage) -> Request,
) -> Result<Committed, Errno> {
    loop {
        let on_damage = engine.stores().reclaim.postponed.on_damage();
        match engine.drive.call(&request(on_damage)).await {
            Err(error) if is_unread(&error) => wait(engine, what, error).await?,
            result => {
                engine.stores().reclaim.postponed.end();
                return engine.vital(what, result);
            }
        }
    }
}

/// Runs `update` when no other is running.
pub async fn in_turn<T>(
    engine: &Engine,
    update: impl Future<Output = Result<T, Errno>>,
) -> Result<T, Errno> {
    let turn = engine.stores().reclaim.turns_taken;
    engine.stores().reclaim.turns_taken += 1;
    engine.until(|stores| stores.reclaim.turns_served == turn).await?;
    let result = update.await;
    engine.stores().reclaim.turns_served += 1;
    engine.progressed();
    result
}

/// Brings the cache up to a commit of the drive. After this, nothing reads the old places.
pub async fn follow(engine: &Engine, committed: &Committed, moves: &[Move]) {
    engine.stores().metadata.note_commit();
    for moves in moves.chunks(128) {
        {
            let Stores { metadata, versions, space, .. } = &mut *engine.stores();
            for &moved in moves {
                metadata.relocate(moved);
                versions.relocate(space, moved);
            }
        }
        engine.reactor.breathe().await;
    }
    engine.readers.drain().await;
    engine.stores().space.update(committed);
}

/// Unmaps the sections that have died, and makes them free.
pub async fn free_dead(engine: &Engine) {
    let dead = engine.stores().space.take_dead();
    if !dead.is_empty() {
        engine.readers.drain().await;
    }
    for run in dead.chunk_by(|a, b| a + 1 == *b) {
        let first = engine.stores().space.extent_of(run[0]);
        // Unmapping is advice, so the sections are just as free if it fails.
        if let Err(error) =
            engine.device.unmap(first.start.offset(), first.bytes() * run.len() as u64).await
        {
            tracing::debug!("unmapping free sections failed: {error}");
        }
        let Stores { space, reclaim, .. } = &mut *engine.stores();
        for &section in run.iter().rev() {
            space.add_free(section);
            reclaim.suspects.remove(&section);
        }
    }
}
