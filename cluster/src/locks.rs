//! Advisory locks. The head keeps them all. Each node keeps those of its own clients too, and brings
//! them into each epoch, so the locks of a node that is left out end with that.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::rc::Rc;

use format::Ino;
use format::cluster::{MAX_NODES, Run};
use protocol::cluster::{Conflict, Frame, LockAction, LockRequest, LockedRange, Message};
use runtime::Errno;
use runtime::replica::with_lock;
use rustc_hash::FxHashMap;

use crate::node::{Call, Node};

/// The most locked ranges of one node's clients.
const MAX_RANGES: usize = 16_384;

#[derive(Default)]
pub struct Locks {
    pub own: Table,
    /// At the head.
    pub all: Table,
    /// The requests that the head has yet to answer, by id and so in order.
    asked: BTreeMap<u64, LockRequest>,
}

#[derive(Default)]
pub struct Table {
    files: FxHashMap<Ino, Vec<LockedRange>>,
    ranges: usize,
    /// The holders that may be about to end, by file, each with the number of its last close.
    closing: FxHashMap<(Ino, u64), u64>,
}

impl Table {
    pub fn iter(&self) -> impl Iterator<Item = (Ino, LockedRange)> {
        self.files.iter().flat_map(|(&ino, held)| held.iter().map(move |&range| (ino, range)))
    }

    /// Makes the change, unless it is only a test or another lock is in the way.
    fn set(
        &mut self,
        LockRequest { ino, holder, bytes, exclusive, action }: LockRequest,
    ) -> Option<Conflict> {
        let held = self.files.get(&ino).map_or(&[][..], Vec::as_slice);
        let holds = |held: &[LockedRange]| held.iter().any(|range| range.holder == holder);
        match action {
            LockAction::Closing(number) => {
                let latest = self.closing.get(&(ino, holder)).map_or(number, |&it| it.max(number));
                self.closing.extend(holds(held).then_some(((ino, holder), latest)));
                return None;
            }
            LockAction::Outlived(number) => {
                if self.closing.get(&(ino, holder)).is_some_and(|&latest| latest <= number) {
                    self.closing.remove(&(ino, holder));
                }
                return None;
            }
            LockAction::Set | LockAction::Test => {}
        }
        let Some(after) = with_lock(held, holder, bytes, exclusive) else {
            let objects =
                |&&one: &&LockedRange| with_lock(&[one], holder, bytes, exclusive).is_none();
            let conflict = |&range: &LockedRange| Conflict {
                range,
                closing: self.closing.get(&(ino, range.holder)).copied(),
            };
            // A lock that is sure to stay spares the asker a wait.
            return held.iter().filter(objects).map(conflict).min_by_key(|it| it.closing.is_some());
        };
        if action == LockAction::Set {
            if !holds(&after) {
                self.closing.remove(&(ino, holder));
            }
            self.ranges = self.ranges + after.len() - held.len();
            match after.is_empty() {
                true => drop(self.files.remove(&ino)),
                false => drop(self.files.insert(ino, after)),
            }
        }
        None
    }
}

impl FromIterator<(Ino, LockedRange)> for Table {
    fn from_iter<I: IntoIterator<Item = (Ino, LockedRange)>>(all: I) -> Table {
        let mut table = Table::default();
        for (ino, range) in all {
            table.files.entry(ino).or_default().push(range);
            table.ranges += 1;
        }
        table
    }
}

/// Sets or tests a lock of this node's, and gives the one that is in the way. An unlock is asked for even
/// if the result is dropped, and again in each epoch until the head has answered.
pub fn set(
    node: Rc<Node>,
    request: LockRequest,
) -> impl Future<Output = Result<Option<Conflict>, Errno>> {
    let holder =
        BuildHasherDefault::<DefaultHasher>::default().hash_one((node.run, request.holder));
    let request = LockRequest { holder, ..request };
    let may_grow = request.action == LockAction::Set
        && (request.exclusive.is_some() || request.bytes != (0, format::MAX_FILE_SIZE));
    let call = match () {
        () if !request.is_valid() => Err(Errno::INVAL),
        () if may_grow && node.locks.borrow().own.ranges >= MAX_RANGES => Err(Errno::NOLCK),
        () => Ok(node.expect_reply(None)),
    };
    if let Ok(Call { id, .. }) = call {
        node.locks.borrow_mut().asked.insert(id, request);
        // After a break, an earlier request may have been lost, and this must not pass it.
        let is_broken =
            node.membership.borrow().view.as_ref().is_none_or(|view| view.broken.is_some());
        if node.replica.standing().active && !is_broken {
            node.send(node.head(), &Message::Lock { id, request });
        }
    }
    async move {
        let call = call?;
        // Even a lock that has been granted is worth nothing to a node that has been left behind.
        let answered =
            node.patiently(false, || call.is_answered() && node.replica.standing().serves()).await;
        if answered.is_err() && request.exclusive.is_some() {
            node.locks.borrow_mut().asked.remove(&call.id);
        }
        answered?;
        match call.take().map(|frame| frame.message) {
            Some(Message::Locked { conflict, .. }) => Ok(conflict),
            _ => Err(Errno::PROTO),
        }
    }
}

/// An epoch has become active, and its head has heard nothing yet.
pub fn resume(node: &Node) {
    for (&id, &request) in &node.locks.borrow().asked {
        node.send(node.head(), &Message::Lock { id, request });
    }
}

pub fn decide(node: &Node, asker: Run, id: u64, request: LockRequest) {
    if node.locks.borrow().all.ranges > 2 * MAX_NODES * MAX_RANGES {
        node.net.borrow_mut().close(asker);
    } else if node.head() == node.run {
        let conflict = node.locks.borrow_mut().all.set(request);
        node.send(asker, &Message::Locked { id, conflict });
    }
}

pub fn decided(node: &Node, id: u64, conflict: Option<Conflict>, frame: Frame) {
    let locks = &mut *node.locks.borrow_mut();
    if let Some(request) = locks.asked.remove(&id).filter(|_| conflict.is_none()) {
        locks.own.set(request);
    }
    node.reply(node.head(), id, frame);
}
