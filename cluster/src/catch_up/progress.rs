//! When a node that is catching up asks to be admitted, and what it does when an attempt fails.

use std::time::Duration;

use format::Ino;
use runtime::Errno;

/// The others stand still for the last round, so the one before must have been this small and quick.
const SHORT_INODES: usize = 64;
const SHORT_TIME: Duration = Duration::from_millis(300);
/// After this many rounds the node is not gaining on the writers, and settles for a longer round.
const MANY_ROUNDS: usize = 64;
const BEARABLE_TIME: Duration = Duration::from_secs(2);
/// A node gives up when its own device has ended this many attempts in a row.
const OWN_FAILURES: u32 = 3;

/// Why an attempt has failed, and at which inode. `EIO` is of this node's device, and `EREMOTEIO` of
/// the donor's.
#[derive(Clone, Copy)]
pub struct Failure {
    pub errno: Errno,
    pub ino: Option<Ino>,
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Failure {
        Failure { errno, ino: None }
    }
}

/// What follows a failure, with the words for the operator.
#[derive(Debug, PartialEq, Eq)]
pub enum Retry {
    Soon(String),
    /// The donor is damaged. That seldom passes, and each attempt reads much of both devices.
    Later(String),
    Never(String),
}

#[derive(Default)]
pub struct Progress {
    /// The rounds of this attempt.
    rounds: usize,
    own_failures: u32,
}

impl Progress {
    /// Counts a round, and says whether the node is close enough to ask for admission.
    pub fn finish_round(&mut self, inodes: usize, took: Duration) -> bool {
        self.rounds += 1;
        (inodes <= SHORT_INODES && took < SHORT_TIME)
            || (self.rounds > MANY_ROUNDS && took < BEARABLE_TIME)
    }

    pub fn fail(&mut self, Failure { errno, ino }: Failure, donor: &str) -> Retry {
        let what = ino.map_or("the list of inodes".into(), |ino| format!("inode {ino}"));
        self.rounds = 0;
        self.own_failures = if errno == Errno::IO { self.own_failures + 1 } else { 0 };
        match errno {
            Errno::NOSPC => Retry::Never(
                "the device is too small for the cluster's files; give it a larger one".into(),
            ),
            Errno::IO if self.own_failures >= OWN_FAILURES => Retry::Never(format!(
                "this node's device is damaged at {what}, so it cannot catch up; replace it, or wipe it with `csdfs mkfs --force`"
            )),
            Errno::REMOTEIO => Retry::Later(format!(
                "catching up failed, and starts again with the next member: {what} is damaged on {donor}; `csdfs scrub` there names the file, which must be rewritten or removed if no member has it whole"
            )),
            _ => Retry::Soon(format!("catching up from {donor} failed, and starts again: {errno}")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_that_does_not_gain_settles_for_a_longer_round() {
        let mut progress = Progress::default();
        let first_close = (0..99).find(|_| progress.finish_round(500, Duration::from_secs(1)));
        assert_eq!(first_close, Some(MANY_ROUNDS));
    }

    #[test]
    fn a_node_gives_up_only_when_its_own_device_fails_thrice_in_a_row() {
        let mut progress = Progress::default();
        let errors = [Errno::IO, Errno::IO, Errno::REMOTEIO, Errno::IO, Errno::IO, Errno::IO];
        let is_final =
            |errno| matches!(progress.fail(Failure { errno, ino: None }, "a"), Retry::Never(_));
        assert_eq!(errors.into_iter().position(is_final), Some(5));
    }
}
