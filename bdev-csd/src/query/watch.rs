//! The inodes that one query must not take from the tree.

use std::cell::{Cell, RefCell};
use std::ops::RangeInclusive;

use format::Ino;

/// With more than this, the higher numbers all count as changed, which is slower and just as right.
const MOST: usize = 1 << 18;

pub struct Watch {
    /// In order, and below `from`.
    listed: RefCell<Vec<Ino>>,
    /// Every inode from this one on.
    from: Cell<Ino>,
}

impl Watch {
    /// Starts with the inodes that the tree has yet to hear of.
    pub fn new(next_ino: Ino) -> Watch {
        Watch { listed: RefCell::default(), from: Cell::new(next_ino) }
    }

    pub fn add(&self, inodes: &[Ino]) {
        let mut listed = self.listed.borrow_mut();
        let before = listed.len();
        listed.extend(inodes.iter().filter(|&&ino| ino < self.from.get()));
        if listed.len() > before {
            listed.sort();
            listed.dedup();
            listed.get(MOST).into_iter().for_each(|&first_cut| self.from.set(first_cut));
            listed.truncate(MOST);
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
    use super::*;

    #[test]
    fn an_overfull_watch_forgets_nothing() {
        let (watch, even) = (Watch::new(Ino::END), (0..2 * MOST as u64).map(|n| Ino(2 * n)));
        watch.add(&Vec::from_iter(even.clone().rev()));
        assert!(even.into_iter().all(|ino| watch.has(ino)) && !watch.has(Ino(1)));
        assert!(watch.listed.borrow().len() <= MOST);
    }
}
