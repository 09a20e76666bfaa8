//! Pacing. As room runs short, those who use it up are slowed towards the rate at which it comes
//! back. Many short delays then take the place of one long stall.

use std::time::Duration;

use format::transaction::Ring;

use super::gc;
use crate::engine::Engine;
use crate::state::State;

/// Shorter delays are saved up.
const SHORTEST: Duration = Duration::from_micros(20);
const LONGEST: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Pacer {
    /// A running average of the time that it takes to get one block back.
    seconds_per_block: f64,
    saved_up: Duration,
}

impl Pacer {
    pub fn observe(&mut self, elapsed: Duration, blocks: u64) {
        // A short step is mostly fixed costs, so it counts for less.
        let weight = (blocks as f64 / 4096.0).min(0.5);
        let latest = elapsed.as_secs_f64() / blocks.max(1) as f64;
        self.seconds_per_block += weight * (latest - self.seconds_per_block);
    }

    /// The delay for using `blocks`. `pressure` runs from 0, where pacing starts, to 1, where room
    /// runs out. Half-way, the delay is what it takes to get those blocks back.
    fn delay(&mut self, blocks: u64, pressure: f64) -> Option<Duration> {
        self.saved_up += Duration::from_secs_f64(
            self.seconds_per_block * blocks as f64 * 2.0 * pressure.min(1.0),
        );
        (self.saved_up >= SHORTEST).then(|| std::mem::take(&mut self.saved_up).min(LONGEST))
    }
}

/// Paces one who has put `blocks` in the staging ring.
pub async fn after_staging(engine: &Engine, blocks: u64) {
    pace(engine, |state| {
        let ring = &state.ledger.ring(Ring::Staging).space;
        let pressure = (ring.used() as f64 / ring.blocks as f64 - 0.6) / 0.3;
        (pressure > 0.0).then(|| state.reclaim.staging_pacer.delay(blocks, pressure))?
    })
    .await;
}

/// Paces one who has made `blocks` dirty.
pub async fn after_writing(engine: &Engine, blocks: u64) {
    pace(engine, |state| {
        let pressure = gc::pressure(state)?;
        state.reclaim.space_pacer.delay(blocks, pressure)
    })
    .await;
}

async fn pace(engine: &Engine, delay: impl FnOnce(&mut State) -> Option<Duration>) {
    let delay = delay(&mut engine.state());
    if let Some(delay) = delay {
        engine.reactor.sleep(delay).await;
        let stalls = &mut engine.state().counters.stalls;
        stalls.paced += 1;
        stalls.paced_ns += delay.as_nanos() as u64;
    }
}
