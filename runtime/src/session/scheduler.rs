//! Which of the requests at the heads of the queues and logs start in a round, and in what order.

use std::time::Duration;

use format::Ino;

/// How long after a blocking command its caller's next one is expected. A queued write that began
/// in that gap would be in its way.
const ANTICIPATION: Duration = Duration::from_micros(4);
/// While commands block, full logs get one write for every so many of those.
const FULL_SHARE: usize = 8;

/// A scheduling policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    /// Blocking commands first, the oldest foremost. Queued writes go when nothing blocks, when
    /// their log is full, or when they have been at its head for `starvation`.
    Urgency {
        /// The longest that a log is passed over.
        starvation: Duration,
    },
    /// Each file in turn, and within a file each of its queues and logs in turn.
    RoundRobin,
}

impl Policy {
    /// The default starvation bound.
    pub const STARVATION: Duration = Duration::from_micros(100);
}

impl Default for Policy {
    fn default() -> Policy {
        Policy::Urgency { starvation: Policy::STARVATION }
    }
}

/// What is at the head of a lane.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// Calls by path have none, and share one turn.
    pub file: Option<Ino>,
    pub class: Class,
    /// A command's clamped timestamp, or when a write came to the head of its log.
    pub since: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// Its caller waits for it.
    Blocking,
    /// A write whose caller has gone on.
    Queued,
    /// A queued write whose client waits for room in the log.
    Full,
}

/// A lane's bid for a round.
#[derive(Clone, Copy, Debug)]
pub struct Bid {
    pub lane: usize,
    /// The number of the last round that started one of the lane's requests.
    pub served: u64,
    pub request: Request,
}

/// The part of a client's timestamp that can be believed. Its command was not there in the
/// `previous` round and is there `now`, so no lie puts it ahead of one that was waiting.
pub fn clamp(stamp: Duration, previous: Duration, now: Duration) -> Duration {
    stamp.max(previous).min(now)
}

pub struct Scheduler {
    policy: Policy,
    /// Whether the last round had a blocking command.
    blocked: bool,
    expect_until: Duration,
    /// Blocking commands since a full log was last served.
    passed: usize,
}

impl Scheduler {
    pub fn new(policy: Policy) -> Scheduler {
        Scheduler { policy, blocked: false, expect_until: Duration::ZERO, passed: 0 }
    }

    /// Leaves in `bids` those to start, in order.
    pub fn plan(&mut self, bids: &mut Vec<Bid>, now: Duration) {
        match self.policy {
            Policy::Urgency { starvation } => self.by_urgency(bids, now, starvation),
            Policy::RoundRobin => {
                bids.sort_unstable_by_key(|bid| (bid.request.file, bid.served, bid.lane));
                bids.dedup_by_key(|bid| bid.request.file);
            }
        }
    }

    fn by_urgency(&mut self, bids: &mut Vec<Bid>, now: Duration, starvation: Duration) {
        let blocks = |bid: &Bid| bid.request.class == Class::Blocking;
        bids.sort_unstable_by_key(|bid| (!blocks(bid), bid.request.since, bid.served));
        let blocking = bids.partition_point(blocks);
        if std::mem::replace(&mut self.blocked, blocking > 0) {
            self.expect_until = now + ANTICIPATION;
        }
        if blocking == 0 && now >= self.expect_until {
            return;
        }
        self.passed = self.passed.min(FULL_SHARE - 1) + blocking;
        bids.retain(|bid| {
            let Request { class, since, .. } = bid.request;
            let earned = class == Class::Full && self.passed >= FULL_SHARE;
            self.passed -= if earned { FULL_SHARE } else { 0 };
            blocks(bid) || earned || now.saturating_sub(since) >= starvation
        });
    }
}

#[cfg(test)]
mod tests {
    use super::Class::*;
    use super::*;

    fn micros(count: u64) -> Duration {
        Duration::from_micros(count)
    }

    /// Plans one round of lanes given as file, class and time, and notes who was served.
    fn round(
        scheduler: &mut Scheduler,
        served: &mut [u64],
        now: u64,
        lanes: &[(u64, Class, u64)],
    ) -> Vec<usize> {
        let bid = |(lane, &(file, class, since))| {
            let request = Request { file: Some(Ino(file)), class, since: micros(since) };
            Bid { lane, served: served[lane], request }
        };
        let mut bids = lanes.iter().enumerate().map(bid).collect();
        scheduler.plan(&mut bids, micros(now));
        bids.iter().for_each(|bid| served[bid.lane] = now);
        bids.iter().map(|bid| bid.lane).collect()
    }

    #[test]
    fn round_robin_is_fair_to_files_and_then_to_their_lanes() {
        let (mut scheduler, served) = (Scheduler::new(Policy::RoundRobin), &mut [0; 4]);
        let lanes = [(7, Blocking, 0), (7, Queued, 0), (7, Blocking, 0), (9, Queued, 0)];
        let rounds = [1, 2, 3, 4].map(|now| round(&mut scheduler, served, now, &lanes));
        assert_eq!(rounds, [[0, 3], [1, 3], [2, 3], [0, 3]]);
    }

    #[test]
    fn blocking_commands_go_first_and_the_oldest_foremost() {
        let (mut scheduler, served) = (Scheduler::new(Policy::default()), &mut [0; 4]);
        let lanes = [(1, Queued, 1), (2, Blocking, 9), (2, Blocking, 5), (3, Blocking, 7)];
        assert_eq!(round(&mut scheduler, served, 10, &lanes), [2, 3, 1]);
    }

    #[test]
    fn queued_writes_go_once_no_command_is_expected() {
        let (mut scheduler, served) = (Scheduler::new(Policy::default()), &mut [0; 2]);
        let writes = [(1, Queued, 2), (2, Queued, 1)];
        assert_eq!(round(&mut scheduler, served, 5, &writes), [1, 0]);
        assert_eq!(round(&mut scheduler, served, 6, &[(3, Blocking, 6)]), [0]);
        assert!(round(&mut scheduler, served, 20, &writes).is_empty());
        assert_eq!(round(&mut scheduler, served, 24, &writes), [1, 0]);
    }

    #[test]
    fn no_write_is_passed_over_beyond_the_bound() {
        let policy = Policy::Urgency { starvation: micros(50) };
        let (mut scheduler, served) = (Scheduler::new(policy), &mut [0; 2]);
        for now in 10..=60 {
            let started =
                round(&mut scheduler, served, now, &[(1, Queued, 10), (2, Blocking, now)]);
            assert_eq!(started, if now < 60 { vec![1] } else { vec![1, 0] });
        }
    }

    #[test]
    fn full_logs_take_turns_at_their_share() {
        let (mut scheduler, served) = (Scheduler::new(Policy::default()), &mut [0; 3]);
        let mut writes = Vec::new();
        for now in 1..=32 {
            let lanes = [(1, Full, served[0]), (2, Full, served[1]), (3, Blocking, now)];
            writes
                .extend(round(&mut scheduler, served, now, &lanes).get(1).map(|&lane| (now, lane)));
        }
        assert_eq!(writes, [(8, 0), (16, 1), (24, 0), (32, 1)]);
    }

    #[test]
    fn a_false_timestamp_does_not_pass_a_command_that_was_waiting() {
        let waiting = clamp(micros(95), micros(90), micros(100));
        assert_eq!(waiting, micros(95));
        assert!(clamp(Duration::ZERO, micros(100), micros(110)) > waiting);
        assert_eq!(clamp(Duration::MAX, micros(100), micros(110)), micros(110));
    }
}
