//! Locked ranges of one file.

use format::cluster::LockedRange as Held;

/// The locks of a file once `holder` has the bytes from `first` to `last` so, unless others object.
pub fn with_lock(
    held: &[Held],
    holder: u64,
    (first, last): (u64, u64),
    exclusive: Option<bool>,
) -> Option<Vec<Held>> {
    let mut new = exclusive.map(|exclusive| Held { holder, first, last, exclusive });
    let mut after = Vec::new();
    for &old in held {
        let overlaps = old.first <= last && first <= old.last;
        let touches = old.first <= last.saturating_add(1) && first <= old.last.saturating_add(1);
        match &mut new {
            Some(new) if old.holder != holder && overlaps && (old.exclusive || new.exclusive) => {
                return None;
            }
            Some(new) if old.holder == holder && touches && old.exclusive == new.exclusive => {
                (new.first, new.last) = (new.first.min(old.first), new.last.max(old.last));
            }
            _ if old.holder == holder && overlaps => {
                after.extend((old.first < first).then(|| Held { last: first - 1, ..old }));
                after.extend((old.last > last).then(|| Held { first: last + 1, ..old }));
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
            for (holder, first, more, exclusive) in steps {
                let bytes = first..=first + more;
                let others = (0..3).filter(|&other| other != holder);
                let mut theirs = others.flat_map(|other| &model[other][bytes.clone()]).flatten();
                let refused = exclusive.is_some_and(|ours| theirs.any(|&theirs| ours || theirs));
                let after = with_lock(&held, holder as u64, (first as u64, (first + more) as u64), exclusive);
                prop_assert_eq!(after.is_none(), refused);
                if let Some(after) = after {
                    held = after;
                    model[holder][bytes].fill(exclusive);
                }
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
