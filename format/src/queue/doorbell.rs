//! How a client gets the runtime's attention for a queue that is not being polled.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::word::Alone;
use super::{QUEUES, Violation, Word};

/// One for each client.
#[derive(Default, zerocopy::FromBytes)]
#[repr(C)]
pub struct Doorbell<W> {
    /// A bit for each parked queue that has a command. The client sets; the runtime clears.
    summons: Alone<W>,
    /// Non-zero while the runtime is not polling `summons`.
    asleep: Alone<W>,
}

impl<W: Word> Doorbell<W> {
    /// Client: calls the runtime to `queue`, and says whether it is asleep.
    pub(super) fn summon(&self, queue: usize) -> bool {
        self.summons.0.fetch_or(1 << queue, Release);
        W::fence();
        self.asleep.0.load(Relaxed) != 0
    }

    /// Runtime: the queues that it has been called to since it last asked.
    pub fn answer(&self) -> Result<impl Iterator<Item = usize> + use<W>, Violation> {
        // Loading first leaves the line of an idle client shared.
        let summons = &self.summons.0;
        let mut bits = if summons.load(Relaxed) == 0 { 0 } else { summons.swap(0, Acquire) };
        if bits >> QUEUES != 0 {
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
