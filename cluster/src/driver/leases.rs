//! Drives the arbiter at the head, and gets and yields leases for this node.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use format::Ino;
use format::cluster::Run;
use protocol::cluster::{Frame, Lane, Message, Want};
use reactor::Handle;
use runtime::Errno;
use runtime::replica::Replica;

use super::group::Group;
use super::replicator::Replicator;
use super::transport::Transport;
use crate::leases::Arbiter;

pub struct LeaseService {
    reactor: Handle,
    replica: Rc<Replica>,
    transport: Rc<Transport>,
    group: Rc<Group>,
    replicator: Rc<Replicator>,
    arbiter: RefCell<Arbiter>,
    requests: Cell<u64>,
}

/// Until this is dropped, no other node gets these leases.
pub struct Grant {
    service: Rc<LeaseService>,
    epoch: u64,
    turn: u64,
    wants: Vec<Want>,
}

impl Drop for Grant {
    fn drop(&mut self) {
        let LeaseService { replica, transport, group, .. } = &*self.service;
        if group.epoch() == self.epoch {
            let free = self.wants.iter().map(|want| want.ino).filter(|&ino| !replica.owns(ino));
            transport.send(group.head(), &Message::Done { turn: self.turn, free: free.collect() });
        }
    }
}

impl LeaseService {
    pub fn new(
        reactor: &Handle,
        replica: &Rc<Replica>,
        transport: &Rc<Transport>,
        group: &Rc<Group>,
        replicator: &Rc<Replicator>,
    ) -> Rc<LeaseService> {
        Rc::new(LeaseService {
            reactor: reactor.clone(),
            replica: replica.clone(),
            transport: transport.clone(),
            group: group.clone(),
            replicator: replicator.clone(),
            arbiter: RefCell::default(),
            requests: Cell::new(0),
        })
    }

    /// How often this node has asked the head for leases.
    pub fn requests(&self) -> u64 {
        self.requests.get()
    }

    pub fn begin_epoch(&self, members: Vec<Run>) {
        let is_head = members[0] == self.transport.run();
        self.arbiter.replace(Arbiter::new(if is_head { members } else { Vec::new() }));
    }

    /// Gives the arbiter an event, and sends the messages that follow.
    pub fn arbitrate(&self, event: impl FnOnce(&mut Arbiter)) {
        let mut arbiter = self.arbiter.borrow_mut();
        event(&mut arbiter);
        arbiter.messages().for_each(|(to, message)| self.transport.send(to, &message));
    }

    /// Gives `None` if the epoch has ended first.
    pub async fn obtain(self: &Rc<Self>, wants: Vec<Want>) -> Result<Option<Grant>, Errno> {
        let group = &self.group;
        group.until_or_outage(false, || self.replica.standing().active).await?;
        self.requests.update(|count| count + 1);
        let epoch = group.epoch();
        let request = |id| Message::Request { id, wants: wants.clone() };
        let call = self.transport.call(group.head(), Lane::Urgent, request);
        group.until_or_outage(false, || call.is_answered() || group.epoch() != epoch).await?;
        let reply = call.take().map(|it| it.message).filter(|_| group.epoch() == epoch);
        let Some(Message::Grant { turn, .. }) = reply else { return Ok(None) };
        wants.iter().for_each(|&want| self.replica.take(want));
        Ok(Some(Grant { service: self.clone(), epoch, turn, wants }))
    }

    /// Hands a grant to its request, or ends the turn if nobody waits for it.
    pub fn granted(&self, head: Run, id: u64, turn: u64, frame: Frame) {
        if !self.transport.deliver(head, id, frame) {
            self.transport.send(head, &Message::Done { turn, free: Vec::new() });
        }
    }

    pub fn freed(&self, inodes: &[Ino]) {
        inodes.iter().for_each(|&ino| self.replica.take(Want { ino, write: false }));
    }

    pub fn yield_to(self: &Rc<Self>, head: Run, turn: u64, wants: Vec<Want>) {
        let (this, epoch) = (self.clone(), self.group.epoch());
        self.transport.spawn_for(head, async move {
            if this.release(epoch, &wants).await {
                this.transport.send(head, &Message::Yielded { turn });
            }
        });
    }

    /// Gives back the oldest leases if there are too many, so that no node's table grows without bound.
    pub fn release_surplus(self: &Rc<Self>) {
        let surplus = self.replica.take_surplus();
        if !surplus.is_empty() {
            let wants = surplus.into_iter().map(|ino| Want { ino, write: false }).collect();
            let this = self.clone();
            self.reactor.spawn(async move {
                if let Ok(Some(grant)) = this.obtain(wants).await {
                    this.release(grant.epoch, &grant.wants).await;
                }
            });
        }
    }

    /// Lets go of `wants`, and waits until every node has what was changed under them. Says whether
    /// it is still `epoch`.
    async fn release(&self, epoch: u64, wants: &[Want]) -> bool {
        let is_current = || self.group.epoch() == epoch;
        let mut held = false;
        for &want in wants {
            match self.replica.give_up(want, is_current).await {
                Ok(was_held) => held |= was_held,
                Err(errno) => self.group.fail(format!("this node cannot give up a lease: {errno}")),
            }
            self.reactor.breathe().await;
        }
        if held { self.replicator.drain(epoch).await } else { is_current() }
    }
}
