//! What the tasks that get space back keep between their steps.

use std::collections::BTreeMap;
use std::time::Duration;

use format::Seq;
use protocol::command::OnDamage;

use crate::drive::Postponement;

#[derive(Default)]
pub struct Reclaim {
    /// The drive makes one update at a time. Turns are served in the order that they were taken.
    pub(in crate::tasks) turns_taken: u64,
    pub(in crate::tasks) turns_served: u64,
    /// The `drainers` wait for the transactions before this one to be checkpointed.
    pub(in crate::tasks) drain_to: Seq,
    pub(in crate::tasks) drainers: u32,
    /// For how long updates have been failing in their reads.
    pub(in crate::tasks) postponed: Postponement,
    /// The sections that could not be collected for a fault that may pass.
    pub(in crate::tasks) suspects: BTreeMap<usize, Suspect>,
    /// The transactions that wait for room in a ring.
    pub(in crate::tasks) emergencies: u32,

    pub(in crate::tasks) staging_pacer: Pacer,
    pub(in crate::tasks) space_pacer: Pacer,
}

/// A section that has been passed over.
pub struct Suspect {
    pub(in crate::tasks) since: Duration,
    pub(in crate::tasks) on_damage: OnDamage,
}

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
    pub fn delay(&mut self, blocks: u64, pressure: f64) -> Option<Duration> {
        self.saved_up += Duration::from_secs_f64(
            self.seconds_per_block * blocks as f64 * 2.0 * pressure.min(1.0),
        );
        (self.saved_up >= SHORTEST).then(|| std::mem::take(&mut self.saved_up).min(LONGEST))
    }
}
