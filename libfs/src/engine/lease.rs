//! What all of a client's descriptors of one file share: its lease, and its length under that lease.

use std::collections::hash_map::Entry;
use std::ops::Deref;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};

use format::Ino;
use format::write_log::Lease;
use protocol::queue::{Board, Grant};
use rustc_hash::FxHashMap;

use super::backoff::{Backoff, WORTHWHILE};
use super::cache::Generation;
use super::sync::locked;

/// A lease that was granted. The board says whether it still holds.
#[derive(Clone, Copy)]
pub(super) struct Granted {
    pub lease: Lease,
    pub exclusive: bool,
    /// What the blocks that are read under this lease are cached under.
    pub generation: Generation,
    /// The file's length, with every write queued so far.
    len: u64,
}

impl Granted {
    pub fn file_len(&self) -> u64 {
        self.len
    }

    /// How many of `wanted` bytes from `offset` the file has.
    pub fn available(&self, offset: u64, wanted: usize) -> usize {
        usize::try_from(self.len.saturating_sub(offset)).map_or(wanted, |rest| rest.min(wanted))
    }
}

/// A lease that held when it was locked. It is kept while bytes are copied to or from the log and
/// the cache, which makes a read or a write atomic, and never across a round trip.
pub(super) struct LeaseGuard<Guard> {
    granted: Granted,
    guard: Guard,
}

type ReadGuard<'a> = LeaseGuard<RwLockReadGuard<'a, Option<Granted>>>;
type WriteGuard<'a> = LeaseGuard<RwLockWriteGuard<'a, Option<Granted>>>;

impl<Guard> Deref for LeaseGuard<Guard> {
    type Target = Granted;

    fn deref(&self) -> &Granted {
        &self.granted
    }
}

impl WriteGuard<'_> {
    /// Notes a queued write that ends at `end`.
    #[inline]
    pub fn extend_to(&mut self, end: u64) {
        if end > self.granted.len {
            self.granted.len = end;
            *self.guard = Some(self.granted);
        }
    }
}

/// The lease on one file, and the decision when to ask for it.
#[derive(Default)]
pub(super) struct FileLease {
    granted: RwLock<Option<Granted>>,
    /// Round trips that the lease has saved, roughly and only as far as it matters.
    saved: AtomicU32,
    requests: Mutex<Requests>,
}

#[derive(Default)]
struct Requests {
    backoff: Backoff,
    /// A thread has asked for a lease, and has not yet put the answer in `granted`.
    pending: bool,
}

/// What a use that found no fit lease does next.
enum Decision {
    /// Another thread has got one meanwhile.
    Leased,
    GoWithout,
    Request,
}

impl FileLease {
    /// Locks the lease for a read, if one holds.
    #[inline]
    pub fn for_reading(&self, board: &Board<AtomicU32>) -> Option<ReadGuard<'_>> {
        let guard = locked(self.granted.read());
        let granted = guard.filter(|granted| board.holds(granted.lease))?;
        Some(LeaseGuard { granted, guard })
    }

    /// Locks the lease for a write, if an exclusive one holds.
    #[inline]
    pub fn for_writing(&self, board: &Board<AtomicU32>) -> Option<WriteGuard<'_>> {
        let guard = locked(self.granted.write());
        let granted = guard.filter(|granted| granted.exclusive && board.holds(granted.lease))?;
        Some(LeaseGuard { granted, guard })
    }

    /// Notes that the lease has saved a round trip.
    pub fn note_saved(&self) {
        let saved = self.saved.load(Relaxed);
        if saved < WORTHWHILE {
            self.saved.store(saved + 1, Relaxed);
        }
    }

    /// Notes a use that found no lease fit for it, and calls `request` if it is time to ask the
    /// runtime. Says whether there may be a lease afterwards.
    pub fn acquire(
        &self,
        board: &Board<AtomicU32>,
        exclusive: bool,
        request: impl FnOnce() -> Option<(Grant, Generation)>,
    ) -> bool {
        let answer = match self.decide(board, exclusive) {
            Decision::Leased => return true,
            Decision::GoWithout => return false,
            Decision::Request => request(),
        };
        let mut requests = locked(self.requests.lock());
        requests.pending = false;
        let Some((Grant { lease, len }, generation)) = answer else {
            requests.backoff.lost(0);
            return false;
        };
        self.saved.store(0, Relaxed);
        *locked(self.granted.write()) = Some(Granted { lease, exclusive, generation, len });
        true
    }

    fn decide(&self, board: &Board<AtomicU32>, exclusive: bool) -> Decision {
        let mut requests = locked(self.requests.lock());
        if requests.pending {
            return Decision::GoWithout;
        }
        let granted = *locked(self.granted.read());
        let upgrade = match granted {
            Some(granted) if !board.holds(granted.lease) => {
                *locked(self.granted.write()) = None;
                requests.backoff.lost(self.saved.load(Relaxed));
                false
            }
            Some(granted) if granted.exclusive || !exclusive => return Decision::Leased,
            shared => shared.is_some(),
        };
        requests.pending = requests.backoff.wants(exclusive) || upgrade;
        if requests.pending { Decision::Request } else { Decision::GoWithout }
    }

    /// Whether a thread has asked for a lease, and has yet to take note of the answer.
    pub fn is_requested(&self) -> bool {
        locked(self.requests.lock()).pending
    }
}

/// The leases of the regular files that are open, each with its file's number of descriptors.
#[derive(Default)]
pub(super) struct LeaseTable(Mutex<FxHashMap<Ino, (Arc<FileLease>, usize)>>);

impl LeaseTable {
    pub fn open(&self, ino: Ino) -> Arc<FileLease> {
        let mut open = locked(self.0.lock());
        let (lease, descriptors) = open.entry(ino).or_default();
        *descriptors += 1;
        lease.clone()
    }

    /// Must come before the runtime hears of the close, after which `ino` could mean another file.
    pub fn close(&self, ino: Ino) {
        if let Entry::Occupied(mut entry) = locked(self.0.lock()).entry(ino) {
            entry.get_mut().1 -= 1;
            if entry.get().1 == 0 {
                entry.remove();
            }
        }
    }
}
