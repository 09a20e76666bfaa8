//! The inodes that one query must not take from the tree.

use std::cell::{Cell, RefCell};
use std::ops::RangeInclusive;

use format::Ino;

use super::memory::Claim;

/// With more than this, or than there is memory for, the higher numbers all count as changed. That is
/// slower and just as right.
const MOST: usize = 1 << 18;
/// This many are part of every query's state, and need no claim of their own.
const LEAST: usize = 1024;

pub struct Watch {
    /// In order, and below `from`.
    listed: RefCell<Vec<Ino>>,
    /// Every inode from this one on.
    from: Cell<Ino>,
    claim: RefCell<Claim>,
}

impl Watch {
    /// Starts with the inodes that the tree has yet to hear of.
    pub fn new(next_ino: Ino, claim: Claim) -> Watch {
        Watch { listed: RefCell::default(), from: Cell::new(next_ino), claim: claim.into() }
    }

    pub fn add(&self, inodes: &[Ino]) {
        let mut listed = self.listed.borrow_mut();
        let before = listed.len();
        listed.extend(inodes.iter().filter(|&&ino| ino < self.from.get()));
        if listed.len() > before {
            listed.sort();
            listed.dedup();
            let mut claim = self.claim.borrow_mut();
            let wanted = listed.len().min(MOST).saturating_sub(LEAST);
            // A claim that cannot grow stays as it is.
            let _ = claim.resize(wanted * size_of::<Ino>());
            let most = LEAST + claim.bytes() / size_of::<Ino>();
            listed.get(most).into_iter().for_each(|&first_cut| self.from.set(first_cut));
            listed.truncate(most);
            listed.shrink_to(most);
        }
    }

    pub fn has(&self, ino: Ino) -> bool {
        ino >= self.from.get() || self.listed.borrow().binary_search(&ino).is_ok()
    }

    pub fn has_any(&self, inodes: &RangeInclusive<Ino>) -> bool {
        *inodes.end() >= self.from.get() || meets(&self.listed.borrow(), inodes)
    }
}

/// Whether any of the `sorted` lies in `range`.
pub fn meets(sorted: &[Ino], range: &RangeInclusive<Ino>) -> bool {
    let first = sorted.partition_point(|ino| ino < range.start());
    sorted.get(first).is_some_and(|ino| ino <= range.end())
}

#[cfg(test)]
mod tests {
    use bdev::Budget;

    use super::*;
    use crate::query::memory::{Class, Memory};

    #[test]
    fn an_overfull_watch_forgets_nothing() {
        for (budget, kept) in [(32 << 20, MOST), (0, LEAST)] {
            let claim = Memory::new(Budget::new(budget)).claim(Class::Optional);
            let watch = Watch::new(Ino::END, claim);
            let even = (0..2 * MOST as u64).map(|n| Ino(2 * n));
            watch.add(&Vec::from_iter(even.clone().rev()));
            assert!(even.into_iter().all(|ino| watch.has(ino)) && !watch.has(Ino(1)));
            assert_eq!(watch.listed.borrow().capacity(), kept);
        }
    }
}
