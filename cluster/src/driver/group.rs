//! Drives the membership machine, and lets tasks wait until something has changed.

use std::cell::{Ref, RefCell};
use std::rc::Rc;
use std::time::Duration;

use format::cluster::Run;
use protocol::cluster::Message;
use reactor::{Event, Handle};
use runtime::Errno;
use runtime::replica::{Replica, uptime};

use super::transport::Transport;
use crate::etcd;
use crate::membership::{Action, End, Membership, NewView, Time, View};

/// How long a node that has left waits to see the chain go on without it, and how often it looks.
const LAST_LOOK: Duration = Duration::from_secs(1);
const LOOK_AGAIN: Duration = Duration::from_millis(20);

pub struct Group {
    reactor: Handle,
    replica: Rc<Replica>,
    transport: Rc<Transport>,
    etcd: etcd::Client,
    membership: RefCell<Membership>,
    /// Notified after each arrival, and at each heartbeat.
    changed: Event,
    ended: Event,
}

impl Group {
    pub fn new(
        reactor: &Handle,
        replica: &Rc<Replica>,
        transport: &Rc<Transport>,
        etcd: etcd::Client,
        membership: Membership,
    ) -> Rc<Group> {
        Rc::new(Group {
            reactor: reactor.clone(),
            replica: replica.clone(),
            transport: transport.clone(),
            etcd,
            membership: membership.into(),
            changed: Event::default(),
            ended: Event::default(),
        })
    }

    /// Gives the machine an event, and carries out the actions that follow.
    pub fn step<T>(&self, event: impl FnOnce(&mut Membership) -> T) -> T {
        let outcome = event(&mut self.membership.borrow_mut());
        let next = || self.membership.borrow_mut().next_action();
        while let Some(action) = next() {
            match action {
                Action::ReadRecord => self.etcd.refresh(),
                Action::Propose(proposal) => self.etcd.propose(*proposal),
                Action::SetStanding(standing) => self.replica.set_standing(standing),
                Action::Disconnect => self.disconnect(),
            }
        }
        outcome
    }

    fn disconnect(&self) {
        self.broadcast(&Message::Leaving);
        self.transport.set_epoch(0);
        let mut net = self.transport.net();
        net.peers().into_iter().for_each(|peer| net.close(peer));
        [&self.changed, &self.ended, self.replica.news()].into_iter().for_each(Event::notify);
    }

    pub fn learn(&self, etcd::Reply { stored, proposed }: etcd::Reply) -> Option<NewView> {
        let view = self.step(|it| it.learn(stored, proposed, self.time()))?;
        self.transport.set_epoch(view.epoch);
        Some(view)
    }

    pub fn finish(&self, end: End) {
        self.step(|it| it.finish(end));
    }

    pub fn fail(&self, reason: impl Into<String>) {
        self.finish(End::Failed(reason.into()));
    }

    pub fn time(&self) -> Time {
        Time { now: self.reactor.now(), uptime: uptime() }
    }

    pub fn membership(&self) -> Ref<'_, Membership> {
        self.membership.borrow()
    }

    pub fn epoch(&self) -> u64 {
        self.membership().epoch()
    }

    pub fn has_ended(&self) -> bool {
        self.membership().end().is_some()
    }

    /// The head of the chain, or this node if it is in none.
    pub fn head(&self) -> Run {
        self.membership().view().map_or(self.transport.run(), |view| view.record().chain[0].run)
    }

    /// The rest of the chain.
    pub fn others(&self) -> Vec<Run> {
        self.membership().view().into_iter().flat_map(View::others).collect()
    }

    pub fn broadcast(&self, message: &Message) {
        self.others().into_iter().for_each(|peer| self.transport.send(peer, message));
    }

    /// Dials the nodes of the latest record to which this one should have a link and has none.
    pub fn dial_missing(&self, own_address: &str) {
        let membership = self.membership();
        let chain = membership.record().map_or(&[][..], |record| &record.chain);
        self.transport.net().dial_missing(chain, own_address);
    }

    /// Has every waiting task test its condition again.
    pub fn notify(&self) {
        self.changed.notify();
    }

    pub async fn next_change(&self) {
        self.changed.next().await;
    }

    /// Waits for `condition`, or for the node's end.
    pub async fn until(&self, mut condition: impl FnMut() -> bool) {
        self.changed.until(|| self.has_ended() || condition()).await;
    }

    /// Waits for `condition` while it is `epoch`, and says whether it still is.
    pub async fn until_in(&self, epoch: u64, mut condition: impl FnMut() -> bool) -> bool {
        let is_over = || self.has_ended() || self.epoch() != epoch;
        self.changed.until(|| is_over() || condition()).await;
        !is_over()
    }

    /// Waits for `condition` on behalf of a client. Fails if the node ends, or has been unable to
    /// serve reads, or `writes` too, for too long.
    pub async fn until_or_outage(
        &self,
        writes: bool,
        mut condition: impl FnMut() -> bool,
    ) -> Result<(), Errno> {
        let refusal = || match self.membership().deadline(writes) {
            _ if self.has_ended() => Some(Errno::IO),
            Some((deadline, errno)) if self.reactor.now() > deadline => Some(errno),
            _ => None,
        };
        let mut outcome = None;
        let is_decided = || {
            outcome = if condition() { Some(Ok(())) } else { refusal().map(Err) };
            outcome.is_some()
        };
        self.changed.until(is_decided).await;
        outcome.expect("the wait is over")
    }

    pub async fn ended(&self) -> End {
        self.ended.until(|| self.has_ended()).await;
        self.membership().end().cloned().expect("the node has ended")
    }

    /// Ends the node, and records the epoch that leaves it out. The node then knows that its device
    /// is stale, even if etcd forgets that.
    pub async fn leave(&self) -> Result<(), Errno> {
        self.finish(End::Left);
        let deadline = self.reactor.now() + LAST_LOOK;
        loop {
            let exclusion = self.membership().exclusion().cloned();
            if let Some(record) = exclusion {
                return self.replica.amend_membership(|label| label.see(&record)).await;
            } else if !self.membership().expects_exclusion() || self.reactor.now() > deadline {
                return Ok(());
            }
            self.etcd.refresh();
            self.reactor.sleep(LOOK_AGAIN).await;
        }
    }
}
