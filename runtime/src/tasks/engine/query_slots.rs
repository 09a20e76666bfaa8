//! The drive's slots for queries, and the turns in which their steps go to it.

use std::cell::Cell;
use std::rc::Rc;

use bdev::Budget;
use protocol::query::QUERIES;
use protocol::status;
use reactor::Event;
use rustix::io::Errno;

/// The queries that one user may have at once.
const PER_USER: usize = QUERIES / 2;

/// A step gets under way for each this many bytes of the budget.
const BUDGET_PER_TURN: u64 = 5 << 20;

/// More steps than this would keep checkpoints waiting for the drive's slots for calls.
const MOST_TURNS: u64 = 16;

/// Memory goes back to the system once queries have used this much, and none has run for a while.
const WORTH_TRIMMING: u64 = 3 << 20;

/// The drive's slots.
#[derive(Default)]
pub struct QuerySlots {
    /// For each, the user who has it.
    users: Vec<Option<u32>>,
    turns: Rc<Turns>,
    /// The most of the budget that steps have seen in use since memory last went back to the system.
    peak_bytes: u64,
    counts: status::Queries,
}

#[derive(Clone, Copy)]
pub struct QuerySlot {
    pub slot: u8,
    pub serial: u64,
}

impl QuerySlots {
    pub fn counts(&self) -> status::Queries {
        self.counts
    }

    pub fn count_pinned_file(&mut self) {
        self.counts.pinned_files += 1;
    }

    pub fn count_busy_file(&mut self) {
        self.counts.busy_files += 1;
    }

    pub fn count_moved_blocks(&mut self, blocks: u64) {
        self.counts.moved_blocks += blocks;
    }

    /// Notes how much of their budget queries use, as a step asks for its turn.
    pub fn turns(&mut self, used: u64) -> Rc<Turns> {
        self.peak_bytes = self.peak_bytes.max(used);
        self.turns.clone()
    }

    /// Whether no query runs, and the last ones used enough memory to give some back to the system.
    pub fn is_worth_trimming(&self) -> bool {
        self.counts.running == 0 && self.peak_bytes >= WORTH_TRIMMING
    }

    pub fn note_trimmed(&mut self) {
        self.peak_bytes = 0;
    }

    pub fn take(&mut self, uid: u32) -> Result<QuerySlot, Errno> {
        self.users.resize(QUERIES, None);
        let own = self.users.iter().filter(|&&user| user == Some(uid)).count();
        let free = self.users.iter().position(Option::is_none).filter(|_| own < PER_USER);
        let slot = free.ok_or(Errno::AGAIN)?;
        self.users[slot] = Some(uid);
        self.counts.started += 1;
        self.counts.running += 1;
        Ok(QuerySlot { slot: slot as u8, serial: self.counts.started })
    }

    pub fn leave(&mut self, taken: QuerySlot) {
        self.users[usize::from(taken.slot)] = None;
        self.counts.running -= 1;
    }
}

/// Lets steps go to the drive in the order in which they came.
#[derive(Default)]
pub struct Turns {
    taken: Cell<u64>,
    ended: Cell<u64>,
    freed: Event,
}

/// The right to have one step under way.
pub struct Turn(Rc<Turns>);

impl Turns {
    pub async fn take(self: Rc<Turns>, budget: &Budget) -> Turn {
        let at_once = (budget.limit() / BUDGET_PER_TURN).clamp(1, MOST_TURNS);
        let (number, turn) = (self.taken.replace(self.taken.get() + 1), Turn(self));
        turn.0.freed.until(|| number < turn.0.ended.get() + at_once).await;
        turn
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.0.ended.update(|ended| ended + 1);
        self.0.freed.notify();
    }
}
