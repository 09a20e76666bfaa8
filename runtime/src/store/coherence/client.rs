//! One client that caches and queues: its lease slots, and how far the runtime is with its log.
//! Nothing that is read from the client's memory is trusted.

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::atomic::AtomicU32;

use format::write_log::{CREDIT_BLOCKS, Entry, HEADER_LEN, LEASES, Lease};
use format::{BLOCK_BYTES, Ino};
use protocol::queue::{Board, Violation};

use super::fetched::Fetched;
use super::port::Port;

/// More seals than a client that keeps to its credit can have waiting.
const MOST_SEALS: usize = 4096;
/// The later entries that are searched for one that replaces a superseded write.
const LOOK_AHEAD: usize = 64;

pub struct Attached {
    port: Rc<dyn Port>,
    /// Tells this client from earlier ones that had its number.
    serial: u64,
    /// By slot.
    leases: Vec<Option<Granted>>,
    /// The number of the last lease granted, whose low byte is its slot.
    last_lease: u32,
    /// How many of the leases are exclusive.
    exclusive: usize,
    /// Counts the times that the client has been told to forget its cached paths.
    names: u32,
    /// Its row in the runtime's persistent file, and the salt of its entries' checksums.
    row: Option<(usize, u32)>,
    log: LogProgress,
    seals: Seals,
    violation: Option<Violation>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Granted {
    pub ino: Ino,
    pub number: u32,
    pub exclusive: bool,
    /// Where the log ended when the lease was revoked. Later entries were not acknowledged under it.
    pub revoked_at: Option<u64>,
}

/// How far the runtime is with one log.
#[derive(Default)]
struct LogProgress {
    applied: u64,
    released: u64,
    /// The last entry that came after its lease had ended.
    skipped: Option<u64>,
    fetched: Fetched,
    /// An entry is being applied.
    busy: bool,
    /// Those who wait for entries, to whom it is no use that a later one would replace them.
    drains: u32,
    /// Once space has run short and the leases have been revoked: what is left of the credit.
    credit_left: Option<u64>,
}

/// The seals that wait for one client's log.
#[derive(Default)]
struct Seals {
    /// Each with the position that the log has to reach, in order.
    due: VecDeque<(u64, Ino)>,
    /// How much of the log had been fetched when the client's notices were last read.
    read_at: u64,
    /// Kept for its capacity.
    notices: Vec<(Ino, u32)>,
}

/// What is needed to apply one entry, while nobody else applies any.
pub struct Applying {
    fetched: Fetched,
    port: Rc<dyn Port>,
    /// The checksum of the data, if that is a private copy and has been checked.
    pub crc: Option<u32>,
}

impl Applying {
    /// The entry's data. The client may be able to change it.
    pub fn data(&mut self, entry: &Entry) -> &[u8] {
        self.fetched.data(&*self.port, entry)
    }
}

/// The board has only the low half of each position.
fn low_bits(position: u64) -> u32 {
    u32::try_from(position & u64::from(u32::MAX)).expect("the high half is cleared")
}

/// The lease slots.
impl Attached {
    pub(super) fn new(port: Rc<dyn Port>, serial: u64) -> Attached {
        Attached {
            log: LogProgress { fetched: Fetched::new(&*port), ..LogProgress::default() },
            port,
            serial,
            leases: vec![None; LEASES],
            last_lease: 0,
            exclusive: 0,
            names: 0,
            row: None,
            seals: Seals::default(),
            violation: None,
        }
    }

    pub fn serial(&self) -> u64 {
        self.serial
    }

    pub fn port(&self) -> &dyn Port {
        &*self.port
    }

    /// What was wrong with the log, if the runtime has given up on it.
    pub fn violation(&self) -> Option<Violation> {
        self.violation
    }

    /// Whether it holds an exclusive lease, and so may queue writes.
    pub fn is_writer(&self) -> bool {
        self.exclusive > 0
    }

    pub(super) fn lease(&self, slot: u8) -> Option<Granted> {
        self.leases[usize::from(slot)]
    }

    pub(super) fn leases(&self) -> impl Iterator<Item = &Granted> {
        self.leases.iter().flatten()
    }

    /// The next lease, or the slot of an exclusive one that has to end first. A client that has used up
    /// its credit gives back all of its leases before it gets more.
    pub(super) fn next_lease(&self) -> Result<Lease, u8> {
        let number = self.last_lease.wrapping_add(1).max(1);
        let lease = Lease { slot: number.to_le_bytes()[0], number };
        let in_the_way = |&slot: &u8| {
            self.lease(slot).is_some_and(|held| held.exclusive)
                && (slot == lease.slot || self.log.credit_left.is_some())
        };
        (0..=u8::MAX).find(in_the_way).map_or(Ok(lease), Err)
    }

    pub(super) fn grant(&mut self, lease: Lease, ino: Ino, exclusive: bool) {
        let granted = Granted { ino, number: lease.number, exclusive, revoked_at: None };
        let replaced = self.leases[usize::from(lease.slot)].replace(granted);
        assert!(replaced.is_none(), "a slot is emptied before it is used again");
        self.last_lease = lease.number;
        self.exclusive += usize::from(exclusive);
        self.board().grant(lease);
    }

    /// Empties a slot, and gives the lease that was in it.
    pub(super) fn end(&mut self, slot: u8) -> Option<Granted> {
        let held = self.leases[usize::from(slot)].take()?;
        self.board().revoke(slot);
        self.exclusive -= usize::from(held.exclusive);
        if held.exclusive && self.exclusive == 0 {
            self.log.credit_left = None;
        }
        Some(held)
    }

    fn board(&self) -> &Board<AtomicU32> {
        self.port.board()
    }

    pub(super) fn forget_names(&mut self) {
        self.names = self.names.wrapping_add(1);
        self.port.board().set_names(self.names);
    }

    /// Clears a lease's word. The lease lasts until the writes queued under it have been applied.
    pub fn revoke(&mut self, slot: u8) {
        if self.leases[usize::from(slot)].is_some_and(|held| held.revoked_at.is_none()) {
            self.board().revoke(slot);
            let head = self.claimed_head();
            self.leases[usize::from(slot)].iter_mut().for_each(|held| held.revoked_at = Some(head));
        }
    }

    pub(super) fn revoke_all(&mut self) {
        (0..=u8::MAX).for_each(|slot| self.revoke(slot));
    }

    fn claimed_head(&self) -> u64 {
        self.log.applied + u64::from(self.board().head().wrapping_sub(low_bits(self.log.applied)))
    }
}

/// The write log.
impl Attached {
    /// The position up to which the log's writes have been dealt with.
    pub fn applied(&self) -> u64 {
        self.log.applied
    }

    /// The position of the last entry that was skipped because its lease had ended.
    pub fn skipped(&self) -> Option<u64> {
        self.log.skipped
    }

    /// Whether an entry is being applied.
    pub fn is_busy(&self) -> bool {
        self.log.busy
    }

    pub fn row(&self) -> Option<usize> {
        self.row.map(|(row, _)| row)
    }

    pub fn set_row(&mut self, row: usize, salt: u32) {
        self.row = Some((row, salt));
        self.board().set_salt(salt);
    }

    /// The end of the entries that the client has published.
    pub fn head(&mut self) -> u64 {
        let head = self.claimed_head();
        // A head that went back would let a lease end with one of its entries half-way through.
        let earliest = self.log.fetched.to.max(self.log.applied);
        if !(earliest..=self.log.released + self.port.log_capacity() as u64).contains(&head) {
            self.violate();
        }
        if self.violation.is_some() { self.log.applied } else { head }
    }

    /// Whether there is an entry to deal with and, if that is known, its file.
    pub fn peek(&mut self) -> Option<Option<Ino>> {
        let (position, copied) = (self.log.applied, self.log.fetched.to);
        let in_copy = position < copied && self.violation.is_none();
        let head =
            Some(if in_copy { copied } else { self.head() }).filter(|&head| head > position)?;
        if self.log.busy {
            return Some(None);
        }
        let Some((entry, _)) = self.log.fetched.header(&*self.port, position, head) else {
            self.violate();
            return None;
        };
        Some(self.leases[usize::from(entry.lease.slot)].map(|held| held.ino))
    }

    /// Gives up on the log.
    fn violate(&mut self) {
        self.violation = Some(Violation::Log);
        self.revoke_all();
    }

    /// Whether the persistent log is so full that the journal should release some of it.
    pub fn is_half_full(&self) -> bool {
        self.log.applied - self.log.released >= self.port.log_capacity() as u64 / 2
    }

    pub(super) fn release(&mut self, position: u64) {
        debug_assert!(position <= self.log.applied, "the client overwrites only what is applied");
        self.log.released = position;
        self.board().set_released(low_bits(position));
    }

    /// What the data of entries is checked with, if the log is persistent.
    fn salt(&self) -> Option<u32> {
        self.row.map(|(_, salt)| salt)
    }

    /// Fetches and validates the next entry, and says whether it is marked as superseded.
    fn next_entry(&mut self, head: u64) -> Option<(Entry, bool)> {
        let salt = self.salt();
        self.log.fetched.entry(&*self.port, (self.log.applied, head), salt)
    }

    /// Counts one who waits for every entry so far, and gives their end, unless there are none.
    pub fn begin_drain(&mut self) -> Option<u64> {
        let target = Some(self.head()).filter(|&head| head != self.log.applied)?;
        self.log.drains += 1;
        Some(target)
    }

    pub fn end_drain(&mut self) {
        self.log.drains -= 1;
    }

    /// The next entry, and whether it is marked as superseded. A bad one ends the use of the log.
    pub fn take_entry(&mut self) -> Option<(Entry, bool)> {
        // The client's word is read only when the copy has run out, so that its cache line stays put.
        let whole = self.next_entry(self.log.fetched.to).filter(|_| self.violation.is_none());
        whole.or_else(|| {
            let head = Some(self.head()).filter(|&head| head > self.log.applied)?;
            self.next_entry(head).or_else(|| {
                self.violate();
                None
            })
        })
    }

    /// The file that `entry` writes, unless it was queued after its lease had ended.
    pub fn file_of(&mut self, entry: &Entry) -> Option<Ino> {
        let in_time = |held: &Granted| held.revoked_at.is_none_or(|head| entry.position < head);
        let held = self
            .lease(entry.lease.slot)
            .filter(|held| held.exclusive && held.number == entry.lease.number && in_time(held));
        if held.is_none() {
            self.log.skipped = Some(entry.position);
        }
        held.map(|held| held.ino)
    }

    /// Whether leaving `entry` out of a file of `len` bytes is safe.
    ///
    /// A transaction may be taken before the writes that replace it are applied. Persistent logs bring
    /// those back after a crash. Without them, the transaction must not hold a block or a length that
    /// the file never had, so one write has to replace the entry before any other builds on it.
    pub fn may_skip(&self, entry: &Entry, len: u64) -> bool {
        // Somebody waits for this very entry, or a version may lie between it and the later one.
        if self.log.drains > 0 || self.has_seals() {
            return false;
        }
        if self.row.is_some() {
            return true;
        }
        let head = self.claimed_head();
        let after = |earlier: &Entry| {
            let (position, mut header) =
                (Some(earlier.end()).filter(|&end| end < head)?, [0; HEADER_LEN]);
            self.port.log().read_around(self.port.log_capacity(), position, &mut header).ok()?;
            Entry::decode(&header, position).ok()
        };
        let end = |entry: &Entry| entry.offset + u64::from(entry.len);
        let shares_a_block = |later: &Entry| {
            let reaches =
                |a: &Entry, b: &Entry| b.offset / BLOCK_BYTES < end(a).div_ceil(BLOCK_BYTES);
            reaches(entry, later) && reaches(later, entry)
        };
        std::iter::successors(after(entry), after)
            .take(LOOK_AHEAD)
            .find(|later| later.lease == entry.lease && (end(entry) > len || shares_a_block(later)))
            .is_some_and(|later| later.offset <= entry.offset && end(entry) <= end(&later))
    }

    /// Pays for `entry`, and says whether the client had the credit. Credit is `renewed` for as long as
    /// there is room to promise it again. After that the leases are revoked, and it runs out.
    pub fn spend_credit(&mut self, entry: &Entry, renewed: bool) -> bool {
        if !renewed && self.log.credit_left.is_none() {
            self.revoke_all();
            self.log.credit_left = Some(CREDIT_BLOCKS);
        }
        match self.log.credit_left.map(|left| left.checked_sub(entry.blocks())) {
            Some(None) => {
                self.violate();
                false
            }
            left => {
                self.log.credit_left = left.flatten();
                true
            }
        }
    }

    pub fn begin_entry(&mut self, entry: &Entry) -> Applying {
        debug_assert!(!self.log.busy, "a log's entries are applied one at a time");
        self.log.busy = true;
        let crc = self.salt().map(|salt| entry.data_crc ^ salt);
        Applying { fetched: self.log.fetched.take(), port: self.port.clone(), crc }
    }

    pub fn end_entry(&mut self, applying: Applying) {
        self.log.fetched = applying.fetched;
        self.log.busy = false;
    }

    /// Tells the client that `entry` is dealt with. A persistent log is released only by the journal.
    pub fn acknowledge(&mut self, entry: &Entry) {
        debug_assert_eq!(
            entry.position, self.log.applied,
            "entries are applied in order, and once"
        );
        self.log.applied = entry.end();
        self.board().set_applied(low_bits(entry.end()));
        if self.row.is_none() {
            self.release(entry.end());
        }
    }
}

/// The seals that wait for the log to reach them.
impl Attached {
    pub fn has_seals(&self) -> bool {
        !self.seals.due.is_empty()
    }

    /// Whether `ino` is the next to be sealed, when the log reaches `position`.
    pub fn seals_next(&self, ino: Ino, position: u64) -> bool {
        self.seals.due.front() == Some(&(position, ino))
    }

    /// Has `ino` sealed where the log ends, or at the position with the bits `low` if that is earlier.
    /// Gives false if the seal is to be made at once instead.
    pub fn defer_seal(&mut self, ino: Ino, low: Option<u32>) -> bool {
        let applied = self.log.applied;
        let mut position = self.claimed_head();
        if let Some(low) = low {
            let ahead = low.wrapping_sub(low_bits(applied)).cast_signed();
            position = position.min(applied + u64::try_from(ahead).unwrap_or(0));
        }
        let due = &mut self.seals.due;
        let waits = position > applied && due.len() < MOST_SEALS && self.violation.is_none();
        if waits {
            due.insert(due.partition_point(|&(earlier, _)| earlier <= position), (position, ino));
        }
        waits
    }

    /// The next file whose seal is due at or before `position`.
    pub fn pop_seal(&mut self, position: u64) -> Option<Ino> {
        self.seals.due.front().filter(|&&(at, _)| at <= position)?;
        self.seals.due.pop_front().map(|(_, ino)| ino)
    }

    /// Whether more of the log has been fetched since the last call.
    pub fn has_fetched_more(&mut self) -> bool {
        std::mem::replace(&mut self.seals.read_at, self.log.fetched.to) != self.log.fetched.to
    }

    /// The `fsync`s that the client has answered by itself since the last call.
    pub fn take_syncs(&mut self) -> Vec<(Ino, u32)> {
        let mut notices = std::mem::take(&mut self.seals.notices);
        self.port.take_syncs(&mut |ino, low| notices.push((ino, low)));
        notices
    }

    /// Takes that list back for its capacity.
    pub fn recycle_syncs(&mut self, mut notices: Vec<(Ino, u32)>) {
        notices.clear();
        self.seals.notices = notices;
    }
}
