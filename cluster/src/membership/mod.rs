//! Who is in the chain, and whether this node may serve.
//!
//! Each change of the chain is a new epoch, which one node proposes to etcd and all follow. A node's
//! `view` is the epoch that it is in. Heartbeats feed the failure `detector`, which says when to
//! propose, and the `fence`, which says until when the node may serve. `history` keeps the node from
//! following an etcd that has gone back, and `join` gets it into a chain in the first place.
//!
//! A node's epochs only grow, and it has at most one proposal under way. An epoch becomes active only
//! when this node is whole, every other is ready, and no promise binds it to a node that was left out.

mod detector;
mod fence;
pub mod history;
pub mod join;
#[cfg(test)]
mod tests;
mod view;

use std::collections::VecDeque;
use std::time::Duration;

use format::cluster::{MAX_EPOCH, Member, Mismatch, Record, Run};
use protocol::cluster::status::Stage;
use protocol::cluster::{Flushed, Message};
use runtime::Errno;
use runtime::replica::Standing;
use tracing::{info, warn};

pub use fence::Time;
use fence::{Fence, PROMISE};
use history::{NO_EPOCHS, RECOVERY};
pub use view::View;

/// A node that has itself stood still for this long cannot blame the others for their silence.
const STALL: Duration = Duration::from_millis(800);

/// Why a node is in its cluster no longer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum End {
    /// Its file system is stopping.
    Left,
    /// The others have gone on without it. What its clients hold is void, and it can come back only
    /// as a new process.
    Expelled,
    /// It cannot be in it, for this reason.
    Failed(String),
}

/// What etcd holds under the cluster's key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stored {
    /// The value as etcd gave it, if there is such a key.
    pub value: Option<String>,
    /// The record, or what is wrong with the value.
    pub record: Option<Result<Record, String>>,
}

/// A compare-and-swap of the cluster's key.
#[derive(Debug, PartialEq, Eq)]
pub struct Proposal {
    /// The value that the key must still have, as in [`Stored`].
    pub replaces: Option<String>,
    pub record: Record,
}

/// What the driver has to do after an event.
#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    /// Read the record from etcd without delay.
    ReadRecord,
    Propose(Box<Proposal>),
    /// Tell the runtime what it may serve.
    SetStanding(Standing),
    /// The node has ended: tell the others, and close every link.
    Disconnect,
}

/// An epoch that the node has just entered, and that is not yet active.
pub struct NewView {
    pub epoch: u64,
    /// The chain, from its head on.
    pub members: Vec<Run>,
    /// The nodes of the previous view that this one leaves out.
    pub removed: Vec<Run>,
}

pub struct Membership {
    run: Run,
    name: String,
    min_copies: usize,
    /// The latest answer of etcd's that the node has accepted.
    stored: Option<Stored>,
    etcd_error: Option<String>,
    /// etcd has yet to answer a proposal.
    proposing: bool,
    view: Option<View>,
    fence: Fence,
    /// When the latest heartbeat tick began.
    last_tick: Option<Duration>,
    /// The node's device holds all that has ever been acknowledged.
    is_whole: bool,
    has_served: bool,
    /// What the node is waiting for, until it has served.
    waiting_for: Option<String>,
    end: Option<End>,
    actions: VecDeque<Action>,
}

/// What the driver may ask.
impl Membership {
    pub fn record(&self) -> Option<&Record> {
        self.stored.as_ref()?.record.as_ref()?.as_ref().ok()
    }

    /// The last view that the node entered. It stays when the node ends.
    pub fn view(&self) -> Option<&View> {
        self.view.as_ref()
    }

    /// The epoch that the node is in, or 0 before it has joined and after it has ended.
    pub fn epoch(&self) -> u64 {
        self.view().filter(|_| self.end.is_none()).map_or(0, |view| view.record().epoch)
    }

    pub fn end(&self) -> Option<&End> {
        self.end.as_ref()
    }

    pub fn etcd_error(&self) -> Option<&str> {
        self.etcd_error.as_deref()
    }

    pub fn is_whole(&self) -> bool {
        self.is_whole
    }

    /// When a client that waits for reads, or for `writes` too, is to give up, and with what error.
    pub fn deadline(&self, writes: bool) -> Option<(Duration, Errno)> {
        self.fence.deadline(writes)
    }

    /// The record in which the chain has gone on without this node, if etcd has shown one.
    pub fn exclusion(&self) -> Option<&Record> {
        self.record().filter(|record| self.view.is_some() && record.place_of(self.run).is_none())
    }

    /// Whether some other node is still there to propose such a record, and etcd to show it.
    pub fn expects_exclusion(&self) -> bool {
        self.etcd_error.is_none() && self.view().is_some_and(|it| it.remaining().next().is_some())
    }

    /// What the node is doing, and why it does no more.
    pub fn stage(&self, uptime: Duration) -> (Stage, Option<String>) {
        let standing = self.fence.standing();
        if !self.has_served {
            (Stage::Joining, self.waiting_for.clone())
        } else if !standing.active {
            (Stage::Fenced, Some("the chain is changing".into()))
        } else if !self.fence.serves(uptime) {
            (Stage::Fenced, Some("some node of the chain does not answer".into()))
        } else if !standing.writable {
            (Stage::ReadOnly, Some("the chain is shorter than --min-copies".into()))
        } else {
            (Stage::Serving, self.record().and_then(history::disputed))
        }
    }
}

/// The node's own course, from its start to its end.
impl Membership {
    pub fn new(run: Run, name: String, min_copies: usize, now: Duration) -> Membership {
        Membership {
            run,
            name,
            min_copies,
            stored: None,
            etcd_error: None,
            proposing: false,
            view: None,
            fence: Fence::new(now),
            last_tick: None,
            is_whole: false,
            has_served: false,
            waiting_for: None,
            end: None,
            actions: VecDeque::new(),
        }
    }

    /// The driver takes every action after each event, and carries them out in this order.
    pub fn next_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// Says what a node that has yet to serve is waiting for, in the log and in its status.
    pub fn report_wait(&mut self, what: String) {
        if self.waiting_for.as_ref() != Some(&what) {
            info!(event = "joining", "{what}");
            self.waiting_for = Some(what);
        }
    }

    /// Reports in the same way that damage keeps the node from joining.
    pub fn report_damage(&mut self, what: String) {
        tracing::error!(event = "damaged", "{what}");
        self.waiting_for = Some(what);
    }

    pub fn become_whole(&mut self) {
        self.is_whole = true;
    }

    /// Whether every promise to a node that the view leaves out has run out.
    pub fn has_outwaited_removed(&mut self, uptime: Duration) -> bool {
        self.fence.expire_promises(uptime);
        self.view().is_some_and(|view| self.fence.is_bound_only_to(&view.members()))
    }

    /// Starts to serve in the view. Says whether that is the first in which the node serves.
    pub fn activate(&mut self, time: Time) -> bool {
        let view = self.view().filter(|_| self.end.is_none()).expect("the node is in an epoch");
        let members = view.members();
        assert!(self.is_whole && view.all_ready(), "some node may lack an acknowledged write");
        assert!(self.fence.is_bound_only_to(&members), "a node that was left out may still serve");
        let standing = self.fence.activate(members.len() >= self.min_copies, time);
        self.actions.push_back(Action::SetStanding(standing));
        !std::mem::replace(&mut self.has_served, true)
    }

    /// Stops serving and speaking, for good.
    pub fn finish(&mut self, end: End) {
        if self.end.is_none() {
            self.end = Some(end);
            self.actions.extend([Action::SetStanding(self.fence.stop()), Action::Disconnect]);
        }
    }
}

/// Events from other nodes, and the heartbeat's ticks.
impl Membership {
    /// Takes note of a frame, and says whether it is current: from a node of this view, in its epoch.
    pub fn hear(&mut self, from: Run, epoch: u64) -> bool {
        if epoch > self.record().map_or(0, |record| record.epoch) {
            self.actions.push_back(Action::ReadRecord);
        }
        self.view.as_mut().is_some_and(|view| view.hear(from, epoch))
    }

    /// Gives the answer to a heartbeat, which is a promise if the heartbeat is current.
    pub fn ping(&mut self, from: Run, clock: u64, is_current: bool, uptime: Duration) -> Message {
        if is_current {
            self.fence.promise(from, uptime);
        }
        Message::Pong { clock, promise: is_current }
    }

    /// Takes in the answer to a heartbeat that this node sent at the uptime `clock`.
    pub fn pong(&mut self, from: Run, clock: u64, is_current: bool, promise: bool, time: Time) {
        let Some(view) = &mut self.view else { return };
        view.pong(from, is_current, time.now);
        if promise && is_current {
            self.fence.rely_on(from, Duration::from_nanos(clock).min(time.uptime));
        }
        self.actions.push_back(Action::SetStanding(self.fence.renew(time)));
    }

    /// Another node has stopped serving, so no promise to it needs to be kept.
    pub fn leaving(&mut self, from: Run, now: Duration) {
        self.fence.release(from);
        self.view.iter_mut().for_each(|view| view.leaving(from));
        self.detect_failures(now);
    }

    pub fn flushed(&mut self, from: Run, flushed: Flushed) {
        if let Some(view) = &mut self.view {
            view.flushed(from, flushed);
        }
    }

    pub fn ready(&mut self, from: Run) {
        self.view.iter_mut().for_each(|view| view.ready(from));
    }

    pub fn link_down(&mut self, peer: Run, now: Duration) {
        self.view.iter_mut().for_each(|view| view.link_down(peer, now));
    }

    pub fn begin_tick(&mut self, now: Duration) {
        if self.last_tick.replace(now).is_some_and(|last| now > last + STALL) {
            self.view.iter_mut().for_each(|view| view.excuse_silence(now));
            self.actions.push_back(Action::ReadRecord);
        }
    }

    /// Acts on the timeouts that had run out when the tick began. The node may have been paused
    /// since, which only the next tick would notice.
    pub fn end_tick(&mut self, time: Time) {
        let began = self.last_tick.expect("the tick has begun");
        self.detect_failures(began);
        if let Some(view) = &self.view {
            if !self.is_whole && view.age(began) > detector::JOINING + PROMISE {
                self.finish(End::Expelled);
            } else if view.broken_since().is_some_and(|since| began > since + PROMISE) {
                // Requests may be waiting for what the link lost. An outage makes them time out.
                self.actions.push_back(Action::SetStanding(self.fence.deactivate(time)));
            }
        }
        self.fence.note_outages(time);
    }

    fn detect_failures(&mut self, now: Duration) {
        let view = self.view().filter(|_| self.etcd_error.is_none());
        if let Some(next) = view.and_then(|view| view.without_failed(self.is_whole, now)) {
            self.propose_next(next);
        }
    }
}

/// Proposals to etcd, and its answers.
impl Membership {
    /// What etcd holds, if it is answering and no proposal is under way.
    pub fn settled(&mut self) -> Option<Stored> {
        if let Some(error) = &self.etcd_error {
            self.report_wait(format!("waiting for etcd: {error}"));
            return None;
        }
        self.stored.clone().filter(|_| !self.proposing)
    }

    /// Proposes to replace `stored`, unless a proposal is under way.
    pub fn propose(&mut self, stored: &Stored, record: Record) {
        if record.epoch > MAX_EPOCH {
            self.finish(End::Failed(NO_EPOCHS.into()));
        } else if !std::mem::replace(&mut self.proposing, true) {
            let proposal = Proposal { replaces: stored.value.clone(), record };
            self.actions.push_back(Action::Propose(proposal.into()));
        }
    }

    /// Proposes the epoch that follows the node's own, if that is what etcd last held.
    fn propose_next(&mut self, record: Record) {
        assert!(record.place_of(self.run).is_some(), "a node never votes itself out");
        let is_next = self.record().is_some_and(|last| last.epoch + 1 == record.epoch);
        if let Some(stored) = self.stored.clone().filter(|_| is_next) {
            self.propose(&stored, record);
        }
    }

    /// Proposes to add a node that has nearly caught up, if this one serves in `epoch`.
    pub fn admit(&mut self, epoch: u64, member: Member, uptime: Duration) {
        let Some(record) = self.view().map(View::record) else { return };
        let next = record.followed_by([&record.chain[..], &[member]].concat(), true);
        if next.is_valid() && record.epoch == epoch && self.fence.serves(uptime) {
            self.propose_next(next);
        }
    }

    /// Proposes to mark the record as disputed, unless some node has done so.
    pub fn dispute(&mut self, stored: &Stored) {
        if let Some(Ok(record @ Record { disputed_by: None, .. })) = &stored.record {
            self.propose(stored, Record { disputed_by: Some(self.name.clone()), ..record.clone() });
        }
    }

    /// Takes in an answer of etcd's, which may be to a proposal.
    pub fn learn(
        &mut self,
        answer: Result<Stored, String>,
        proposed: bool,
        time: Time,
    ) -> Option<NewView> {
        if self.end.is_some() {
            self.learn_after_end(answer.ok()?);
            return None;
        }
        self.proposing &= !proposed;
        let answer = answer.and_then(|stored| self.vet(&stored, time.uptime).map(|()| stored));
        match (&answer, std::mem::replace(&mut self.etcd_error, answer.as_ref().err().cloned())) {
            (Err(error), None) => warn!(
                event = "etcd_down",
                "etcd cannot be used, so the chain cannot change: {error}"
            ),
            (Ok(_), Some(_)) => {
                info!(event = "etcd_up", "etcd answers again");
                // The sides of a split start their race anew, so that the larger still wins.
                let lately = time.now.saturating_sub(detector::DEAD);
                self.view.iter_mut().for_each(|view| view.excuse_silence(lately));
            }
            _ => {}
        }
        self.stored = Some(answer.ok()?);
        let record = self.record().filter(|it| it.epoch > self.epoch() && self.end.is_none())?;
        if record.place_of(self.run).is_some() {
            return Some(self.install(record.clone(), time));
        }
        if self.view.is_some() {
            warn!(event = "expelled", "epoch {} has gone on without this node", record.epoch);
            self.finish(End::Expelled);
        }
        None
    }

    /// A node that has ended only looks out for its [`exclusion`](Self::exclusion).
    fn learn_after_end(&mut self, stored: Stored) {
        if let (Some(own), Some(Ok(record))) = (self.view().map(View::record), &stored.record)
            && record.cluster == own.cluster
            && record.follows(own.identify()).is_ok()
        {
            self.stored = Some(stored);
        }
    }

    /// Ends the epoch that the node is in, and begins that of `record`.
    fn install(&mut self, record: Record, time: Time) -> NewView {
        let epoch = record.epoch;
        info!(event = "epoch", "epoch {epoch} has the chain {}", record.names().join(" > "));
        let (view, removed) = View::new(self.run, record, self.view.take(), time.now);
        self.actions.push_back(Action::SetStanding(self.fence.begin_epoch(view.others(), time)));
        NewView { epoch, members: self.view.insert(view).members(), removed }
    }

    /// Checks that an answer of etcd's leads on from the node's view, and acts if it does not. The
    /// error says why the answer cannot be used.
    fn vet(&mut self, stored: &Stored, uptime: Duration) -> Result<(), String> {
        let Some(view) = &self.view else { return Ok(()) };
        // No later epoch can be active while each other node has left or is bound by a promise.
        let is_latest = view.remaining().all(|peer| self.fence.holds_promise_of(peer, uptime));
        let own = view.record().clone();
        let problem = match &stored.record {
            None => "it has lost the cluster's record".to_owned(),
            Some(Err(what)) => return Err(format!("the cluster's record {what}")),
            Some(Ok(record)) if record.cluster != own.cluster => {
                return Err("another cluster has taken this one's name; stop the nodes of that one and delete the key, and this chain writes its record back".into());
            }
            Some(Ok(record)) => match record.follows(own.identify()) {
                Ok(()) => {
                    self.heed_dispute(record);
                    return Ok(());
                }
                Err(Mismatch::Older) if own.follows(record.identify()) != Err(Mismatch::Forked) => {
                    format!("it has gone back from epoch {} to {}", own.epoch, record.epoch)
                }
                Err(_) => {
                    // A chain that takes writes goes on. Any other starts again, and is then judged
                    // by what its devices remember.
                    match self.fence.serves(uptime) && self.fence.standing().writable {
                        true => self.dispute(stored),
                        false => self.finish(End::Expelled),
                    }
                    return Err(history::forked(record));
                }
            },
        };
        if !is_latest {
            return Err(format!("{problem}, and not every node of the chain answers; {RECOVERY}"));
        }
        if !self.proposing {
            warn!(event = "record_lost", "writing epoch {} back to etcd: {problem}", own.epoch);
            self.propose(stored, Record { disputed_by: None, ..own });
        }
        Err(problem)
    }

    /// A chain that only reads has nothing to lose by stopping, and would serve stale files.
    fn heed_dispute(&mut self, record: &Record) {
        let Some(reason) = history::disputed(record) else { return };
        if record.chain.len() < self.min_copies {
            self.finish(End::Failed(reason));
        } else if self.record() != Some(record) {
            warn!(event = "disputed", "{reason}");
        }
    }
}
