//! The epoch that a node is in, and what it has heard from the others in that epoch.

use std::time::Duration;

use format::cluster::{Member, Record, Run};
use protocol::cluster::Flushed;
use rustc_hash::FxHashMap;

use super::detector::{self, Health};

/// A node that has not followed into an epoch by then cannot reach etcd, and counts as silent.
const FOLLOWING: Duration = Duration::from_secs(2);

pub struct View {
    run: Run,
    record: Record,
    began: Duration,
    /// When a link within the chain first and last went down. Only a new epoch makes up for the
    /// frames that were lost with it.
    broken: Option<(Duration, Duration)>,
    /// The rest of the chain.
    peers: FxHashMap<Run, Peer>,
}

#[derive(Default)]
struct Peer {
    /// When it last answered a heartbeat.
    heard: Duration,
    has_left: bool,
    /// It has sent a frame in this epoch.
    has_entered: bool,
    flushed: Option<Flushed>,
    ready: bool,
}

impl View {
    /// The view of `run` in the epoch of `record`. Also gives the nodes that it leaves out.
    pub fn new(run: Run, record: Record, last: Option<View>, now: Duration) -> (View, Vec<Run>) {
        assert!(last.as_ref().is_none_or(|it| it.record.epoch < record.epoch), "epochs only grow");
        let mut before = last.map(|view| view.peers).unwrap_or_default();
        let carry_over = |run: Run| match before.remove(&run) {
            Some(Peer { heard, has_left, .. }) => {
                (run, Peer { heard, has_left, ..Peer::default() })
            }
            None => (run, Peer { heard: now, ..Peer::default() }),
        };
        let others = record.chain.iter().map(|member| member.run).filter(|&other| other != run);
        let peers = others.map(carry_over).collect();
        (View { run, record, began: now, broken: None, peers }, before.into_keys().collect())
    }

    pub fn record(&self) -> &Record {
        &self.record
    }

    /// The chain, from its head on.
    pub fn members(&self) -> Vec<Run> {
        self.record.chain.iter().map(|member| member.run).collect()
    }

    pub fn others(&self) -> impl Iterator<Item = Run> {
        self.record.chain.iter().map(|member| member.run).filter(|&run| run != self.run)
    }

    /// The others that have not said that they are leaving.
    pub fn remaining(&self) -> impl Iterator<Item = Run> {
        self.peers.iter().filter(|(_, peer)| !peer.has_left).map(|(&run, _)| run)
    }

    pub fn age(&self, now: Duration) -> Duration {
        now.saturating_sub(self.began)
    }

    pub fn broken_since(&self) -> Option<Duration> {
        self.broken.map(|(first, _)| first)
    }

    /// Whether every other node has entered the epoch and is within reach.
    pub fn all_entered(&self, is_up: impl Fn(Run) -> bool) -> bool {
        self.peers.iter().all(|(&run, peer)| peer.has_entered && is_up(run))
    }

    /// What the others bring into the epoch, once all have said.
    pub fn all_flushed(&self) -> Option<Vec<&Flushed>> {
        self.peers.values().map(|peer| peer.flushed.as_ref()).collect()
    }

    pub fn all_ready(&self) -> bool {
        self.peers.values().all(|peer| peer.ready)
    }

    /// Says whether a frame is from a node of this view, in its epoch.
    pub fn hear(&mut self, from: Run, epoch: u64) -> bool {
        epoch == self.record.epoch
            && (from == self.run || self.update(from, |peer| peer.has_entered = true))
    }

    pub fn pong(&mut self, from: Run, is_current: bool, now: Duration) {
        if is_current || self.age(now) < FOLLOWING {
            self.update(from, |peer| peer.heard = now);
        }
    }

    /// Counts no silence from before `until`.
    pub fn excuse_silence(&mut self, until: Duration) {
        self.peers.values_mut().for_each(|peer| peer.heard = peer.heard.max(until));
    }

    pub fn leaving(&mut self, from: Run) {
        self.update(from, |peer| peer.has_left = true);
    }

    /// Ignores a node that is in another epoch of the same number, as after a restore of etcd.
    pub fn flushed(&mut self, from: Run, flushed: Flushed) {
        if flushed.epoch == self.record.identify() {
            self.update(from, |peer| peer.flushed = Some(flushed));
        }
    }

    pub fn ready(&mut self, from: Run) {
        self.update(from, |peer| peer.ready = true);
    }

    pub fn link_down(&mut self, peer: Run, now: Duration) {
        if self.peers.contains_key(&peer) {
            self.broken = Some((self.broken_since().unwrap_or(now), now));
        }
    }

    /// The next epoch's record, if the failure detector says that this node should propose one.
    pub fn without_failed(&self, is_whole: bool, now: Duration) -> Option<Record> {
        let health = |member: &Member| match self.peers.get(&member.run) {
            Some(peer) => Health {
                silence: now.saturating_sub(peer.heard),
                has_left: peer.has_left,
                is_joining: self.record.is_joining(member.run) && !peer.ready,
            },
            None => Health { is_joining: !is_whole, ..Health::default() },
        };
        let chain: Vec<Health> = self.record.chain.iter().map(health).collect();
        let place = self.record.place_of(self.run).expect("a node is in its own view");
        let broken = self.broken.map(|(_, last)| now.saturating_sub(last));
        let stays = detector::survivors(&chain, place, self.age(now), broken)?;
        let survivors = self.record.chain.iter().zip(stays).filter(|(_, stays)| *stays);
        Some(self.record.followed_by(survivors.map(|(it, _)| it.clone()).collect(), false))
    }

    /// Says whether there is such a peer.
    fn update(&mut self, run: Run, change: impl FnOnce(&mut Peer)) -> bool {
        self.peers.get_mut(&run).map(change).is_some()
    }
}
