//! Where in the write log the latest bytes of one file are.
//!
//! A write cuts what it covers out of earlier ones, so the intervals never overlap and their search
//! tree needs no augmenting. It is kept flat, as a sorted array: credit bounds it to a few thousand
//! intervals, and at that size moving some costs less than following pointers.

use std::ops::Range;

/// Pruning waits for at least this many intervals.
const FEWEST_TO_PRUNE: usize = 64;

/// Bytes of the file, and of the entry that holds them.
#[derive(Clone, Copy, Debug)]
pub(super) struct Interval {
    pub start: u64,
    /// The entry's place in the log.
    pub position: u64,
    pub len: u32,
    /// The bytes of the entry's data before these.
    pub skip: u32,
    /// Other intervals may have bytes of the same entry.
    split: bool,
}

impl Interval {
    pub fn end(&self) -> u64 {
        self.start + u64::from(self.len)
    }

    /// The part within `range`, if there is one.
    fn clip(self, range: &Range<u64>) -> Option<Interval> {
        let (start, end) = (self.start.max(range.start), self.end().min(range.end));
        (start < end).then(|| {
            let (len, skip) = ((end - start) as u32, self.skip + (start - self.start) as u32);
            Interval { start, len, skip, ..self }
        })
    }
}

#[derive(Default)]
pub(super) struct Intervals {
    sorted: Vec<Interval>,
    prune_at: usize,
    /// Entries before this position may be missing.
    pub forgotten: u64,
}

impl Intervals {
    pub fn clear(&mut self) {
        self.sorted.clear();
        (self.prune_at, self.forgotten) = (0, 0);
    }

    fn overlapping(&self, range: &Range<u64>) -> Range<usize> {
        let first = self.sorted.partition_point(|interval| interval.end() <= range.start);
        first..first + self.sorted[first..].iter().take_while(|it| it.start < range.end).count()
    }

    /// The parts of `range` that are in the log, in order.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = Interval> {
        self.sorted[self.overlapping(&range)].iter().filter_map(move |it| it.clip(&range))
    }

    /// Adds a write, and calls `superseded` with the position of each entry of which it leaves
    /// nothing.
    pub fn insert(&mut self, start: u64, len: u32, position: u64, mut superseded: impl FnMut(u64)) {
        let new = Interval { start, position, len, skip: 0, split: false };
        let covered = self.overlapping(&(start..new.end()));
        let old = &self.sorted[covered.clone()];
        let mut before = old.first().and_then(|first| first.clip(&(0..start)));
        let mut after = old.last().and_then(|last| last.clip(&(new.end()..u64::MAX)));
        if let (Some(before), Some(after), 1) = (&mut before, &mut after, old.len()) {
            (before.split, after.split) = (true, true);
        }
        for gone in old {
            let elsewhere =
                self.sorted[..covered.start].iter().rev().chain(&self.sorted[covered.end..]);
            let mut left = before
                .iter()
                .chain(&after)
                .chain(gone.split.then_some(elsewhere).into_iter().flatten());
            if !left.any(|it| it.position == gone.position) {
                superseded(gone.position);
            }
        }
        // `splice` allocates unless it is told exactly how many are coming.
        let mut parts = [new; 3];
        let count = parts
            .iter_mut()
            .zip([before, Some(new), after].into_iter().flatten())
            .map(|(to, part)| *to = part)
            .count();
        self.sorted.splice(covered, parts[..count].iter().copied());
    }

    /// Once there are many intervals, drops those of the entries before the `applied` position.
    pub fn prune(&mut self, applied: impl FnOnce() -> u64) {
        if self.sorted.len() >= self.prune_at.max(FEWEST_TO_PRUNE) {
            let applied = applied();
            self.sorted.retain(|interval| interval.position >= applied);
            (self.forgotten, self.prune_at) = (applied, self.sorted.len() * 3 / 2);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn every_byte_leads_to_its_last_write(
            writes in vec((0..60u64, 1..20u32), 1..40), from in 0..80u64, to in 0..80u64,
        ) {
            let (mut intervals, mut model) = (Intervals::default(), [None; 80]);
            let mut superseded = BTreeSet::new();
            for (position, (start, len)) in (0..).zip(writes) {
                intervals.insert(start, len, position, |gone| _ = superseded.insert(gone));
                (0..len).for_each(|at| model[start as usize + at as usize] = Some((position, at)));
                let visible: BTreeSet<_> = model.iter().flatten().map(|byte| byte.0).collect();
                prop_assert_eq!(&superseded, &(&(0..=position).collect::<BTreeSet<_>>() - &visible));
            }
            let (range, mut found) = (from.min(to)..from.max(to), [None; 80]);
            for it in intervals.within(range.clone()) {
                for at in 0..it.len {
                    found[it.start as usize + at as usize] = Some((it.position, it.skip + at));
                }
            }
            for (at, byte) in (0..).zip(model) {
                prop_assert_eq!(found[at as usize], byte.filter(|_| range.contains(&at)));
            }
        }
    }

    #[test]
    fn pruning_keeps_what_is_not_applied() {
        let mut intervals = Intervals::default();
        (0..100).for_each(|position| intervals.insert(position, 1, position, |_| ()));
        intervals.prune(|| 90);
        assert!(intervals.within(0..100).map(|it| it.position).eq(90..100));
        assert_eq!(intervals.forgotten, 90);
    }
}
