//! How a client gets the runtime's attention for a queue or a log that is not being polled.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::word::Alone;
use super::{LOG, Violation, Word};

/// One for each client.
#[derive(Default, zerocopy::FromBytes)]
#[repr(C)]
pub struct Doorbell<W> {
    /// A bit for each parked queue or log that has work. The client sets; the runtime clears.
    summons: Alone<W>,
    /// Non-zero while the runtime is not polling `summons`.
    asleep: Alone<W>,
}

impl<W: Word> Doorbell<W> {
    /// Client: calls the runtime to `queue`, and says whether the eventfd must be signalled. Only
    /// the first call for a summons says so, however long the runtime takes to wake.
    pub(super) fn summon(&self, queue: usize) -> bool {
        let first = self.summons.0.fetch_or(1 << queue, Release) & 1 << queue == 0;
        W::fence();
        first && self.asleep.0.load(Relaxed) != 0
    }

    /// Runtime: the queues that it has been called to since it last asked.
    pub fn answer(&self) -> Result<impl Iterator<Item = usize> + use<W>, Violation> {
        // Loading first leaves the line of an idle client shared.
        let summons = &self.summons.0;
        let mut bits = if summons.load(Relaxed) == 0 { 0 } else { summons.swap(0, Acquire) };
        if bits >> LOG > 1 {
            return Err(Violation::Summons);
        }
        Ok(std::iter::from_fn(move || {
            let queue = (bits != 0).then_some(bits.trailing_zeros() as usize);
            bits &= bits.wrapping_sub(1);
            queue
        }))
    }

    /// Runtime: announces sleep. Gives false if there is a summons to answer first.
    pub fn may_sleep(&self) -> bool {
        self.asleep.0.store(1, Relaxed);
        W::fence();
        self.summons.0.load(Relaxed) == 0
    }

    /// Runtime: withdraws the announcement.
    pub fn awake(&self) {
        self.asleep.0.store(0, Relaxed);
    }
}
