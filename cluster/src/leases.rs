//! Moving leases between nodes. The head of the chain gives each request a turn, in which it asks all
//! the other nodes to yield. A node that held a lease answers once its changes are on every node, so
//! the asker starts from the latest version. No two turns that share an inode are ever under way.
//!
//! The head keeps no table of leases, since it asks every node at each turn. So a new head has nothing
//! to recover.

use format::Ino;
use format::cluster::Run;
use protocol::cluster::{Message, Want};

/// The most requests that are waiting or under way.
const MAX_TURNS: usize = 1 << 16;

#[derive(Default)]
pub struct Arbiter {
    members: Vec<Run>,
    next_turn: u64,
    /// In the order in which they came.
    turns: Vec<Turn>,
    /// What is to be sent, in order.
    outgoing: Vec<(Run, Message)>,
}

struct Turn {
    number: u64,
    asker: Run,
    id: u64,
    wants: Vec<Want>,
    /// The nodes that have yet to yield, once the turn has begun.
    awaited: Option<Vec<Run>>,
}

fn overlap(a: &[Want], b: &[Want]) -> bool {
    let (few, many) = if a.len() < b.len() { (a, b) } else { (b, a) };
    few.iter().any(|want| many.binary_search_by_key(&want.ino, |it| it.ino).is_ok())
}

impl Arbiter {
    /// For an epoch of `members`, or of none if this node is not their head.
    pub fn new(members: Vec<Run>) -> Arbiter {
        Arbiter { members, ..Arbiter::default() }
    }

    /// Takes the messages that the events so far call for.
    pub fn messages(&mut self) -> impl Iterator<Item = (Run, Message)> {
        self.outgoing.drain(..)
    }

    pub fn request(&mut self, asker: Run, id: u64, mut wants: Vec<Want>) {
        if self.members.contains(&asker) && self.turns.len() < MAX_TURNS {
            wants.sort_unstable();
            self.next_turn += 1;
            self.turns.push(Turn { number: self.next_turn, asker, id, wants, awaited: None });
            self.begin_if_free(self.turns.len() - 1);
        }
    }

    fn begin_if_free(&mut self, place: usize) {
        let (earlier, [turn, later @ ..]) = self.turns.split_at_mut(place) else { return };
        if turn.awaited.is_none() && earlier.iter().all(|it| !overlap(&it.wants, &turn.wants)) {
            let is_apart = |it: &Turn| it.awaited.is_none() || !overlap(&it.wants, &turn.wants);
            debug_assert!(later.iter().all(is_apart), "two nodes would get one lease");
            let others: Vec<Run> =
                self.members.iter().copied().filter(|&it| it != turn.asker).collect();
            let ask =
                |&other| (other, Message::Yield { turn: turn.number, wants: turn.wants.clone() });
            self.outgoing.extend(others.iter().map(ask));
            self.outgoing.extend(others.is_empty().then(|| turn.grant()));
            turn.awaited = Some(others);
        }
    }

    pub fn yielded(&mut self, from: Run, number: u64) {
        let Some(turn) = self.turns.iter_mut().find(|it| it.number == number) else { return };
        if let Some(awaited) = turn.awaited.as_mut().filter(|awaited| awaited.contains(&from)) {
            awaited.retain(|&other| other != from);
            self.outgoing.extend(awaited.is_empty().then(|| turn.grant()));
        }
    }

    pub fn done(&mut self, from: Run, number: u64, mut free: Vec<Ino>) {
        let is_granted = |it: &Turn| it.awaited.as_ref().is_some_and(Vec::is_empty);
        let Some(place) = self
            .turns
            .iter()
            .position(|it| (it.number, it.asker) == (number, from) && is_granted(it))
        else {
            return;
        };
        let wants = self.turns.remove(place).wants;
        free.retain(|ino| wants.binary_search_by_key(ino, |it| it.ino).is_ok());
        // The others must hear this before the next turn, which may take the same leases again.
        let others = self.members.iter().filter(|&&other| other != from && !free.is_empty());
        self.outgoing.extend(others.map(|&other| (other, Message::Free(free.clone()))));
        (place..self.turns.len()).for_each(|later| self.begin_if_free(later));
    }
}

impl Turn {
    fn grant(&self) -> (Run, Message) {
        (self.asker, Message::Grant { id: self.id, turn: self.number })
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::{btree_set, vec};
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn every_request_is_granted_alone_and_after_all_others_have_yielded(
            requests in vec((0..3u64, btree_set(0..5u64, 1..4)), 1..12),
            choices in vec(any::<prop::sample::Index>(), 200),
        ) {
            let mut arbiter = Arbiter::new((0..3).map(Run).collect());
            for (id, (asker, inodes)) in (0..).zip(&requests) {
                arbiter.request(Run(*asker), id, inodes.iter().map(|&ino| Want { ino: Ino(ino), write: true }).collect());
            }
            let (mut yields, mut done, mut pending) = (vec![0; requests.len()], vec![false; requests.len()], Vec::new());
            for choice in choices {
                for (to, message) in arbiter.messages() {
                    if let Message::Grant { id, .. } = message {
                        let id = usize::try_from(id)?;
                        let (asker, inodes) = &requests[id];
                        prop_assert_eq!((to, yields[id]), (Run(*asker), 2));
                        prop_assert!((0..id).all(|it| done[it] || requests[it].1.is_disjoint(inodes)));
                    }
                    pending.push((to, message));
                }
                match (!pending.is_empty()).then(|| pending.swap_remove(choice.index(pending.len()))) {
                    Some((to, Message::Yield { turn, .. })) => {
                        yields[usize::try_from(turn)? - 1] += 1;
                        arbiter.yielded(to, turn);
                    }
                    Some((to, Message::Grant { id, turn })) => {
                        done[usize::try_from(id)?] = true;
                        arbiter.done(to, turn, Vec::new());
                    }
                    _ => {}
                }
            }
            prop_assert!(done.iter().all(|&done| done) && arbiter.turns.is_empty());
        }
    }
}
