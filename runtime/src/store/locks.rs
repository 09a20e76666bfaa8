//! Locked ranges of one file.

use std::collections::BTreeMap;

use protocol::cluster::LockedRange;

/// The locks of one file. A request costs a few searches, and a step for each lock that it changes.
#[derive(Default)]
pub struct FileLocks {
    /// By holder and first byte. One holder's locks never overlap.
    by_holder: BTreeMap<(u64, u64), LockedRange>,
    /// The last byte of each lock. Locks of one scale are about as long as one another, so those
    /// that reach a byte start within a known distance of it.
    by_place: BTreeMap<Place, u64>,
}

/// Whether a lock is exclusive, its scale, its first byte and its holder. The scale is the number of
/// bits in the distance from its first byte to its last.
type Place = (bool, u32, u64, u64);

fn place(&LockedRange { holder, first, last, exclusive }: &LockedRange) -> Place {
    (exclusive, u64::BITS - (last - first).leading_zeros(), first, holder)
}

/// The locks that a request replaces, and what replaces them.
pub struct Change {
    pub before: Vec<LockedRange>,
    pub after: Vec<LockedRange>,
}

impl FileLocks {
    pub fn is_empty(&self) -> bool {
        self.by_holder.is_empty()
    }

    /// What it takes for `holder` to have the bytes from `first` to `last` so, unless others object.
    pub fn plan(
        &self,
        holder: u64,
        bytes @ (first, last): (u64, u64),
        exclusive: Option<bool>,
    ) -> Option<Change> {
        let objects = |kind| self.others_hold(holder, bytes, kind);
        if exclusive.is_some_and(|exclusive| objects(true) || (exclusive && objects(false))) {
            return None;
        }
        let own = self.by_holder.range((holder, 0)..=(holder, last.saturating_add(1)));
        let touching = own.rev().map(|(_, &old)| old);
        let before: Vec<_> =
            touching.take_while(|old| first <= old.last.saturating_add(1)).collect();
        with_lock(&before, holder, bytes, exclusive).map(|after| Change { before, after })
    }

    /// Makes a change that has just been planned, and says whether it made a difference.
    pub fn apply(&mut self, Change { mut before, mut after }: Change) -> bool {
        for old in &before {
            self.by_holder.remove(&(old.holder, old.first));
            self.by_place.remove(&place(old));
        }
        for new in &after {
            self.by_holder.insert((new.holder, new.first), *new);
            self.by_place.insert(place(new), new.last);
        }
        before.sort_unstable_by_key(|lock| lock.first);
        after.sort_unstable_by_key(|lock| lock.first);
        before != after
    }

    /// Whether anybody but `holder` has a lock of one kind on any of these bytes.
    fn others_hold(&self, holder: u64, (first, last): (u64, u64), exclusive: bool) -> bool {
        let scale_from = |least| {
            let (&(kind, scale, ..), _) = self.by_place.range((exclusive, least, 0, 0)..).next()?;
            (kind == exclusive).then_some(scale)
        };
        std::iter::successors(scale_from(0), |scale| scale_from(scale + 1)).any(|scale| {
            let earliest = first.saturating_sub(u64::MAX.unbounded_shr(u64::BITS - scale));
            let near = (exclusive, scale, earliest, 0)..=(exclusive, scale, last, u64::MAX);
            let mut near = self.by_place.range(near).rev();
            near.any(|(&(.., other), &end)| other != holder && end >= first)
        })
    }
}

/// The locks of a file once `holder` has the bytes from `first` to `last` so, unless others object.
pub fn with_lock(
    held: &[LockedRange],
    holder: u64,
    (first, last): (u64, u64),
    exclusive: Option<bool>,
) -> Option<Vec<LockedRange>> {
    let mut new = exclusive.map(|exclusive| LockedRange { holder, first, last, exclusive });
    let mut after = Vec::new();
    for &old in held {
        let overlaps = old.first <= last && first <= old.last;
        let touches = old.first <= last.saturating_add(1) && first <= old.last.saturating_add(1);
        match &mut new {
            Some(new) if old.holder != holder && overlaps && (old.exclusive || new.exclusive) => {
                return None;
            }
            Some(new) if old.holder == holder && touches && old.exclusive == new.exclusive => {
                new.first = new.first.min(old.first);
                new.last = new.last.max(old.last);
            }
            _ if old.holder == holder && overlaps => {
                after.extend((old.first < first).then(|| LockedRange { last: first - 1, ..old }));
                after.extend((old.last > last).then(|| LockedRange { first: last + 1, ..old }));
            }
            _ => after.push(old),
        }
    }
    after.extend(new);
    Some(after)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn ranges_follow_a_model_of_single_bytes(
            steps in prop::collection::vec((0..3usize, 0..12usize, 0..6usize, any::<Option<bool>>()), 0..40),
        ) {
            let (mut held, mut model) = (Vec::new(), [[None::<bool>; 18]; 3]);
            let mut indexed = FileLocks::default();
            for (holder, first, more, exclusive) in steps {
                let bytes = first..=first + more;
                let others = (0..3).filter(|&other| other != holder);
                let mut theirs = others.flat_map(|other| &model[other][bytes.clone()]).flatten();
                let refused = exclusive.is_some_and(|ours| theirs.any(|&theirs| ours || theirs));
                let after = with_lock(&held, holder as u64, (first as u64, (first + more) as u64), exclusive);
                prop_assert_eq!(after.is_none(), refused);
                let change = indexed.plan(holder as u64, (first as u64, (first + more) as u64), exclusive);
                prop_assert_eq!(change.is_none(), refused);
                if let Some((after, change)) = after.zip(change) {
                    prop_assert!(change.before.len() <= more + 3);
                    let differs = model[holder][bytes.clone()].iter().any(|&old| old != exclusive);
                    prop_assert_eq!(indexed.apply(change), differs);
                    held = after;
                    model[holder][bytes].fill(exclusive);
                }
                held.sort_unstable_by_key(|lock| (lock.holder, lock.first));
                prop_assert!(indexed.by_holder.values().eq(&held) && indexed.by_place.len() == held.len());
                let mut actual = [[None; 18]; 3];
                for lock in &held {
                    actual[lock.holder as usize][lock.first as usize..=lock.last as usize].fill(Some(lock.exclusive));
                }
                prop_assert_eq!(actual, model);
                let runs = model.iter().flat_map(|bytes| bytes.chunk_by(|a, b| a == b));
                prop_assert_eq!(held.len(), runs.filter(|run| run[0].is_some()).count());
            }
        }
    }
}
