//! Sharing files among clients that cache and queue.
//!
//! The runtime never waits for a client. It ends a lease by changing a word on the client's board,
//! and applies the client's queued writes itself.

mod client;
mod fetch;
pub mod lease;
pub mod publish;
pub mod seals;
mod superseded;

use std::rc::Rc;
use std::sync::atomic::AtomicU32;

use format::Ino;
use format::write_log::CREDIT_BLOCKS;
use format::write_log::LEASES;
use pmem::LogSource;
use protocol::queue::{Board, Violation};
use protocol::status;
use slab::Slab;

use crate::cache::Inode;
use crate::state::{Shortage, Stall};
pub use client::Client;

/// The memory that one client shares with the runtime. The client can write any of it at any time.
pub trait Port {
    /// Its leases and the positions in its write log.
    fn board(&self) -> &Board<AtomicU32>;

    /// Its write log.
    fn log(&self) -> &dyn LogSource;

    /// The size of the log: a power of two from `MIN_CAPACITY` to `MAX_CAPACITY`.
    fn log_capacity(&self) -> usize;

    /// The name of the log in the [`LogStore`](pmem::LogStore), where it is durably. A runtime
    /// with persistent logs lets no other client queue writes.
    fn log_id(&self) -> Option<u64>;

    /// Tells the client until when it can rely on its leases, in a cluster.
    fn set_horizon(&self, _horizon: u64) {}

    /// Gives `each` the `fsync`s that the client has answered by itself since the last call: a file
    /// that it has open for writing, and the low bits of where its log ended.
    fn take_syncs(&self, _each: &mut dyn FnMut(Ino, u32)) {}
}

/// The clients, by number.
#[derive(Default)]
pub struct Sharing {
    pub clients: Slab<Attached>,
    /// The clients that hold an exclusive lease.
    pub writers: Vec<usize>,
    /// No more leases are granted.
    pub closed: bool,
    /// Only the runtime can answer an `fsync`.
    troubled: bool,
    horizon: u64,
    /// The counters. The leases held now are counted when they are asked for.
    pub counts: status::Sharing,
}

pub struct Attached {
    port: Rc<dyn Port>,
    /// By slot.
    leases: Vec<Option<Held>>,
    /// The number of the last lease granted, whose low byte is its slot.
    last_lease: u32,
    exclusive: usize,
    names: u32,
    /// Its row in the runtime's persistent file.
    pub row: Option<usize>,
    pub log: publish::Progress,
    seals: seals::Seals,
    violation: Option<Violation>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Held {
    ino: Ino,
    number: u32,
    exclusive: bool,
    /// Where the log ended when the lease was revoked. Later entries were not acknowledged under it.
    revoked_at: Option<u64>,
}

impl Attached {
    fn new(port: Rc<dyn Port>) -> Attached {
        let (last_lease, exclusive, names, row, log, violation) = Default::default();
        Attached {
            port,
            leases: vec![None; LEASES],
            last_lease,
            exclusive,
            names,
            row,
            log,
            seals: Default::default(),
            violation,
        }
    }

    pub fn board(&self) -> &Board<AtomicU32> {
        self.port.board()
    }

    fn forget_names(&mut self) {
        self.names = self.names.wrapping_add(1);
        self.port.board().set_names(self.names);
    }

    /// Clears a lease's word. The lease lasts until the writes queued under it have been applied.
    fn revoke(&mut self, slot: u8) {
        if self.leases[usize::from(slot)].is_some_and(|held| held.revoked_at.is_none()) {
            self.board().revoke(slot);
            let head = self.claimed_head();
            self.leases[usize::from(slot)].iter_mut().for_each(|held| held.revoked_at = Some(head));
        }
    }

    fn revoke_all(&mut self) {
        (0..=u8::MAX).for_each(|slot| self.revoke(slot));
    }

    fn claimed_head(&self) -> u64 {
        self.log.applied + u64::from(self.board().head().wrapping_sub(self.log.applied as u32))
    }
}

impl Sharing {
    /// The blocks that clients may queue without asking.
    pub fn promised_blocks(&self) -> u64 {
        self.writers.len() as u64 * CREDIT_BLOCKS
    }

    pub fn status(&self) -> status::Sharing {
        let held = || self.clients.iter().flat_map(|(_, client)| client.leases.iter().flatten());
        let count = |exclusive| held().filter(|held| held.exclusive == exclusive).count() as u64;
        status::Sharing {
            exclusive_leases: count(true),
            shared_leases: count(false),
            ..self.counts
        }
    }

    /// Has whoever cached a path to or through `inode` forget it.
    pub fn invalidate(&mut self, inode: &mut Inode) {
        if inode.watchers != 0 {
            let watchers = std::mem::take(&mut inode.watchers);
            let watching =
                self.clients.iter_mut().filter(|(id, _)| watchers & watcher_bit(*id) != 0);
            watching.for_each(|(_, client)| client.forget_names());
        }
    }

    /// Ends the shared leases on `inode`, and says whether there were any.
    fn revoke_readers(&mut self, inode: &mut Inode) -> bool {
        let readers = inode
            .leases
            .as_mut()
            .map(|leases| std::mem::take(&mut leases.readers))
            .unwrap_or_default();
        for &(id, slot) in &readers {
            self.clients[id].board().revoke(slot);
            self.clients[id].leases[usize::from(slot)] = None;
        }
        self.counts.revocations += readers.len() as u64;
        !readers.is_empty()
    }

    /// Waits for the end of an exclusive lease that is in the way.
    fn contest(&mut self, holder @ (client, slot): lease::Holder) -> Stall {
        let held = self.clients[client].leases[usize::from(slot)];
        self.counts.revocations += u64::from(held.is_some_and(|held| held.revoked_at.is_none()));
        Stall::Wait(Shortage::Lease(holder))
    }

    /// An inode leaves the cache, so its changes could no longer be passed on. It has no exclusive
    /// lease, since that holds it open.
    pub fn forget(&mut self, inode: &mut Inode) {
        self.invalidate(inode);
        self.revoke_readers(inode);
    }

    /// Any client may sync a file that has lost a write, so from now on all of them have to ask.
    fn report_trouble(&mut self) {
        self.troubled = true;
        self.clients.iter().for_each(|(_, client)| client.board().report_trouble());
    }

    /// Only the runtime can answer an `fsync` in a cluster, and leases last only until `horizon`.
    pub fn set_horizon(&mut self, horizon: u64) {
        (self.horizon, self.troubled) = (horizon, true);
        self.clients.iter().for_each(|(_, client)| client.port.set_horizon(horizon));
    }

    /// Sends every client to the runtime for everything from now on.
    pub fn shut(&mut self) {
        self.closed = true;
        self.report_trouble();
        for (_, client) in &mut self.clients {
            client.forget_names();
            client.revoke_all();
        }
    }
}

/// Clients share the bits of [`Inode::watchers`], which at worst empties a cache needlessly.
fn watcher_bit(client: usize) -> u64 {
    1 << (client % 64)
}
