//! Where in the write log the latest bytes of one file are.
//!
//! A write cuts what it covers out of earlier ones, so the intervals never overlap and their search
//! tree needs no augmenting. It is kept flat, as a sorted array: credit bounds it to a few thousand
//! intervals, and at that size moving some costs less than following pointers. A file has one such
//! array for each of a few stripes, so that a write at random moves only a few.

use std::ops::Range;

/// Pruning waits for at least this many intervals.
const FEWEST_TO_PRUNE: usize = 16;
/// The stripes take turns with so many bytes of the file.
const STRIPE_BYTES: u64 = 512 << 10;
const STRIPES: usize = 16;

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
    /// So may those of another stripe.
    straddles: bool,
}

impl Interval {
    pub fn end(&self) -> u64 {
        self.start + u64::from(self.len)
    }

    /// The part within `range`, if there is one.
    fn clip(self, range: &Range<u64>) -> Option<Interval> {
        let start = self.start.max(range.start);
        let end = self.end().min(range.end);
        let narrow =
            |bytes: u64| u32::try_from(bytes).expect("it is at most the interval's length");
        (start < end).then(|| Interval {
            start,
            len: narrow(end - start),
            skip: self.skip + narrow(start - self.start),
            ..self
        })
    }
}

#[derive(Default)]
struct Stripe {
    sorted: Vec<Interval>,
    prune_at: usize,
}

#[derive(Default)]
pub(super) struct Intervals {
    /// Empty until the first write.
    stripes: Vec<Stripe>,
    /// Entries before this position may be missing.
    forgotten: u64,
}

/// The parts of `range`, each with its stripe.
fn striped(mut range: Range<u64>) -> impl Iterator<Item = (usize, Range<u64>)> {
    std::iter::from_fn(move || {
        let turn = range.start / STRIPE_BYTES;
        let part = range.start..range.end.min((turn + 1) * STRIPE_BYTES);
        range.start = part.end;
        (!part.is_empty()).then_some(((turn % STRIPES as u64) as usize, part))
    })
}

impl Intervals {
    pub fn clear(&mut self) {
        for stripe in &mut self.stripes {
            stripe.sorted.clear();
            stripe.prune_at = 0;
        }
        self.forgotten = 0;
    }

    /// Whether every entry from `position` on is still listed.
    pub fn is_complete_from(&self, position: u64) -> bool {
        self.forgotten <= position
    }

    /// The parts of `range` that are in the log, in order.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = Interval> {
        let parts = striped(range).filter(|_| !self.stripes.is_empty());
        parts.flat_map(|(stripe, part)| self.stripes[stripe].within(part))
    }

    /// Adds a write, and calls `superseded` with the position of each entry within one stripe of
    /// which it leaves nothing. Entries before the `applied` position may be forgotten.
    pub fn insert(
        &mut self,
        (start, len, position): (u64, u32, u64),
        applied: impl Fn() -> u64,
        mut superseded: impl FnMut(u64),
    ) {
        self.stripes.resize_with(STRIPES, Stripe::default);
        let whole = Interval { start, position, len, skip: 0, split: false, straddles: false };
        for (stripe, part) in striped(start..whole.end()) {
            let stripe = &mut self.stripes[stripe];
            let part = whole.clip(&part).expect("it is a part");
            if stripe.sorted.len() >= stripe.prune_at.max(FEWEST_TO_PRUNE) {
                self.forgotten = applied();
                stripe.sorted.retain(|interval| interval.position >= self.forgotten);
                stripe.prune_at = stripe.sorted.len() * 3 / 2;
            }
            stripe.insert(Interval { straddles: part.len < len, ..part }, &mut superseded);
        }
    }
}

impl Stripe {
    fn overlapping(&self, range: &Range<u64>) -> Range<usize> {
        let first = self.sorted.partition_point(|interval| interval.end() <= range.start);
        first..first + self.sorted[first..].iter().take_while(|it| it.start < range.end).count()
    }

    fn within(&self, range: Range<u64>) -> impl Iterator<Item = Interval> {
        self.sorted[self.overlapping(&range)].iter().filter_map(move |it| it.clip(&range))
    }

    fn insert(&mut self, new: Interval, mut superseded: impl FnMut(u64)) {
        let start = new.start;
        let covered = self.overlapping(&(start..new.end()));
        if covered.is_empty() {
            return self.sorted.insert(covered.start, new);
        }
        let old = &self.sorted[covered.clone()];
        let mut before = old.first().and_then(|first| first.clip(&(0..start)));
        let mut after = old.last().and_then(|last| last.clip(&(new.end()..u64::MAX)));
        if let (Some(before), Some(after), 1) = (&mut before, &mut after, old.len()) {
            (before.split, after.split) = (true, true);
        }
        for gone in old.iter().filter(|gone| !gone.straddles) {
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
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn index(at: u64) -> usize {
        at.try_into().unwrap()
    }

    proptest! {
        #[test]
        fn every_byte_leads_to_its_last_write(
            writes in vec((0..60u64, 1..20u32), 1..40), from in 0..80u64, to in 0..80u64,
        ) {
            // The end of a stripe falls among the bytes.
            const BASE: u64 = STRIPE_BYTES - 50;
            let (mut intervals, mut model) = (Intervals::default(), [None; 80]);
            let (mut superseded, mut straddling) = (BTreeSet::new(), BTreeSet::new());
            for (position, (start, len)) in (0..).zip(writes) {
                intervals.insert((BASE + start, len, position), || 0, |gone| _ = superseded.insert(gone));
                straddling.extend((start < 50 && start + u64::from(len) > 50).then_some(position));
                (0..len).for_each(|at| model[index(start) + at as usize] = Some((position, at)));
                let kept: BTreeSet<_> = model.iter().flatten().map(|byte| byte.0).chain(straddling.clone()).collect();
                prop_assert_eq!(&superseded, &(&(0..=position).collect::<BTreeSet<_>>() - &kept));
            }
            let (range, mut found) = (from.min(to)..from.max(to), [None; 80]);
            for it in intervals.within(BASE + range.start..BASE + range.end) {
                for at in 0..it.len {
                    found[index(it.start - BASE) + at as usize] = Some((it.position, it.skip + at));
                }
            }
            for (at, byte) in (0..).zip(model) {
                prop_assert_eq!(found[index(at)], byte.filter(|_| range.contains(&at)));
            }
        }
    }

    #[test]
    fn pruning_keeps_what_is_not_applied() {
        let mut intervals = Intervals::default();
        let last = FEWEST_TO_PRUNE as u64;
        (0..=last).for_each(|position| intervals.insert((position, 1, position), || 10, |_| ()));
        assert!(intervals.within(0..100).map(|it| it.position).eq(10..=last));
        assert_eq!(intervals.forgotten, 10);
    }
}
