//! Drives the locks: it carries requests to the head, and the head's answers back.

use std::cell::RefCell;
use std::rc::Rc;

use format::Ino;
use format::cluster::Run;
use protocol::cluster::{Conflict, Frame, LockRequest, LockedRange, Message};
use runtime::Errno;
use runtime::replica::Replica;

use super::group::Group;
use super::transport::{Call, Transport};
use crate::locks::Locks;

pub struct LockService {
    replica: Rc<Replica>,
    transport: Rc<Transport>,
    group: Rc<Group>,
    locks: RefCell<Locks>,
}

impl LockService {
    pub fn new(replica: &Rc<Replica>, transport: &Rc<Transport>, group: &Rc<Group>) -> Rc<Self> {
        Rc::new(LockService {
            replica: replica.clone(),
            transport: transport.clone(),
            group: group.clone(),
            locks: RefCell::default(),
        })
    }

    /// Starts to set or test a lock. The request stands even if nobody waits for its answer.
    pub fn ask(&self, request: LockRequest) -> Result<Call, Errno> {
        let request = self.locks.borrow().prepare(self.transport.run(), request)?;
        let call = self.transport.expect_reply(None);
        let message = self.locks.borrow_mut().ask(call.id(), request);
        // After a break, an earlier request may have been lost, and this must not pass it.
        let is_intact =
            self.group.membership().view().is_some_and(|it| it.broken_since().is_none());
        if self.replica.standing().active && is_intact {
            self.transport.send(self.group.head(), &message);
        }
        Ok(call)
    }

    /// Waits for the head's answer, which is the lock that is in the way.
    pub async fn answer(&self, call: Call) -> Result<Option<Conflict>, Errno> {
        // Even a lock that has been granted is worth nothing to a node that has been left behind.
        let is_usable = || call.is_answered() && self.replica.standing().serves();
        let waited = self.group.until_or_outage(false, is_usable).await;
        waited.inspect_err(|_| self.locks.borrow_mut().time_out(call.id()))?;
        match call.take().map(|frame| frame.message) {
            Some(Message::Locked { conflict, .. }) => Ok(conflict),
            _ => Err(Errno::PROTO),
        }
    }

    pub fn decide(&self, asker: Run, id: u64, request: LockRequest) {
        if self.locks.borrow().is_overfull() {
            self.transport.net().close(asker);
        } else if self.group.head() == self.transport.run() {
            let conflict = self.locks.borrow_mut().decide(request);
            self.transport.send(asker, &Message::Locked { id, conflict });
        }
    }

    pub fn decided(&self, head: Run, id: u64, conflict: Option<Conflict>, frame: Frame) {
        self.locks.borrow_mut().answered(id, conflict);
        self.transport.deliver(head, id, frame);
    }

    pub fn held(&self) -> Vec<(Ino, LockedRange)> {
        self.locks.borrow().held()
    }

    /// Takes in what all nodes have brought into the epoch.
    pub fn begin_epoch(&self, all: impl Iterator<Item = (Ino, LockedRange)>) {
        let is_head = self.group.head() == self.transport.run();
        self.locks.borrow_mut().begin_epoch(all.filter(|_| is_head));
    }

    /// The epoch has become active, and its head has heard no request yet.
    pub fn activate(&self) {
        let head = self.group.head();
        self.locks.borrow().unanswered().for_each(|message| self.transport.send(head, &message));
    }
}
