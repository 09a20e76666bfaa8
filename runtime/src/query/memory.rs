//! The runtime's account of the memory that one query takes.
//!
//! Between steps a query holds little here: what it has still to do, and findings that its client
//! has not fetched. A step needs much more for its request and its reply, so only a few are under
//! way at once, and the others wait for their [`Turn`]. No step waits for a client.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use bdev::{Budget, Reservation};
use reactor::Event;
use rustix::io::Errno;

use crate::engine::Engine;
use crate::state::State;

/// A step gets under way for each this many bytes of the budget.
const BUDGET_PER_TURN: u64 = 5 << 20;
/// More steps than this would keep checkpoints waiting for the drive's slots for calls.
const MOST_TURNS: u64 = 16;
/// The longest pause between two tries. The drive takes a query that is silent for longer for paused.
const LONGEST_PAUSE: Duration = Duration::from_millis(16);
/// Once a query has waited this long, old versions give up some of their memory for it.
const SHED_AFTER: Duration = Duration::from_secs(1);
/// A query fails once the runtime has had no memory for it for this long.
const PATIENCE: Duration = Duration::from_secs(10);
/// Memory goes back to the system once queries have used this much, and none has run for a while.
const WORTH_TRIMMING: u64 = 3 << 20;
const TRIM_AFTER: Duration = Duration::from_millis(250);

/// Follows the end of a query. A drive in another process cannot trim this one's heap.
pub fn trim_when_idle(engine: &Rc<Engine>) {
    let state = engine.state();
    let seats = &state.seats;
    if seats.counts.running > 0 || seats.peak_bytes < WORTH_TRIMMING {
        return;
    }
    let (weak, reactor, started) =
        (Rc::downgrade(engine), engine.reactor.clone(), seats.counts.started);
    engine.reactor.spawn(async move {
        reactor.sleep(TRIM_AFTER).await;
        let Some(engine) = weak.upgrade() else { return };
        let seats = &mut engine.state().seats;
        if seats.counts.started == started {
            seats.peak_bytes = 0;
            bdev::trim_heap();
        }
    });
}

/// Lets steps go to the drive in the order in which they came.
#[derive(Default)]
pub struct Turns {
    taken: Cell<u64>,
    ended: Cell<u64>,
    freed: Event,
}

/// The right to have one step under way.
pub struct Turn(Rc<Turns>);

impl Turns {
    pub async fn take(self: Rc<Turns>, budget: &Budget) -> Turn {
        let at_once = (budget.limit() / BUDGET_PER_TURN).clamp(1, MOST_TURNS);
        let (number, turn) = (self.taken.replace(self.taken.get() + 1), Turn(self));
        turn.0.freed.until(|| number < turn.0.ended.get() + at_once).await;
        turn
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.0.ended.update(|ended| ended + 1);
        self.0.freed.notify();
    }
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
        (self.waiting_since, self.refused_since) = (None, None);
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
            let State { versions, space, .. } = &mut *engine.state();
            versions.shed_memory(space);
        }
        engine.reactor.sleep(waited.clamp(LONGEST_PAUSE / 16, LONGEST_PAUSE)).await;
    }
}
