//! Fencing: keeping a node from serving once the chain may have gone on without it.
//!
//! An answer to a heartbeat promises not to go on without the asker for a while, and a node serves
//! only while it holds such a promise from every other. The next epoch has one of those others in it,
//! and becomes active only when that one's promise has run out. So etcd is needed to change the
//! chain, not to use it.

use std::time::Duration;

use format::cluster::Run;
use protocol::cluster::PATIENCE;
use runtime::Errno;
use runtime::replica::Standing;
use rustc_hash::FxHashMap;

/// How long a promise binds its giver.
pub const PROMISE: Duration = Duration::from_millis(2000);
/// How long its taker relies on it, from when it asked.
const RELIED_ON: Duration = Duration::from_millis(1900);
// The taker stops first even if the giver's clock runs 5% faster.
const _: () = assert!(RELIED_ON.as_millis() * 105 <= PROMISE.as_millis() * 100);

/// A reading of the node's two clocks.
#[derive(Clone, Copy)]
pub struct Time {
    /// The reactor's clock, on which timeouts run.
    pub now: Duration,
    /// The clock of promises, which also runs while the machine is suspended.
    pub uptime: Duration,
}

/// Each method that changes the standing gives the new one, for the runtime.
pub struct Fence {
    standing: Standing,
    /// Until what uptime this node has promised not to go on without each other.
    given: FxHashMap<Run, Duration>,
    /// Until what uptime it relies on each other node of its view.
    held: FxHashMap<Run, Duration>,
    no_reads_since: Option<Duration>,
    no_writes_since: Option<Duration>,
}

impl Fence {
    pub fn new(now: Duration) -> Fence {
        Fence {
            standing: Standing::default(),
            given: FxHashMap::default(),
            held: FxHashMap::default(),
            no_reads_since: Some(now),
            no_writes_since: Some(now),
        }
    }

    pub fn standing(&self) -> Standing {
        self.standing
    }

    pub fn serves(&self, uptime: Duration) -> bool {
        self.standing.active && uptime < self.standing.horizon
    }

    pub fn promise(&mut self, to: Run, uptime: Duration) {
        self.given.insert(to, uptime + PROMISE);
    }

    pub fn release(&mut self, from: Run) {
        self.given.remove(&from);
    }

    pub fn expire_promises(&mut self, uptime: Duration) {
        self.given.retain(|_, until| *until > uptime);
    }

    pub fn is_bound_only_to(&self, members: &[Run]) -> bool {
        self.given.keys().all(|run| members.contains(run))
    }

    /// Takes a promise for which this node asked at the uptime `asked`.
    pub fn rely_on(&mut self, peer: Run, asked: Duration) {
        self.held.entry(peer).and_modify(|until| *until = (asked + RELIED_ON).max(*until));
    }

    pub fn holds_promise_of(&self, peer: Run, uptime: Duration) -> bool {
        self.held.get(&peer).is_some_and(|&until| until > uptime)
    }

    pub fn begin_epoch(&mut self, others: impl Iterator<Item = Run>, time: Time) -> Standing {
        self.held = others.map(|peer| (peer, Duration::ZERO)).collect();
        self.deactivate(time)
    }

    pub fn activate(&mut self, writable: bool, time: Time) -> Standing {
        self.standing = Standing { active: true, writable, ..self.standing };
        self.renew(time)
    }

    pub fn deactivate(&mut self, time: Time) -> Standing {
        self.standing.active = false;
        self.renew(time)
    }

    pub fn stop(&mut self) -> Standing {
        self.standing = Standing::default();
        self.standing
    }

    /// Moves the horizon on to the end of the earliest promise. A node that is alone has no horizon.
    pub fn renew(&mut self, time: Time) -> Standing {
        let was_alone = self.standing.horizon == Duration::MAX;
        let before = if was_alone { time.uptime } else { self.standing.horizon };
        let earliest = self.held.values().min();
        self.standing.horizon = earliest.map_or(Duration::MAX, |&until| until.max(before));
        self.note_outages(time);
        self.standing
    }

    pub fn note_outages(&mut self, time: Time) {
        let reads = self.serves(time.uptime);
        let writes = reads && self.standing.writable;
        self.no_reads_since = (!reads).then(|| self.no_reads_since.unwrap_or(time.now));
        self.no_writes_since = (!writes).then(|| self.no_writes_since.unwrap_or(time.now));
    }

    /// When the present outage becomes too long for a client, and the error that it then gets.
    pub fn deadline(&self, writes: bool) -> Option<(Duration, Errno)> {
        match (self.no_reads_since, self.no_writes_since) {
            (Some(since), _) => Some((since + PATIENCE, Errno::IO)),
            (None, Some(since)) if writes => Some((since + PATIENCE, Errno::ROFS)),
            _ => None,
        }
    }
}
