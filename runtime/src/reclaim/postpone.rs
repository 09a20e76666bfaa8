//! Updates that the drive has put off, because a read failed.
//!
//! The drive undoes such an update, so nothing is lost, and changes go on for as long as the rings
//! have room. The update is repeated until the reads work. It may give up what is really damaged
//! only once it has failed for [`GRACE`](bdev::GRACE), and somebody is waiting for it.

use std::io;

use protocol::command::{Committed, OnDamage, Request};
use rustix::io::Errno;

use crate::drive::is_unread;
use crate::engine::Engine;

/// Pauses after `what` has failed for a read.
pub async fn wait(engine: &Engine, what: &str, error: io::Error) -> Result<(), Errno> {
    let (pause, is_overdue) = {
        let postponed = &mut engine.state().reclaim.postponed;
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
        let on_damage = engine.state().reclaim.postponed.on_damage();
        match engine.drive.call(&request(on_damage)).await {
            Err(error) if is_unread(&error) => wait(engine, what, error).await?,
            result => {
                engine.state().reclaim.postponed.end();
                return engine.vital(what, result);
            }
        }
    }
}
