//! When to ask for a lease. It is counted in uses of the file, so it needs no clock.

/// The uses to let pass after a lease that was worth having.
const SHORTEST: u32 = 4;
const LONGEST: u32 = 1024;
/// A lease that has saved this many round trips was worth its own, and its revocation.
pub(super) const WORTHWHILE: u32 = 64;
/// The reads in a row after which a file counts as no longer being written.
const QUIET: u32 = 16;

pub(super) struct Backoff {
    /// Uses to let pass before asking.
    wait: u32,
    penalty: u32,
    reads_since_write: u32,
}

impl Default for Backoff {
    /// A file that is used once is better off without a lease.
    fn default() -> Backoff {
        Backoff { wait: 1, penalty: SHORTEST, reads_since_write: QUIET }
    }
}

impl Backoff {
    /// Notes a use without a lease, and says whether to ask for one. While a file is being written
    /// only a write asks, since the next write would end the shared lease that a read gets.
    pub fn wants(&mut self, writing: bool) -> bool {
        self.reads_since_write = if writing { 0 } else { QUIET.min(self.reads_since_write + 1) };
        let due = self.wait == 0;
        self.wait -= u32::from(!due);
        due && (writing || self.reads_since_write == QUIET)
    }

    /// Notes that a lease has ended after saving so many round trips, or was refused.
    pub fn lost(&mut self, saved: u32) {
        self.penalty = if saved >= WORTHWHILE { SHORTEST } else { LONGEST.min(2 * self.penalty) };
        self.wait = self.penalty;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn passes(backoff: &mut Backoff, writing: bool) -> usize {
        (0..).take_while(|_| !backoff.wants(writing)).count()
    }

    #[test]
    fn the_wait_doubles_until_a_lease_is_worth_having() {
        let mut backoff = Backoff::default();
        assert_eq!(passes(&mut backoff, false), 1);
        let waits = [0, 3, 0, 0, 0, 0, 0, 0, 0, WORTHWHILE].map(|saved| {
            backoff.lost(saved);
            passes(&mut backoff, true)
        });
        assert_eq!(waits, [8, 16, 32, 64, 128, 256, 512, 1024, 1024, 4]);
    }

    #[test]
    fn reads_among_writes_leave_the_asking_to_those() {
        let mut backoff = Backoff::default();
        assert_eq!([true, false, true].map(|writing| backoff.wants(writing)), [false, false, true]);
        assert_eq!(passes(&mut backoff, false), QUIET as usize - 1);
    }
}
