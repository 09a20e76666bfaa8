//! Whether a record follows from what a device has been through.
//!
//! An etcd that has been restored from a snapshot gives out the numbers of epochs a second time, so
//! those alone do not order two histories. Each epoch also has an id. A record lists the epochs
//! that led to it, a device remembers its latest, and the device gives way only to a record that
//! lists those.

use serde::{Deserialize, Serialize};

use super::{MAX_NODES, Member, Membership, Record};
use crate::Ino;

/// A record lists this many epochs before its own.
const RECENT: u64 = 32;
/// It also lists this many for each node that has departed, since a node that dies may stand in a
/// few epochs of which it has not heard.
const BEFORE_DEPARTURE: u64 = 8;
/// The most departures that a record keeps.
const DEPARTURES: usize = 32;
/// A device remembers this many bytes of each node's name.
pub const NAME_BYTES: usize = 24;

/// One epoch of one history. The number 0 stands for none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Epoch {
    /// Its number.
    pub number: u64,
    /// Tells it from an epoch of the same number that had other processes in its chain.
    pub id: u64,
}

/// A node that was in the chain, and has not come back.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Departure {
    /// Its name.
    pub name: String,
    /// The id of its copy.
    pub copy: u64,
    /// The number of the last epoch that had it.
    pub epoch: u64,
}

/// What a device remembers of its cluster's history. The first release left it all zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LastEpochs {
    /// The last in which it may have acknowledged a write.
    pub written: Epoch,
    /// The last that it knows of, even if it was not in that chain.
    pub seen: Epoch,
    /// The chain of `seen` does not have this copy.
    pub was_left_out: bool,
    /// The names in the chain of `seen`, cut short or padded with zeros.
    pub chain: [[u8; NAME_BYTES]; MAX_NODES],
}

/// Why a record is not known to follow from an epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mismatch {
    /// The record has a lower number.
    Older,
    /// The record's history has another epoch of that number.
    Forked,
    /// The record does not list that number.
    Unlisted,
}

/// Why a device does not give way to a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Objection {
    /// How the record differs.
    pub mismatch: Mismatch,
    /// The number of the device's epoch from which it does not follow.
    pub epoch: u64,
    /// The device may have acknowledged writes that the record's chain is known not to have seen.
    pub has_writes: bool,
}

impl LastEpochs {
    /// The names in `chain`.
    pub fn names(&self) -> Vec<String> {
        let text = |name: &[u8; NAME_BYTES]| {
            name.iter()
                .take_while(|byte| byte.is_ascii_graphic())
                .map(|&it| char::from(it))
                .collect()
        };
        self.chain.iter().map(text).filter(|name: &String| !name.is_empty()).collect()
    }
}

impl Record {
    /// The record's own epoch.
    pub fn identify(&self) -> Epoch {
        let weighted = self.chain.iter().zip((1..).step_by(2));
        let terms = weighted.map(|(member, weight)| member.run.0.wrapping_mul(weight));
        Epoch { number: self.epoch, id: terms.fold(0, u64::wrapping_add) }
    }

    /// Checks that `epoch` is the record's own, or one that led to it.
    pub fn follows(&self, epoch: Epoch) -> Result<(), Mismatch> {
        let mut known = self.past.iter().copied().chain([self.identify()]);
        match known.find(|it| it.number == epoch.number) {
            Some(listed) if listed == epoch => Ok(()),
            Some(_) => Err(Mismatch::Forked),
            None if epoch.number > self.epoch => Err(Mismatch::Older),
            None => Err(Mismatch::Unlisted),
        }
    }

    /// The next epoch.
    pub fn followed_by(&self, chain: Vec<Member>, joining: bool) -> Record {
        let departs = |Member { name, copy, .. }: &Member| Departure {
            name: name.clone(),
            copy: *copy,
            epoch: self.epoch,
        };
        let mut departed = self.departed.clone();
        departed.extend(self.chain.iter().map(departs));
        departed.retain(|gone| chain.iter().all(|member| member.name != gone.name));
        departed.drain(..departed.len().saturating_sub(DEPARTURES));

        let is_needed = |epoch: &Epoch| {
            let leads_to =
                |last: u64, count| last.checked_sub(epoch.number).is_some_and(|it| it < count);
            leads_to(self.epoch, RECENT)
                || departed.iter().any(|gone| leads_to(gone.epoch, BEFORE_DEPARTURE))
        };
        let past = self.past.iter().copied().chain([self.identify()]).filter(is_needed).collect();
        let next = Record::first(self.cluster, self.epoch + 1, chain);
        Record { joining, founding: false, past, departed, ..next }
    }
}

impl Membership {
    /// Takes note of `record`, unless a later one is known.
    pub fn see(&mut self, record: &Record) {
        let epochs = &mut self.epochs;
        if record.epoch < epochs.seen.number {
            return;
        }
        epochs.seen = record.identify();
        epochs.was_left_out = record.chain.iter().all(|member| member.copy != self.copy);
        epochs.chain = Default::default();
        for (kept, member) in epochs.chain.iter_mut().zip(&record.chain) {
            kept.iter_mut().zip(member.name.bytes()).for_each(|(kept, byte)| *kept = byte);
        }
    }

    /// Checks that a device may take its files from the chain of `record`, or revive that. The
    /// record is of the device's cluster, and all of the device's inodes are below `next_ino`.
    pub fn may_follow(&self, record: &Record, next_ino: Ino) -> Result<(), Objection> {
        let LastEpochs { written, seen, .. } = self.epochs;
        if seen.number == 0 {
            return self.may_follow_by_inodes(record, next_ino);
        }
        let check = |epoch: Epoch, has_writes| match record.follows(epoch) {
            Ok(()) => Ok(true),
            Err(Mismatch::Unlisted) => Ok(false),
            Err(mismatch) => Err(Objection { mismatch, epoch: epoch.number, has_writes }),
        };
        let lists_written = written.number == 0 || check(written, true)?;
        let lists_seen = check(seen, false)?;
        // A copy that was catching up has nothing of its own left to lose.
        match lists_written || lists_seen || self.copy == 0 {
            true => Ok(()),
            false => Err(Objection {
                mismatch: Mismatch::Unlisted,
                epoch: written.number,
                has_writes: false,
            }),
        }
    }

    /// A device of the first release remembers no epoch, but its newest inode was made in one.
    fn may_follow_by_inodes(&self, record: &Record, next_ino: Ino) -> Result<(), Objection> {
        let epoch = Record::first_epoch(next_ino) - 1;
        let is_unknown = record.chain.iter().all(|member| member.copy != self.copy);
        // A copy that the record has never heard of left before its list began, or is of a fork.
        let last_possible = match record.departed.iter().find(|gone| gone.copy == self.copy) {
            _ if self.copy == 0 || !is_unknown => record.epoch,
            Some(gone) => gone.epoch,
            None => record.past.first().map_or(record.epoch, |first| first.number),
        };
        let mismatch = if epoch > record.epoch { Mismatch::Older } else { Mismatch::Forked };
        match epoch <= last_possible {
            true => Ok(()),
            false => Err(Objection { mismatch, epoch, has_writes: true }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::Run;

    /// Each letter is a node, whose process and copy are named after it.
    fn chain(names: &str) -> Vec<Member> {
        let member = |name: char| Member {
            name: name.into(),
            address: String::new(),
            run: Run(u64::from(name).pow(9)),
            copy: name.into(),
            capacity: 0,
        };
        names.chars().map(member).collect()
    }

    fn after(record: &Record, chains: &[&str]) -> Record {
        chains.iter().fold(record.clone(), |last, names| last.followed_by(chain(names), false))
    }

    fn snapshot() -> Record {
        after(&Record::first(1, 1, chain("a")), &["ab", "abc"])
    }

    fn device(name: char, written: &Record) -> Membership {
        let mut device = Membership { cluster: 1, copy: name.into(), ..Membership::default() };
        device.epochs.written = written.identify();
        device.see(written);
        device
    }

    fn mismatch(device: Membership, record: &Record) -> Option<Mismatch> {
        device.may_follow(record, Ino(2)).err().map(|it| it.mismatch)
    }

    #[test]
    fn a_fork_is_refused_however_far_it_has_gone() {
        let newer = device('a', &after(&snapshot(), &["ab"]));
        assert_eq!(mismatch(newer, &snapshot()), Some(Mismatch::Older));
        for start in ["c", "ac", "ba"] {
            let mut fork = after(&snapshot(), &[start]);
            assert_eq!(mismatch(newer, &fork), Some(Mismatch::Forked));
            for _ in 0..100 {
                fork = after(&fork, &["c"]);
                assert!(mismatch(newer, &fork).is_some());
            }
        }
    }

    #[test]
    fn a_node_may_return_after_any_number_of_epochs_and_the_record_stays_small() {
        // It stands in two epochs of which it never hears.
        let (absent, mut record) = (device('c', &snapshot()), after(&snapshot(), &["abc", "ac"]));
        for _ in 0..1000 {
            record = after(&record, &["a", "ab"]);
            assert_eq!(mismatch(absent, &record), None);
        }
        assert!(record.past.len() as u64 <= RECENT + BEFORE_DEPARTURE);
        for number in 0..1000 {
            let mut next = chain("ab");
            next[1].name = format!("n{number}");
            record = record.followed_by(next, false);
        }
        assert_eq!(record.departed.len(), DEPARTURES);
        assert_eq!(mismatch(absent, &record), Some(Mismatch::Unlisted));
        assert_eq!(mismatch(Membership { copy: 0, ..absent }, &record), None);
    }

    #[test]
    fn a_node_that_has_seen_the_chain_go_on_objects_without_claiming_writes() {
        let mut left = device('c', &snapshot());
        left.see(&after(&snapshot(), &["ab"]));
        left.see(&snapshot());
        assert_eq!(left.epochs.names(), ["a", "b"]);
        let objection = Objection { mismatch: Mismatch::Older, epoch: 4, has_writes: false };
        for copy in [left.copy, 0] {
            assert_eq!(Membership { copy, ..left }.may_follow(&snapshot(), Ino(2)), Err(objection));
        }
    }

    #[test]
    fn a_device_of_the_first_release_is_judged_by_its_inodes_and_its_copy() {
        let judge = |name: char, epoch: u64, record: &Record| {
            let device = Membership { cluster: 1, copy: name.into(), ..Membership::default() };
            device.may_follow(record, Ino(epoch << 40 | 7)).err().map(|it| it.mismatch)
        };
        let restored = Record::first(1, 3, chain("abc"));
        assert_eq!(judge('a', 3, &restored), None);
        assert_eq!(judge('a', 4, &restored), Some(Mismatch::Older));
        let fork = after(&restored, &["c", "c", "c"]);
        for name in ['a', 'd'] {
            assert_eq!(judge(name, 3, &fork), None);
            assert_eq!(judge(name, 4, &fork), Some(Mismatch::Forked));
        }
        assert_eq!(judge('c', 6, &fork), None);
    }
}
