//! The runtime's account of the memory that one query takes.
//!
//! Between steps a query holds little here: what it has still to do, and findings that its client
//! has not fetched. A step needs much more for its request and its reply, so only a few are under
//! way at once, and the others wait for their turn. No step waits for a client.

use std::rc::Rc;
use std::time::Duration;

use bdev::{Budget, Reservation};
use rustix::io::Errno;

use crate::tasks::engine::Engine;
use crate::tasks::engine::stores::Stores;

/// The longest pause between two tries. The drive takes a query that is silent for longer for paused.
const LONGEST_PAUSE: Duration = Duration::from_millis(16);
/// Once a query has waited this long, old versions give up some of their memory for it.
const SHED_AFTER: Duration = Duration::from_secs(1);
/// A query fails once the runtime has had no memory for it for this long.
const PATIENCE: Duration = Duration::from_secs(10);
/// Memory goes back to the system once no query has run for this long.
const TRIM_AFTER: Duration = Duration::from_millis(250);

/// Follows the end of a query. A drive in another process cannot trim this one's heap.
pub fn trim_when_idle(engine: &Rc<Engine>) {
    let stores = engine.stores();
    let slots = &stores.query_slots;
    if !slots.is_worth_trimming() {
        return;
    }
    let weak = Rc::downgrade(engine);
    let reactor = engine.reactor.clone();
    let started = slots.counts().started;
    engine.reactor.spawn(async move {
        reactor.sleep(TRIM_AFTER).await;
        let Some(engine) = weak.upgrade() else { return };
        let slots = &mut engine.stores().query_slots;
        if slots.counts().started == started {
            slots.note_trimmed();
            bdev::trim_heap();
        }
    });
}

/// One query's part of the budget, and its waiting for more.
pub struct Memory {
    reserved: Reservation,
    /// Since when it has lacked memory, here or in the drive.
    waiting_since: Option<Duration>,
    /// Since when it has lacked memory here.
    refused_since: Option<Duration>,
}

impl Memory {
    pub fn new(budget: &Budget) -> Memory {
        let reserved = budget.reserve(0).expect("nothing always fits");
        Memory { reserved, waiting_since: None, refused_since: None }
    }

    /// Makes the reservation `bytes` large, if the budget has the room.
    #[must_use]
    pub fn resize(&mut self, bytes: usize) -> bool {
        self.reserved.resize(bytes as u64)
    }

    /// Ends a wait, since the query has got further.
    pub fn note_progress(&mut self) {
        self.waiting_since = None;
        self.refused_since = None;
    }

    /// Pauses after [`resize`](Self::resize) has failed, or fails if that has gone on for too long.
    pub async fn wait_for_budget(&mut self, engine: &Engine) -> Result<(), Errno> {
        let now = engine.reactor.now();
        if now > *self.refused_since.get_or_insert(now) + PATIENCE {
            return Err(Errno::NOMEM);
        }
        self.pause(engine).await;
        Ok(())
    }

    /// Pauses after the drive has had no memory for a step. The drive says when to give up.
    pub async fn wait_for_drive(&mut self, engine: &Engine) {
        self.refused_since = None;
        self.pause(engine).await;
    }

    async fn pause(&mut self, engine: &Engine) {
        let now = engine.reactor.now();
        let waited = now - *self.waiting_since.get_or_insert(now);
        if waited > SHED_AFTER {
            let Stores { versions, space, .. } = &mut *engine.stores();
            versions.shed_memory(space);
        }
        engine.reactor.sleep(waited.clamp(LONGEST_PAUSE / 16, LONGEST_PAUSE)).await;
    }
}
