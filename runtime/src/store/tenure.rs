//! When a cached inode, name or chunk may be evicted.

use format::Seq;

/// Stands for the transaction of a change that is in none yet.
pub const UNLOGGED: Seq = Seq(u64::MAX);

#[derive(Clone, Copy, Default)]
pub struct Tenure {
    /// The cache's lap at the last use.
    used: u32,
    /// Until the transactions before this one are checkpointed, the drive's version is older.
    pinned_until: Seq,
}

impl Tenure {
    pub fn new(lap: u32) -> Tenure {
        Tenure { used: lap, pinned_until: Seq(0) }
    }

    pub fn note_use(&mut self, lap: u32) {
        self.used = lap;
    }

    /// Notes a change, and says whether it is the first since the last transaction.
    pub fn mark(&mut self) -> bool {
        std::mem::replace(&mut self.pinned_until, UNLOGGED) != UNLOGGED
    }

    /// Notes that every change so far is in a transaction before `next`.
    pub fn logged(&mut self, next: Seq) {
        self.pinned_until = next;
    }

    pub fn is_unlogged(self) -> bool {
        self.pinned_until == UNLOGGED
    }

    /// Whether the drive's version is older.
    pub fn is_pinned(self, checkpointed: Seq) -> bool {
        self.pinned_until > checkpointed
    }

    pub fn may_go(self, used_before: u32, checkpointed: Seq) -> bool {
        self.used < used_before && !self.is_pinned(checkpointed)
    }
}
