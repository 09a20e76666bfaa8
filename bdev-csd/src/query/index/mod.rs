//! The per-directory index: for each name, the inode, its length, its permissions and its pieces.
//!
//! It is a view of the tree, so it is never out of step with it and takes no room on the media. A
//! directory's names are adjacent there, and so are the inodes and block maps of files made one after
//! another, so one page yields the layouts of dozens.

mod build;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use format::Ino;
use format::query::Access;
use rustc_hash::FxHashMap;

use super::layouts::Layouts;
use super::plan::Plan;
use super::watch::meets;
use crate::error::Result;
use crate::volume::Volume;

/// The names of a directory that sort after `after`, up to and including `until`.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Span {
    pub dir: Ino,
    pub after: Vec<u8>,
    pub until: Option<Vec<u8>>,
}

/// The front of a [`Span`].
pub struct Listing {
    /// The files in the order of their data on the device, and then the rest.
    pub layouts: Rc<Layouts>,
    /// The permissions that occur. The files of a uniform directory have one between them.
    pub accesses: Vec<Access>,
    /// The last name covered, if the span has more.
    pub more_after: Option<Vec<u8>>,
    /// How to read all of the files, in order.
    plans: Vec<Plan>,
    weight: usize,
}

impl Listing {
    fn new(layouts: Layouts, accesses: Vec<Access>, more_after: Option<Vec<u8>>) -> Listing {
        let gather = |first| Plan::gather(&layouts, first, |_| true);
        let plans: Vec<_> =
            std::iter::successors(gather(0), |last| gather(last.files.end)).collect();
        // With an allowance for its span and its place in the cache.
        let weight = layouts.weight()
            + size_of_val(&accesses[..])
            + plans.iter().map(Plan::weight).sum::<usize>()
            + 1024;
        Listing { layouts: Rc::new(layouts), accesses, more_after, plans, weight }
    }

    pub fn plan_at(&self, file: usize) -> Option<&Plan> {
        self.plans
            .binary_search_by_key(&file, |plan| plan.files.start)
            .ok()
            .map(|at| &self.plans[at])
    }

    pub fn weight(&self) -> usize {
        self.weight
    }
}

/// The listings used last, within a budget.
pub struct Index {
    budget: usize,
    cached: RefCell<Cached>,
    uses: Cell<u64>,
}

#[derive(Default)]
struct Cached {
    /// Each with its last use.
    listings: FxHashMap<Rc<Span>, (Rc<Listing>, u64)>,
    by_use: BTreeMap<u64, Rc<Span>>,
    weight: usize,
}

impl Cached {
    fn remove(&mut self, span: &Span) -> Option<(Rc<Span>, Rc<Listing>)> {
        let (span, (listing, used)) = self.listings.remove_entry(span)?;
        self.by_use.remove(&used);
        self.weight -= listing.weight();
        Some((span, listing))
    }
}

impl Index {
    pub fn new(budget: usize) -> Index {
        Index { budget, cached: RefCell::default(), uses: Cell::new(0) }
    }

    pub fn is_empty(&self) -> bool {
        self.cached.borrow().listings.is_empty()
    }

    #[cfg(test)]
    pub fn weight(&self) -> usize {
        self.cached.borrow().weight
    }

    /// It is right for every inode that no commit touches from the call on.
    pub async fn listing(&self, volume: &Volume, span: &Span) -> Result<Rc<Listing>> {
        let cached = self.cached.borrow_mut().remove(span);
        if let Some((span, listing)) = cached {
            self.insert(span, listing.clone());
            return Ok(listing);
        }
        let generation = volume.superblock().generation;
        let listing = Rc::new(build::listing(volume, span, self.budget).await?);
        if volume.superblock().generation == generation {
            self.cached.borrow_mut().remove(span);
            self.insert(Rc::new(span.clone()), listing.clone());
        }
        Ok(listing)
    }

    fn insert(&self, span: Rc<Span>, listing: Rc<Listing>) {
        let mut cached = self.cached.borrow_mut();
        self.uses.update(|uses| uses + 1);
        cached.weight += listing.weight();
        cached.by_use.insert(self.uses.get(), span.clone());
        cached.listings.insert(span, (listing, self.uses.get()));
        while cached.weight > self.budget
            && let Some((_, oldest)) = cached.by_use.pop_first()
        {
            cached.remove(&oldest);
        }
    }

    /// Drops the listings that may tell of any of the sorted `inodes`.
    pub fn forget(&self, inodes: &[Ino]) {
        let Cached { listings, by_use, weight } = &mut *self.cached.borrow_mut();
        listings.retain(|span, (listing, used)| {
            let stale =
                inodes.binary_search(&span.dir).is_ok() || meets(inodes, &listing.layouts.inodes);
            if stale {
                by_use.remove(used);
                *weight -= listing.weight();
            }
            !stale
        });
    }
}
