//! The per-directory index: for each name, the inode, its length, its permissions and its pieces.
//!
//! It is a view of the tree, so it is never out of step with it and takes no room on the media. A
//! directory's names are adjacent there, and so are the inodes and block maps of files made one after
//! another, so one page yields the layouts of dozens.
//!
//! A walk cannot give up the listings that it is in the middle of. So the less memory is left for
//! such state, the fewer names a new listing takes, and paused or deep walks only slow others down.

mod build;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Deref;
use std::rc::{Rc, Weak};

use format::Ino;
use protocol::query::Access;
use rustc_hash::FxHashMap;

use super::Context;
use super::layouts::Layouts;
use super::memory::{Claim, Class, Lack};
use super::plan::Plan;
use super::watch::meets;

/// The budget that a listing is tried with first, which is enough for 1,024 names.
const SMALL: usize = 256 << 10;
/// The least budget. However small that is, a listing has room for 16 names or two large files.
const LEAST: usize = 4 << 10;
/// What those take beyond the budget, at worst.
const SLACK: usize = 64 << 10;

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
    /// It is working memory, except while the listing is in use.
    claim: RefCell<Claim>,
    in_use: RefCell<Weak<InUse>>,
}

/// A listing that walks are going through, so that its memory cannot be taken back.
pub struct InUse(Rc<Listing>);

/// Why there is no listing.
#[derive(Debug)]
pub enum Unlisted {
    Damaged,
    Lacks(Lack),
}

impl From<Lack> for Unlisted {
    fn from(lack: Lack) -> Unlisted {
        Unlisted::Lacks(lack)
    }
}

impl InUse {
    fn of(listing: &Rc<Listing>, class: Class) -> Result<Rc<InUse>, Lack> {
        if let Some(shared) = listing.in_use.borrow().upgrade() {
            return Ok(shared);
        }
        listing.claim.borrow_mut().reclassify(class)?;
        let in_use = Rc::new(InUse(listing.clone()));
        listing.in_use.replace(Rc::downgrade(&in_use));
        Ok(in_use)
    }
}

impl Deref for InUse {
    type Target = Listing;

    fn deref(&self) -> &Listing {
        &self.0
    }
}

impl Drop for InUse {
    fn drop(&mut self) {
        let released = self.claim.borrow_mut().reclassify(Class::Working);
        released.expect("working memory has the highest ceiling");
    }
}

impl Listing {
    fn new(
        layouts: Layouts,
        accesses: Vec<Access>,
        more_after: Option<Vec<u8>>,
        mut claim: Claim,
    ) -> Listing {
        let gather = |first| Plan::gather(&layouts, first, |_| true);
        let plans: Vec<_> =
            std::iter::successors(gather(0), |last| gather(last.files.end)).collect();
        // With an allowance for its span and its place in the cache.
        let weight = layouts.weight()
            + size_of_val(&accesses[..])
            + plans.iter().map(Plan::weight).sum::<usize>()
            + 1024;
        claim.shrink_to(weight);
        let (layouts, claim, in_use) = (Rc::new(layouts), claim.into(), RefCell::default());
        Listing { layouts, accesses, more_after, plans, weight, claim, in_use }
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
    pub async fn listing(&self, context: Context<'_>, span: &Span) -> Result<Rc<InUse>, Unlisted> {
        let cached = self.cached.borrow_mut().remove(span);
        if let Some((span, listing)) = cached
            && let Ok(in_use) = InUse::of(&listing, Class::Optional)
        {
            self.insert(span, listing);
            return Ok(in_use);
        }
        let generation = context.volume.superblock().generation;
        let small = self.budget_now(context).min(SMALL);
        let mut built = build(context, span, small).await?;
        if built.0.more_after.is_some()
            && let large = self.budget_now(context).min(context.memory.free() / 5 * 3)
            && large >= 2 * small
            && let Ok(larger) = build(context, span, large).await
        {
            built = larger;
        }
        let (listing, is_sound) = (Rc::new(built.0), built.1);
        let in_use = InUse::of(&listing, Class::State).map_err(|lack| Lack {
            // The next try makes a listing that is only as large as there is room for.
            bytes: lack.bytes.min(SLACK),
            ..lack
        })?;
        // A page that could not be read may be read the next time.
        if is_sound && context.volume.superblock().generation == generation {
            self.cached.borrow_mut().remove(span);
            self.insert(Rc::new(span.clone()), listing);
        }
        Ok(in_use)
    }

    /// The budget for a new listing, which leaves some of what is left to the next one.
    fn budget_now(&self, Context { memory, .. }: Context<'_>) -> usize {
        let ample = memory.within_reach(Class::Optional) / 4 * 5;
        let scant = memory.within_reach(Class::State) / 256;
        ample.max(scant).min(self.budget).max(LEAST)
    }

    /// Drops the listing that has been out of use for longest, and says whether there was one.
    pub fn evict(&self) -> bool {
        let mut cached = self.cached.borrow_mut();
        let is_unused = |span: &&Rc<Span>| Rc::strong_count(&cached.listings[*span].0) == 1;
        let oldest = cached.by_use.values().find(is_unused).cloned();
        oldest.and_then(|span| cached.remove(&span)).is_some()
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

/// Claims the memory for making a listing within `budget`, and makes it.
async fn build(
    context: Context<'_>,
    span: &Span,
    budget: usize,
) -> Result<(Listing, bool), Unlisted> {
    let mut claim = context.memory.claim(Class::Working);
    context.resize(&mut claim, budget + SLACK)?;
    build::listing(context.volume, span, budget, claim).await.map_err(|_| Unlisted::Damaged)
}
