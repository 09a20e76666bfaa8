//! Who caches what among the clients, and what they have queued.
//!
//! A file has one exclusive lease, or any number of shared ones, or none. With none, every read and
//! write goes to the runtime. Reading a file takes nothing from its holder: the reader has the
//! holder's queued writes applied first. Only a change, or a lease for somebody else, ends one. The
//! runtime never waits for a client. It ends a lease by changing a word on the client's board, and
//! applies the client's queued writes itself.
#![warn(clippy::cast_possible_truncation, clippy::cast_sign_loss, clippy::cast_possible_wrap)]

mod client;
mod fetched;
mod port;

use std::rc::Rc;
use std::time::Duration;

use format::write_log::{CREDIT_BLOCKS, Lease};
use format::{Ino, Time};
use protocol::status;
use rustc_hash::FxHashMap;
use slab::Slab;
use tracing::warn;

use super::stall::{Conflict, LeaseSlot, Stall, Step};
pub use client::Attached;
pub use port::Port;

/// After a conflict, a file goes without leases for this long.
const CONTENDED: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct Coherence {
    clients: Slab<Attached>,
    /// The clients that have ever attached.
    serials: u64,
    /// The cached inodes of which some client has, or has had, a lease or a path.
    files: FxHashMap<Ino, Holders>,
    /// The clients that hold an exclusive lease.
    writers: Vec<usize>,
    /// No more leases are granted.
    closed: bool,
    /// Only the runtime can answer an `fsync`.
    troubled: bool,
    horizon: u64,
    /// The counters. The leases held now are counted when they are asked for.
    counts: status::Sharing,
}

/// Who caches one inode.
#[derive(Default)]
struct Holders {
    /// A bit for the clients that have cached a path to it or through it.
    watchers: u64,
    leases: Option<Box<Leases>>,
}

#[derive(Default)]
struct Leases {
    exclusive: Option<LeaseSlot>,
    readers: Vec<LeaseSlot>,
    conflict_at: Time,
    /// Until this round of the journal has finished, recovery would take data from a client's log.
    queued_until: u64,
}

/// A lease that can be granted once the slots that it `replaces` have been emptied.
pub struct Planned {
    pub lease: Lease,
    pub replaces: [Option<LeaseSlot>; 2],
}

/// Clients share the bits of [`Holders::watchers`], which at worst empties a cache needlessly.
fn watcher_bit(client: usize) -> u64 {
    1 << (client % 64)
}

impl Coherence {
    /// Takes on a client, and gives its number and its serial.
    pub fn attach(&mut self, port: Rc<dyn Port>) -> (usize, u64) {
        self.serials += 1;
        port.set_horizon(self.horizon);
        if self.troubled {
            port.board().report_trouble();
        }
        (self.clients.insert(Attached::new(port, self.serials)), self.serials)
    }

    pub fn detach(&mut self, client: usize) -> Attached {
        assert!(
            !self.clients[client].is_writer(),
            "a client's queued writes are applied before it goes"
        );
        self.clients.remove(client)
    }

    /// A client that the caller knows to be attached.
    pub fn client(&mut self, client: usize) -> &mut Attached {
        &mut self.clients[client]
    }

    /// Whichever client has this number now.
    pub fn find(&mut self, client: usize) -> Option<&mut Attached> {
        self.clients.get_mut(client)
    }

    /// Above the number of every client.
    pub fn client_limit(&self) -> usize {
        self.clients.capacity()
    }

    /// The clients that may queue writes.
    pub fn writers(&self) -> Vec<usize> {
        self.writers.clone()
    }

    /// The clients with seals that wait for their logs.
    pub fn sealing(&self) -> Vec<usize> {
        self.clients.iter().filter(|(_, client)| client.has_seals()).map(|(id, _)| id).collect()
    }

    pub fn is_closed(&self) -> bool {
        self.closed
    }

    fn leases(&self, ino: Ino) -> Option<&Leases> {
        self.files.get(&ino)?.leases.as_deref()
    }

    fn leases_mut(&mut self, ino: Ino) -> Option<&mut Leases> {
        self.files.get_mut(&ino)?.leases.as_deref_mut()
    }

    pub fn exclusive_lease(&self, ino: Ino) -> Option<LeaseSlot> {
        self.leases(ino)?.exclusive
    }

    /// The client whose queued writes the runtime's view of `ino` may lack.
    pub fn writer(&self, ino: Ino) -> Option<usize> {
        self.exclusive_lease(ino).map(|(client, _)| client)
    }

    /// Whether the lease in a slot is exclusive, and two numbers that tell it from any other.
    pub fn lease_in(&self, (client, slot): LeaseSlot) -> Option<(bool, u32, u64)> {
        let attached = self.clients.get(client)?;
        attached.lease(slot).map(|held| (held.exclusive, held.number, attached.serial()))
    }

    /// The round of the journal until whose end recovery would take data of `ino` from a client's log.
    pub fn queued_until(&self, ino: Ino) -> u64 {
        self.leases(ino).map_or(0, |leases| leases.queued_until)
    }

    pub fn set_queued_until(&mut self, ino: Ino, round: u64) {
        self.leases_mut(ino).expect("a write is queued under a lease").queued_until = round;
    }

    /// Notes that `client` caches a path to or through `ino`.
    pub fn watch(&mut self, client: usize, ino: Ino) {
        self.files.entry(ino).or_default().watchers |= watcher_bit(client);
    }

    /// Has whoever cached a path to or through `ino` forget it.
    pub fn invalidate(&mut self, ino: Ino) {
        let watchers = self.files.get_mut(&ino).map_or(0, |it| std::mem::take(&mut it.watchers));
        if watchers != 0 {
            let watching =
                self.clients.iter_mut().filter(|(id, _)| watchers & watcher_bit(*id) != 0);
            watching.for_each(|(_, client)| client.forget_names());
        }
    }

    /// Ends the shared leases on `ino`, and says whether there were any.
    fn revoke_readers(&mut self, ino: Ino) -> bool {
        let readers =
            self.leases_mut(ino).map(|it| std::mem::take(&mut it.readers)).unwrap_or_default();
        for &(client, slot) in &readers {
            self.clients[client].end(slot);
        }
        self.counts.revocations += readers.len() as u64;
        !readers.is_empty()
    }

    /// Stalls until an exclusive lease that is in the way has ended.
    fn contest(&mut self, (client, slot): LeaseSlot) -> Stall {
        let held = self.clients[client].lease(slot);
        self.counts.revocations += u64::from(held.is_some_and(|held| held.revoked_at.is_none()));
        Conflict::Lease((client, slot)).into()
    }

    /// Ends whatever clients cache of a file that is to change, and stalls if one may queue writes
    /// to it.
    pub fn revoke_for_change(&mut self, ino: Ino, now: Time) -> Step<()> {
        if !self.files.contains_key(&ino) {
            return Ok(());
        }
        self.invalidate(ino);
        let had_readers = self.revoke_readers(ino);
        let Some(leases) = self.leases_mut(ino).filter(|it| had_readers || it.exclusive.is_some())
        else {
            return Ok(());
        };
        leases.conflict_at = now;
        let exclusive = leases.exclusive;
        exclusive.map_or(Ok(()), |holder| Err(self.contest(holder)))
    }

    /// Follows an inode that leaves the cache, since its changes could no longer be passed on.
    pub fn forget(&mut self, ino: Ino) {
        assert!(self.writer(ino).is_none(), "an exclusive lease holds its file open");
        self.invalidate(ino);
        self.revoke_readers(ino);
        self.files.remove(&ino);
    }

    /// Chooses the next lease of `client` on `ino`, unless the file is contended or the client gets
    /// none.
    pub fn plan(&mut self, client: usize, ino: Ino, now: Time) -> Step<Option<Planned>> {
        let nanos = |time: Time| i128::from(time.secs) * 1_000_000_000 + i128::from(time.nanos);
        let leases = self.files.entry(ino).or_default().leases.get_or_insert_default();
        let contended = nanos(now).abs_diff(nanos(leases.conflict_at)) < CONTENDED.as_nanos();
        if contended || self.closed || self.clients[client].violation().is_some() {
            return Ok(None);
        }
        if let Some(holder) = leases.exclusive {
            return Err(self.contest(holder));
        }
        let own = leases.readers.iter().copied().find(|holder| holder.0 == client);
        let lease =
            self.clients[client].next_lease().map_err(|slot| self.contest((client, slot)))?;
        Ok(Some(Planned { lease, replaces: [own, Some((client, lease.slot))] }))
    }

    /// Ends whatever other clients cache of a file that one is about to get the exclusive lease on.
    pub fn clear_for_writer(&mut self, ino: Ino) {
        self.invalidate(ino);
        self.revoke_readers(ino);
    }

    /// Grants a lease that has been planned. The client may use it from this moment.
    pub fn grant(&mut self, client: usize, lease: Lease, ino: Ino, exclusive: bool) {
        let leases = self.leases_mut(ino).expect("the lease was planned");
        assert!(leases.exclusive.is_none(), "an exclusive lease is its file's only one");
        if exclusive {
            assert!(leases.readers.is_empty(), "nobody caches a file that another may write");
            leases.exclusive = Some((client, lease.slot));
            self.counts.exclusive_grants += 1;
            self.writers.extend((!self.clients[client].is_writer()).then_some(client));
        } else {
            leases.readers.push((client, lease.slot));
            self.counts.shared_grants += 1;
        }
        self.clients[client].grant(lease, ino, exclusive);
    }

    /// Empties a slot, and gives the file if its lease was exclusive.
    pub fn end(&mut self, holder @ (client, slot): LeaseSlot) -> Option<Ino> {
        let held = self.clients[client].end(slot)?;
        let leases = self.leases_mut(held.ino).expect("a leased file lists its leases");
        if !held.exclusive {
            leases.readers.retain(|&reader| reader != holder);
            return None;
        }
        leases.exclusive = None;
        if !self.clients[client].is_writer() {
            self.writers.retain(|&writer| writer != client);
        }
        Some(held.ino)
    }

    /// The rows of the persistent logs, each with how far its log has been applied.
    pub fn applied_rows(&self) -> impl Iterator<Item = (usize, u64)> {
        self.clients.iter().filter_map(|(_, client)| Some((client.row()?, client.applied())))
    }

    /// Lets the clients of `rows` use their logs again up to those positions.
    pub fn release_rows(&mut self, rows: &[(usize, u64)]) {
        for (_, client) in &mut self.clients {
            if let Some(&(_, position)) = rows.iter().find(|(row, _)| Some(*row) == client.row()) {
                client.release(position);
            }
        }
    }

    pub fn count_read(&mut self) {
        self.counts.served_reads += 1;
    }

    pub fn count_blocking_write(&mut self) {
        self.counts.blocking_writes += 1;
    }

    pub fn count_queued_write(&mut self, superseded: bool) {
        self.counts.queued_writes += 1;
        self.counts.superseded_writes += u64::from(superseded);
    }

    /// The blocks that clients may queue without asking.
    pub fn promised_blocks(&self) -> u64 {
        self.writers.len() as u64 * CREDIT_BLOCKS
    }

    pub fn status(&self) -> status::Sharing {
        let held = || self.clients.iter().flat_map(|(_, client)| client.leases());
        let count = |exclusive| held().filter(|held| held.exclusive == exclusive).count() as u64;
        status::Sharing {
            exclusive_leases: count(true),
            shared_leases: count(false),
            ..self.counts
        }
    }

    /// Any client may sync a file that has lost a write, so from now on all of them have to ask.
    pub fn report_trouble(&mut self) {
        self.troubled = true;
        self.clients.iter().for_each(|(_, client)| client.port().board().report_trouble());
    }

    /// Only the runtime can answer an `fsync` in a cluster, and leases last only until `horizon`.
    pub fn set_horizon(&mut self, horizon: u64) {
        self.horizon = horizon;
        self.troubled = true;
        self.clients.iter().for_each(|(_, client)| client.port().set_horizon(horizon));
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

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicU32;

    use pmem::LogSource;
    use protocol::queue::Board;

    use super::*;

    /// A client whose log stays empty.
    #[derive(Default)]
    struct Idle(Board<AtomicU32>);

    impl LogSource for Idle {
        fn read(&self, _: usize, into: &mut [u8]) -> std::io::Result<()> {
            into.fill(0);
            Ok(())
        }
    }

    impl Port for Idle {
        fn board(&self) -> &Board<AtomicU32> {
            &self.0
        }

        fn log(&self) -> &dyn LogSource {
            self
        }

        fn log_capacity(&self) -> usize {
            format::write_log::MIN_CAPACITY
        }

        fn log_id(&self) -> Option<u64> {
            None
        }
    }

    #[test]
    fn a_change_ends_shared_leases_at_once_and_waits_for_an_exclusive_one() {
        let (mut coherence, port) = (Coherence::default(), Rc::new(Idle::default()));
        let (client, _) = coherence.attach(port.clone());
        let now = Time { secs: 1, nanos: 0 };
        let [shared, exclusive] = [(Ino(2), false), (Ino(3), true)].map(|(ino, exclusive)| {
            let lease = coherence.plan(client, ino, now).unwrap().unwrap().lease;
            coherence.grant(client, lease, ino, exclusive);
            lease
        });
        assert!(port.0.holds(shared));
        coherence.revoke_for_change(Ino(2), now).unwrap();
        assert!(!port.0.holds(shared) && coherence.plan(client, Ino(2), now).unwrap().is_none());

        let stall = coherence.revoke_for_change(Ino(3), now).unwrap_err();
        assert!(
            matches!(stall, Stall::Conflict(Conflict::Lease(it)) if it == (client, exclusive.slot))
        );
        assert_eq!(coherence.end((client, exclusive.slot)), Some(Ino(3)));
        assert!(
            coherence.revoke_for_change(Ino(3), now).is_ok() && coherence.promised_blocks() == 0
        );
    }
}
