//! The drive's account of the memory that queries take.
//!
//! The drive uses at most three quarters of the budget, so that the runtime always has the rest.
//! Every claim has a [`Class`]. Memory that the drive can take back may fill that share. Memory that
//! a paused query keeps has lower ceilings, so there is always room for some query to work.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use bdev::{Budget, Reservation};

/// The part of the share that paused queries can never hold. An ordinary query compiles its pattern
/// and works in this much. A small budget keeps only half of the share for that.
const FOR_WORK: usize = 5 << 20;
/// Freeing less than this is not worth a trim of the heap.
const WORTH_TRIMMING: usize = 3 << 20;

/// What a claim is for, which decides how much all such claims may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// Buffers, compiled patterns and caches, which the drive can take back and make again.
    Working,
    /// The little that a query cannot do without, even while it is paused.
    State,
    /// Large state of a kernel, such as many neighbours. It leaves room for the `State` of others.
    Bulk,
    /// State that only makes a query faster. It leaves room for the other two.
    Optional,
}

/// A claim could not grow by `bytes`.
#[derive(Clone, Copy, Debug)]
pub struct Lack {
    pub class: Class,
    pub bytes: usize,
}

/// The drive's share of the budget for queries. Clones share the account.
#[derive(Clone)]
pub struct Memory(Rc<Account>);

struct Account {
    budget: Budget,
    /// The sum of all claims.
    reserved: RefCell<Reservation>,
    /// The sum of those that are not `Working`.
    kept: Cell<usize>,
    /// The highest sum since [`Memory::trim`] last gave memory to the system.
    peak: Cell<usize>,
}

/// A part of the [`Memory`], which goes back when this is dropped.
pub struct Claim {
    memory: Memory,
    class: Class,
    bytes: usize,
}

impl Memory {
    pub fn new(budget: Budget) -> Memory {
        let reserved = RefCell::new(budget.reserve(0).expect("nothing always fits"));
        Memory(Rc::new(Account { budget, reserved, kept: Cell::new(0), peak: Cell::new(0) }))
    }

    /// A claim of no bytes yet.
    pub(super) fn claim(&self, class: Class) -> Claim {
        Claim { memory: self.clone(), class, bytes: 0 }
    }

    fn used(&self) -> usize {
        self.0.reserved.borrow().bytes() as usize
    }

    /// The bytes of the claims that the drive cannot take back.
    pub(super) fn kept(&self) -> usize {
        self.0.kept.get()
    }

    /// The most that all claims may take if `class` is `Working`, and otherwise the most that
    /// [`kept`](Self::kept) may reach by a claim of that class.
    pub(super) fn ceiling(&self, class: Class) -> usize {
        let share = self.0.budget.limit() as usize / 4 * 3;
        let state = share - FOR_WORK.min(share / 2);
        match class {
            Class::Working => share,
            Class::State => state,
            Class::Bulk => state / 7 * 6,
            Class::Optional => state / 7 * 4,
        }
    }

    /// The bytes that are free in the share, and that the runtime has not taken.
    pub(super) fn free(&self) -> usize {
        let in_budget = self.0.budget.limit().saturating_sub(self.0.budget.used()) as usize;
        in_budget.min(self.ceiling(Class::Working) - self.used())
    }

    /// The most that claims of `class` could grow by, if all `Working` memory were taken back.
    pub(super) fn within_reach(&self, class: Class) -> usize {
        let reclaimable = self.free() + self.used() - self.kept();
        reclaimable.min(self.ceiling(class).saturating_sub(self.kept()))
    }

    /// Gives freed memory to the system, if enough has been freed to be worth the time.
    pub(super) fn trim(&self) {
        if self.0.peak.get() >= self.used() + WORTH_TRIMMING {
            self.0.peak.set(self.used());
            bdev::trim_heap();
        }
    }
}

impl Claim {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Makes the claim `bytes` large, out of memory that is free. Shrinking never fails.
    pub fn resize(&mut self, bytes: usize) -> Result<(), Lack> {
        if bytes == self.bytes {
            return Ok(());
        }
        let (memory, account) = (&self.memory, &*self.memory.0);
        let more = bytes.saturating_sub(self.bytes);
        let used = memory.used() - self.bytes + bytes;
        let fits = more <= memory.free().min(memory.within_reach(self.class));
        if !fits || !account.reserved.borrow_mut().resize(used as u64) {
            return Err(Lack { class: self.class, bytes: more });
        }
        if self.class != Class::Working {
            account.kept.update(|kept| kept - self.bytes + bytes);
        }
        account.peak.update(|peak| peak.max(used));
        self.bytes = bytes;
        Ok(())
    }

    /// Gives back all but `bytes`.
    pub fn shrink_to(&mut self, bytes: usize) {
        self.resize(bytes.min(self.bytes)).expect("a claim can always shrink");
    }

    /// Puts the claim's bytes into another class, if its ceiling allows.
    pub fn reclassify(&mut self, class: Class) -> Result<(), Lack> {
        let counted = |class| if class == Class::Working { 0 } else { self.bytes };
        let kept = self.memory.kept() - counted(self.class) + counted(class);
        if kept > self.memory.ceiling(class) {
            return Err(Lack { class, bytes: self.bytes });
        }
        self.memory.0.kept.set(kept);
        self.class = class;
        Ok(())
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_paused_queries_keep_leaves_room_for_work_and_for_the_runtime() {
        let budget = Budget::new(32 << 20);
        let memory = Memory::new(budget.clone());
        let classes = [Class::Optional, Class::Bulk, Class::State, Class::Working];
        let claims = classes.map(|class| {
            let mut claim = memory.claim(class);
            while claim.resize(claim.bytes() + (1 << 20)).is_ok() {}
            claim
        });
        assert_eq!(claims.each_ref().map(|claim| claim.bytes() >> 20), [10, 6, 3, 5]);
        assert_eq!(budget.used(), 24 << 20);
        drop(claims);
        assert_eq!((budget.used(), memory.kept()), (0, 0));
    }
}
