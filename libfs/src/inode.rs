//! What all of a client's descriptors of one file share: its lease, and its length under that.

use std::collections::hash_map::Entry;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, RwLock};

use format::Ino;
use format::write_log::Lease;
use protocol::queue::{Call, Descriptor, Grant};
use rustc_hash::FxHashMap;

use crate::backoff::{Backoff, WORTHWHILE};
use crate::cache::Tenure;
use crate::connection::{Connection, locked};
use crate::link::Link;

/// A lease that was granted. The board says whether it still holds.
#[derive(Clone, Copy)]
pub(crate) struct Held {
    pub lease: Lease,
    pub exclusive: bool,
    pub tenure: Tenure,
    /// With every write queued so far.
    pub len: u64,
}

impl Held {
    pub fn holds(&self, link: &Link) -> bool {
        link.board().holds(self.lease)
    }

    /// How many of `wanted` bytes from `offset` the file has.
    pub fn available(&self, offset: u64, wanted: usize) -> usize {
        self.len.saturating_sub(offset).min(wanted as u64) as usize
    }
}

#[derive(Default)]
pub(crate) struct Inode {
    /// Locked while bytes are copied to or from the log and the cache, which makes a read or a
    /// write atomic, and never across a round trip.
    pub held: RwLock<Option<Held>>,
    /// Round trips that the lease has saved, roughly and only as far as it matters.
    saved: AtomicU32,
    asker: Mutex<Asker>,
}

#[derive(Default)]
struct Asker {
    backoff: Backoff,
    /// A thread has asked for a lease, and has not yet put the answer in `held`.
    asking: bool,
}

impl Inode {
    pub fn is_leased(&self, link: &Link) -> bool {
        locked(self.held.read()).is_some_and(|held| held.holds(link))
    }

    pub fn note_saved(&self) {
        let saved = self.saved.load(Relaxed);
        if saved < WORTHWHILE {
            self.saved.store(saved + 1, Relaxed);
        }
    }

    /// Notes a use that found no lease fit for it, and asks for one through `file` if it is time.
    /// Says whether there may be one now.
    pub fn acquire(&self, connection: &Connection, file: Descriptor, exclusive: bool) -> bool {
        if let Some(verdict) = self.decide(&connection.link, exclusive) {
            return verdict;
        }
        // Whatever is wrong, the read or write that follows reports it.
        let grant: Option<Grant> = connection.call(Call::Lease { file, exclusive }).unwrap_or(None);
        let mut asker = locked(self.asker.lock());
        asker.asking = false;
        let Some(Grant { lease, len }) = grant else {
            asker.backoff.lost(0);
            return false;
        };
        let tenure = connection.blocks.new_tenure();
        self.saved.store(0, Relaxed);
        *locked(self.held.write()) = Some(Held { lease, exclusive, tenure, len });
        true
    }

    /// Gives `None` if this thread is to ask, and otherwise whether there is a lease after all.
    fn decide(&self, link: &Link, exclusive: bool) -> Option<bool> {
        let mut asker = locked(self.asker.lock());
        if asker.asking {
            return Some(false);
        }
        let held = *locked(self.held.read());
        let upgrade = match held {
            Some(held) if !held.holds(link) => {
                *locked(self.held.write()) = None;
                asker.backoff.lost(self.saved.load(Relaxed));
                false
            }
            Some(held) if held.exclusive || !exclusive => return Some(true),
            shared => shared.is_some(),
        };
        asker.asking = asker.backoff.wants(exclusive) || upgrade;
        (!asker.asking).then_some(false)
    }

    /// Lets the thread to which the runtime has just granted a lease take note of it.
    pub fn await_grant(&self) {
        while locked(self.asker.lock()).asking {
            std::thread::yield_now();
        }
    }
}

/// The regular files that are open, each with its number of descriptors.
#[derive(Default)]
pub(crate) struct Inodes(Mutex<FxHashMap<Ino, (Arc<Inode>, usize)>>);

impl Inodes {
    pub fn open(&self, ino: Ino) -> Arc<Inode> {
        let mut open = locked(self.0.lock());
        let (inode, descriptors) = open.entry(ino).or_default();
        *descriptors += 1;
        inode.clone()
    }

    /// Comes before the runtime hears of it, after which the number could mean another file.
    pub fn close(&self, ino: Ino) {
        if let Entry::Occupied(mut entry) = locked(self.0.lock()).entry(ino) {
            entry.get_mut().1 -= 1;
            if entry.get().1 == 0 {
                entry.remove();
            }
        }
    }
}
