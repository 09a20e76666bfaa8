//! Waiting out a read fault, for a change that has been acknowledged already.

use std::io;
use std::time::Duration;

use rustix::io::Errno;

use super::read::is_in_outage;
use crate::drive::Postponement;
use crate::engine::Engine;

/// Makes a change whose writer cannot be told that it failed, and that has to read a block or a
/// block map. It waits out a fault that may pass, and gives EIO only if the read has failed for
/// `grace` while other reads worked, or the file system has halted.
pub async fn patiently<T>(
    engine: &Engine,
    grace: Duration,
    mut change: impl AsyncFnMut() -> Result<T, Errno>,
) -> Result<T, Errno> {
    let (mut postponed, mut others_work_since) = (Postponement::default(), None);
    loop {
        match change().await {
            Err(Errno::IO) if !engine.state().is_halted() => {}
            result => return result,
        }
        let now = engine.reactor.now();
        let is_outage = is_in_outage(engine).await;
        if !is_outage && others_work_since.is_some_and(|since| now >= since + grace) {
            return Err(Errno::IO);
        }
        others_work_since = others_work_since.or(Some(now)).filter(|_| !is_outage);
        let (what, error) = ("an acknowledged write", io::Error::other("a read has failed"));
        let pause = postponed.extend(now, what, &error);
        engine.wait_for_reads(what, error, pause, is_outage && postponed.is_overdue()).await?;
    }
}
