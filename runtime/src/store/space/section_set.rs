//! A set of sections, with a bit for each. A write can add one, so adding never allocates.

use std::ops::Range;

const WORD: usize = u64::BITS as usize;

pub struct SectionSet(Vec<u64>);

impl SectionSet {
    pub fn among(sections: usize) -> SectionSet {
        SectionSet(vec![0; sections.div_ceil(WORD)])
    }

    pub fn contains(&self, section: usize) -> bool {
        self.0[section / WORD] >> (section % WORD) & 1 == 1
    }

    pub fn set(&mut self, section: usize, member: bool) {
        let (word, bit) = (&mut self.0[section / WORD], section % WORD);
        *word = *word & !(1 << bit) | u64::from(member) << bit;
    }

    /// The first member within `sections`.
    pub fn first_in(&self, sections: Range<usize>) -> Option<usize> {
        self.search(sections, 0)
    }

    /// The first of `sections` that is not a member.
    pub fn first_absent(&self, sections: Range<usize>) -> Option<usize> {
        self.search(sections, u64::MAX)
    }

    /// The members within `sections`, in order.
    pub fn within(&self, sections: Range<usize>) -> impl Iterator<Item = usize> {
        let end = sections.end;
        std::iter::successors(self.first_in(sections), move |&last| self.first_in(last + 1..end))
    }

    /// The first of `sections` whose bit differs from those of `skipped`.
    fn search(&self, Range { start, end }: Range<usize>, skipped: u64) -> Option<usize> {
        let mut wanted = u64::MAX << (start % WORD);
        for (index, word) in (start / WORD..).zip(&self.0[start / WORD..end.div_ceil(WORD)]) {
            let found = (word ^ skipped) & std::mem::replace(&mut wanted, u64::MAX);
            if found != 0 {
                return Some(index * WORD + found.trailing_zeros() as usize).filter(|&at| at < end);
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn it_is_an_ordered_set(
            steps in prop::collection::vec((0..192usize, prop::bool::weighted(0.8)), 0..600),
            from in 0..=192usize, to in 0..=192usize,
        ) {
            let (mut set, mut model) = (SectionSet::among(192), BTreeSet::new());
            for (section, member) in steps {
                set.set(section, member);
                if member { model.insert(section) } else { model.remove(&section) };
            }
            let range = from.min(to)..from.max(to);
            prop_assert!(set.within(range.clone()).eq(model.range(range.clone()).copied()));
            prop_assert_eq!(set.first_absent(range.clone()), range.clone().find(|at| !model.contains(at)));
        }
    }
}
