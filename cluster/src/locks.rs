//! Advisory locks. The head keeps them all, and decides every request. Each node keeps those of its
//! own clients too, and brings them into each epoch, so the locks of a node that is left out end with
//! that. A request that the head has not answered is sent again, in order, in each new epoch.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use format::Ino;
use format::cluster::{MAX_NODES, Run};
use protocol::cluster::{Conflict, LockAction, LockRequest, LockedRange, Message};
use runtime::Errno;
use runtime::replica::with_lock;
use rustc_hash::FxHashMap;

/// The most locked ranges of one node's clients.
const MAX_RANGES: usize = 16_384;

#[derive(Default)]
pub struct Locks {
    own: Table,
    /// Every node's locks, if this node is the head.
    all: Table,
    /// The requests that the head has yet to answer, by id and so in order.
    asked: BTreeMap<u64, LockRequest>,
}

impl Locks {
    /// Checks a request of a client of the node `run`, and makes its holder unique in the cluster.
    pub fn prepare(&self, run: Run, request: LockRequest) -> Result<LockRequest, Errno> {
        let may_grow = request.action == LockAction::Set
            && (request.exclusive.is_some() || request.bytes != (0, format::MAX_FILE_SIZE));
        if !request.is_valid() {
            return Err(Errno::INVAL);
        } else if may_grow && self.own.ranges >= MAX_RANGES {
            return Err(Errno::NOLCK);
        }
        let holder = BuildHasherDefault::<DefaultHasher>::default().hash_one((run, request.holder));
        Ok(LockRequest { holder, ..request })
    }

    /// Keeps a prepared request until it is answered, and gives the message for the head.
    pub fn ask(&mut self, id: u64, request: LockRequest) -> Message {
        self.asked.insert(id, request);
        Message::Lock { id, request }
    }

    /// The client has stopped waiting. An unlock is still asked for until the head has answered.
    pub fn time_out(&mut self, id: u64) {
        if self.asked.get(&id).is_some_and(|request| request.exclusive.is_some()) {
            self.asked.remove(&id);
        }
    }

    pub fn answered(&mut self, id: u64, conflict: Option<Conflict>) {
        if let Some(request) = self.asked.remove(&id).filter(|_| conflict.is_none()) {
            self.own.set(request);
        }
    }

    /// The messages for the head of a new epoch.
    pub fn unanswered(&self) -> impl Iterator<Item = Message> {
        self.asked.iter().map(|(&id, &request)| Message::Lock { id, request })
    }

    /// The locks of this node's clients.
    pub fn held(&self) -> Vec<(Ino, LockedRange)> {
        let files = self.own.files.iter();
        files.flat_map(|(&ino, held)| held.iter().map(move |&range| (ino, range))).collect()
    }

    /// Begins an epoch with what all nodes hold if this one is its head, and otherwise with nothing.
    pub fn begin_epoch(&mut self, all: impl Iterator<Item = (Ino, LockedRange)>) {
        self.all = Table::default();
        for (ino, range) in all {
            self.all.files.entry(ino).or_default().push(range);
            self.all.ranges += 1;
        }
    }

    /// Whether the head holds more than nodes that keep to the protocol could have asked for.
    pub fn is_overfull(&self) -> bool {
        self.all.ranges > 2 * MAX_NODES * MAX_RANGES
    }

    /// Decides a request at the head, and gives the lock that is in the way.
    pub fn decide(&mut self, request: LockRequest) -> Option<Conflict> {
        self.all.set(request)
    }
}

#[derive(Default)]
struct Table {
    files: FxHashMap<Ino, Vec<LockedRange>>,
    ranges: usize,
    /// The holders that may be about to end, by file, each with the number of its last close.
    closing: FxHashMap<(Ino, u64), u64>,
}

impl Table {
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

#[cfg(test)]
mod tests {
    use super::*;

    fn request(run: u64, exclusive: Option<bool>) -> LockRequest {
        let action = LockAction::Set;
        let request = LockRequest { ino: Ino(2), holder: 7, bytes: (0, 9), exclusive, action };
        Locks::default().prepare(Run(run), request).unwrap()
    }

    #[test]
    fn a_lock_lasts_into_an_epoch_only_if_its_node_brings_it() {
        let mut locks = Locks::default();
        locks.ask(0, request(1, Some(true)));
        locks.answered(0, None);
        locks.begin_epoch(locks.held().into_iter());
        assert!(locks.decide(request(2, Some(false))).is_some());
        locks.begin_epoch(std::iter::empty());
        assert_eq!(locks.decide(request(2, Some(false))), None);
    }

    #[test]
    fn only_an_unlock_is_sent_again_after_its_client_has_given_up() {
        let mut locks = Locks::default();
        locks.ask(0, request(1, Some(true)));
        let unlock = locks.ask(1, request(1, None));
        (0..2).for_each(|id| locks.time_out(id));
        assert_eq!(Vec::from_iter(locks.unanswered()), [unlock]);
    }
}
