//! Timing the repeats of a request that the drive has put off, because a read failed.

use std::io;
use std::time::Duration;

use bdev::{DEADLINE, GRACE};
use protocol::command::{OnDamage, Refusal};

/// The shortest and the longest pause between two tries.
const PAUSE: [Duration; 2] = [Duration::from_millis(2), Duration::from_secs(1)];

fn refusal(error: &io::Error) -> Option<&Refusal> {
    error.get_ref()?.downcast_ref()
}

/// Whether the request that gave `error` was put off, and may be made again.
pub fn is_unread(error: &io::Error) -> bool {
    matches!(refusal(error), Some(Refusal::Unread { .. }))
}

/// Whether that was because the device fails reads wherever they are made.
pub fn is_outage(error: &io::Error) -> bool {
    matches!(refusal(error), Some(Refusal::Unread { outage: true, .. }))
}

/// Whether an earlier run of the drive may have carried the request out all the same.
pub fn may_be_done(error: &io::Error) -> bool {
    matches!(refusal(error), Some(Refusal::Unread { may_be_done: true, .. }))
}

/// For how long a piece of work has been put off.
#[derive(Default)]
pub struct Postponement {
    /// When the first of the tries that have failed in a row ended.
    since: Option<Duration>,
    /// From then until the last of them ended.
    lasted: Duration,
    /// Every try that has ever failed.
    failures: u64,
}

impl Postponement {
    /// Notes a try that has failed, and gives the pause before the next.
    pub fn extend(&mut self, now: Duration, what: &str, cause: &dyn std::fmt::Display) -> Duration {
        if self.since.is_none() {
            tracing::warn!(
                event = "postponed",
                "{what} is put off, and will be tried again: {cause}"
            );
        }
        self.lasted = now - *self.since.get_or_insert(now);
        self.failures += 1;
        (self.lasted / 16).clamp(PAUSE[0], PAUSE[1])
    }

    /// The work is done, or nobody wants it any more.
    pub fn end(&mut self) {
        self.since = None;
        self.lasted = Duration::ZERO;
    }

    pub fn failures(&self) -> u64 {
        self.failures
    }

    /// What the next try is to do, if somebody is waiting for it.
    pub fn on_damage(&self) -> OnDamage {
        if self.lasted >= GRACE { OnDamage::GiveUp } else { OnDamage::Postpone }
    }

    /// Whether those who cannot wait for ever should stop waiting.
    pub fn is_overdue(&self) -> bool {
        self.lasted >= DEADLINE
    }
}
