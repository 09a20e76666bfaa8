//! The words through which a client and the runtime agree on leases and on the write log.

use std::array;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use format::write_log::{LEASES, Lease};
use serde::{Deserialize, Serialize};

use super::word::Alone;
use super::{Doorbell, LOG, Word};

/// A lease, and the length of its file at its start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    /// What the client looks for on its board.
    pub lease: Lease,
    /// The length of the file.
    pub len: u64,
}

const _: () = assert!(LEASES == 1 << u8::BITS);

/// One for each client. Positions in the log are given by their low 32 bits.
#[derive(zerocopy::FromBytes)]
#[repr(C)]
pub struct Board<W> {
    /// The end of the last entry. The only word that the client writes.
    head: Alone<W>,
    /// The runtime has dealt with the entries before this.
    applied: Alone<W>,
    /// The log may be overwritten up to here.
    released: Alone<W>,
    /// Changes whenever an attribute or a name that the client may have cached does.
    names: Alone<W>,
    /// Non-zero once a queued write has failed, so that only the runtime can answer an `fsync`.
    trouble: Alone<W>,
    /// Non-zero while the runtime polls `head`; zero while the log is parked.
    polled: Alone<W>,
    /// Non-zero once the runtime takes nothing more from this client.
    dismissed: Alone<W>,
    /// A secret that goes into the checksums of a persistent log.
    salt: Alone<W>,
    leases: [W; LEASES],
}

impl<W: Default> Default for Board<W> {
    fn default() -> Self {
        let leases = array::from_fn(|_| W::default());
        Board {
            head: Default::default(),
            applied: Default::default(),
            released: Default::default(),
            names: Default::default(),
            trouble: Default::default(),
            polled: Default::default(),
            dismissed: Default::default(),
            salt: Default::default(),
            leases,
        }
    }
}

/// The client's side.
impl<W: Word> Board<W> {
    /// Whether `lease` still holds.
    pub fn holds(&self, lease: Lease) -> bool {
        self.leases[usize::from(lease.slot)].load(Acquire) == lease.number
    }

    /// Publishes the entries up to `head`, and says whether `lease` still holds. If it does,
    /// whoever revokes it will find them.
    pub fn publish(&self, head: u32, lease: Lease) -> bool {
        self.head.0.store(head, Release);
        W::fence();
        self.holds(lease)
    }

    /// Follows [`publish`](Self::publish). Calls the runtime to the log if that is parked, and says
    /// whether the eventfd must be signalled.
    pub fn summon(&self, doorbell: &Doorbell<W>) -> bool {
        self.polled.0.load(Relaxed) == 0 && doorbell.summon(LOG)
    }

    /// Whether the runtime has dropped this client, so that nothing it has cached is kept right.
    pub fn is_dismissed(&self) -> bool {
        self.dismissed.0.load(Acquire) != 0
    }

    /// How far the runtime has applied the log.
    pub fn applied(&self) -> u32 {
        self.applied.0.load(Acquire)
    }

    /// How far the log may be overwritten.
    pub fn released(&self) -> u32 {
        self.released.0.load(Acquire)
    }

    /// Cached names and attributes are right for as long as this stays what it was before the
    /// runtime was asked for them.
    pub fn names(&self) -> u32 {
        self.names.0.load(Acquire)
    }

    /// What [`data_crc`](format::write_log::data_crc) takes. It is set before any exclusive lease.
    pub fn salt(&self) -> u32 {
        self.salt.0.load(Relaxed)
    }

    /// Whether a queued write has failed.
    pub fn in_trouble(&self) -> bool {
        self.trouble.0.load(Acquire) != 0
    }
}

/// The runtime's side. It never reads back a word that it writes, since the client could have.
impl<W: Word> Board<W> {
    /// The end of the last entry, as the client claims.
    pub fn head(&self) -> u32 {
        self.head.0.load(Acquire)
    }

    /// Tells the client that the log is polled, so that it need not use the doorbell.
    pub fn unpark(&self) {
        self.polled.0.store(1, Relaxed);
    }

    /// Tries to stop polling the log. Gives false unless `is_empty`, which reads the head anew.
    pub fn park(&self, is_empty: impl FnOnce() -> bool) -> bool {
        self.polled.0.store(0, Relaxed);
        W::fence();
        let empty = is_empty();
        if !empty {
            self.unpark();
        }
        empty
    }

    /// Makes [`is_dismissed`](Self::is_dismissed) true.
    pub fn dismiss(&self) {
        self.dismissed.0.store(1, Relaxed);
        W::fence();
    }

    /// Starts a lease.
    pub fn grant(&self, lease: Lease) {
        self.leases[usize::from(lease.slot)].store(lease.number, Release);
    }

    /// Ends a lease. [`head`](Self::head) then covers every write acknowledged under it.
    pub fn revoke(&self, slot: u8) {
        self.leases[usize::from(slot)].store(0, Relaxed);
        W::fence();
    }

    /// Sets what [`applied`](Self::applied) gives.
    pub fn set_applied(&self, position: u32) {
        self.applied.0.store(position, Release);
    }

    /// Sets what [`released`](Self::released) gives.
    pub fn set_released(&self, position: u32) {
        self.released.0.store(position, Release);
    }

    /// Sets what [`names`](Self::names) gives, before the change that calls for it can be seen.
    pub fn set_names(&self, version: u32) {
        self.names.0.store(version, Relaxed);
        W::fence();
    }

    /// Sets what [`salt`](Self::salt) gives.
    pub fn set_salt(&self, salt: u32) {
        self.salt.0.store(salt, Relaxed);
    }

    /// Makes [`in_trouble`](Self::in_trouble) true.
    pub fn report_trouble(&self) {
        self.trouble.0.store(1, Release);
    }
}

#[cfg(test)]
mod model;
