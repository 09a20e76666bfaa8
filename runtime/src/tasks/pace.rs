//! Pacing. As room runs short, those who use it up are slowed towards the rate at which it comes
//! back. Many short delays then take the place of one long stall.

use std::time::Duration;

use format::transaction::Ring;

use super::engine::Engine;
use super::engine::stores::Stores;
use super::gc;

/// Paces one who has put `blocks` in the staging ring.
pub async fn after_staging(engine: &Engine, blocks: u64) {
    pace(engine, |stores| {
        let ring = stores.ledger.space(Ring::Staging);
        let pressure = (ring.used() as f64 / ring.blocks() as f64 - 0.6) / 0.3;
        (pressure > 0.0).then(|| stores.reclaim.staging_pacer.delay(blocks, pressure))?
    })
    .await;
}

/// Paces one who has made `blocks` dirty.
pub async fn after_writing(engine: &Engine, blocks: u64) {
    pace(engine, |stores| {
        let pressure = gc::pressure(stores)?;
        stores.reclaim.space_pacer.delay(blocks, pressure)
    })
    .await;
}

async fn pace(engine: &Engine, delay: impl FnOnce(&mut Stores) -> Option<Duration>) {
    let delay = delay(&mut engine.stores());
    if let Some(delay) = delay {
        engine.reactor.sleep(delay).await;
        let stalls = &mut engine.stores().counters.stalls;
        stalls.paced += 1;
        stalls.paced_ns += delay.as_nanos() as u64;
    }
}
