//! Publishing a client's queued writes, in its order: fetch a chunk of its log, validate each entry
//! of the copy, skip those that are superseded, apply the rest, and acknowledge them on the board.
//!
//! After a failed write or flush, what is queued is still applied for whoever reads the file. It
//! then stays in memory.

use format::Ino;
use format::redo::Effect;
use format::write_log::{CREDIT_BLOCKS, Entry};
use protocol::queue::Violation;
use rustix::io::Errno;

use super::fetch::Fetched;
use super::superseded::may_skip;
use super::{Attached, Held, Port, lease};
use crate::data::write::{self, Origin};
use crate::engine::Engine;
use crate::replica;
use crate::space::admission;
use crate::state::State;

/// How far the runtime is with one log.
#[derive(Default)]
pub struct Progress {
    /// Tells this client from earlier ones that had its number.
    pub serial: u64,
    pub salt: u32,
    pub applied: u64,
    pub released: u64,
    /// The last entry that came after its lease had ended.
    pub skipped: Option<u64>,
    fetched: Fetched,
    /// An entry is being applied.
    busy: bool,
    /// Those who wait for entries, to whom it is no use that a later one would replace them.
    drains: u32,
    /// Once space has run short and the leases have been revoked: what is left of the credit.
    credit_left: Option<u64>,
}

impl Progress {
    pub fn new(serial: u64, port: &dyn Port) -> Progress {
        Progress { serial, fetched: Fetched::new(port), ..Progress::default() }
    }

    pub fn is_busy(&self) -> bool {
        self.busy
    }

    pub fn is_winding_down(&self) -> bool {
        self.credit_left.is_some()
    }

    pub fn restore_credit(&mut self) {
        self.credit_left = None;
    }
}

impl Attached {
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

    pub fn release(&mut self, position: u64) {
        self.log.released = position;
        self.board().set_released(position as u32);
    }

    /// What the data of entries is checked with, if the log is persistent.
    fn salt(&self) -> Option<u32> {
        self.row.map(|_| self.log.salt)
    }

    /// Fetches and validates the next entry, and says whether it is marked as superseded.
    fn next_entry(&mut self, head: u64) -> Option<(Entry, bool)> {
        let salt = self.salt();
        self.log.fetched.entry(&*self.port, (self.log.applied, head), salt)
    }
}

fn client(state: &mut State, id: usize, serial: u64) -> Option<&mut Attached> {
    state.sharing.clients.get_mut(id).filter(|client| client.log.serial == serial)
}

/// Applies all that a client has published so far.
pub async fn drain(engine: &Engine, id: usize) -> Result<(), Errno> {
    let (serial, target) = {
        let mut state = engine.state();
        let Some(client) = state.sharing.clients.get_mut(id) else { return Ok(()) };
        let target = client.head();
        if client.log.applied == target {
            return Ok(());
        }
        client.log.drains += 1;
        (client.log.serial, target)
    };
    let mut result = Ok(true);
    while result == Ok(true) {
        result = step(engine, id, serial, target).await;
        if result == Ok(true)
            && client(&mut engine.state(), id, serial)
                .is_some_and(|client| client.log.applied < target)
        {
            engine.reactor.breathe().await;
        }
    }
    client(&mut engine.state(), id, serial).into_iter().for_each(|client| client.log.drains -= 1);
    result.map(drop)
}

/// Applies what every client has published so far.
pub async fn drain_all(engine: &Engine) -> Result<(), Errno> {
    let writers = engine.state().sharing.writers.clone();
    for client in writers {
        drain(engine, client).await?;
    }
    Ok(())
}

/// Applies the queued writes that the runtime's view of an open file may lack.
pub async fn catch_up(engine: &Engine, ino: Ino) -> Result<(), Errno> {
    let writer = lease::writer(engine.state().cache.held(ino));
    match writer {
        Some(client) => drain(engine, client).await,
        None => Ok(()),
    }
}

/// Deals with the next entry if it starts before `target`, and says whether there was one.
pub async fn step(engine: &Engine, id: usize, serial: u64, target: u64) -> Result<bool, Errno> {
    // The client's lease implies the node's.
    replica::exempt(engine, next(engine, id, serial, target)).await
}

async fn next(engine: &Engine, id: usize, serial: u64, target: u64) -> Result<bool, Errno> {
    let is_busy = |client: &Attached| {
        client.log.serial == serial && client.log.busy && client.log.applied < target
    };
    engine.progress.until(|| !engine.state().sharing.clients.get(id).is_some_and(is_busy)).await;
    let (entry, ino, mut fetched, port, crc) = {
        let state = &mut *engine.state();
        let Some((entry, ino)) = take_entry(state, id, serial, target) else { return Ok(false) };
        let Some(ino) = ino else {
            acknowledge(state, id, &entry);
            return Ok(true);
        };
        let attached = &mut state.sharing.clients[id];
        attached.log.busy = true;
        let crc = attached.salt().map(|salt| entry.data_crc ^ salt);
        (entry, ino, attached.log.fetched.take(), attached.port.clone(), crc)
    };
    let data = fetched.data(&*port, &entry);
    let result = engine
        .run(|state| {
            let (now, attached) = (engine.now(), &state.sharing.clients[id]);
            let (row, sealed) = (attached.row, attached.seals.is_next(ino, entry.end()));
            replica::pace(state)?;
            write::write(
                state,
                ino,
                Some(entry.offset),
                data,
                Origin::Queued { crc, sealed },
                now,
            )?;
            if let Some((redo, row)) = state.redo.as_mut().zip(row) {
                redo.note(Effect::Queued { ino, row: row as u16, entry, now });
                state.cache.held(ino).queued_until = state.rounds.next();
            }
            acknowledge(state, id, &entry);
            Ok(())
        })
        .await;
    if result.is_err() && !engine.state().is_halted() {
        write::salvage(engine, ino, entry.offset, data).await;
        let state = &mut *engine.state();
        state.sharing.report_trouble();
        if !state.is_halted() {
            acknowledge(state, id, &entry);
        }
    }

    let mut state = engine.state();
    let log = &mut state.sharing.clients[id].log;
    (log.fetched, log.busy) = (fetched, false);
    engine.progress.notify();
    if log.applied < entry.end() { Err(Errno::IO) } else { Ok(true) }
}

/// The next entry, with its file unless it is to be skipped.
fn take_entry(
    state: &mut State,
    id: usize,
    serial: u64,
    target: u64,
) -> Option<(Entry, Option<Ino>)> {
    let attached = client(state, id, serial).filter(|client| client.log.applied < target)?;
    let known = attached.log.fetched.to;
    // The client's word is read only when the copy has run out, so that its cache line stays put.
    let whole = attached.next_entry(known).filter(|_| attached.violation.is_none());
    let (entry, superseded) = whole.or_else(|| {
        let head = Some(attached.head()).filter(|&head| head > attached.log.applied)?;
        attached.next_entry(head).or_else(|| {
            attached.violate();
            None
        })
    })?;
    let fetched_to = attached.log.fetched.to;
    super::seals::before_entry(state, id, fetched_to);
    let attached = &mut state.sharing.clients[id];
    let held = attached.leases[usize::from(entry.lease.slot)];
    let in_time = |held: &Held| held.revoked_at.is_none_or(|head| entry.position < head);
    let Some(held) =
        held.filter(|held| held.exclusive && held.number == entry.lease.number && in_time(held))
    else {
        attached.log.skipped = Some(entry.position);
        return Some((entry, None));
    };
    let skip = superseded
        && attached.log.drains == 0
        && attached.seals.is_empty()
        && may_skip(&state.sharing.clients[id], &entry, state.cache.held(held.ino).size.len);
    state.sharing.counts.queued_writes += 1;
    if skip {
        state.sharing.counts.superseded_writes += 1;
        return Some((entry, None));
    }

    // Credit renews itself for as long as there is room to promise it again.
    let renewed = !state.is_halted() && admission::can_promise(state, entry.blocks());
    let attached = &mut state.sharing.clients[id];
    if !renewed && !attached.log.is_winding_down() {
        attached.revoke_all();
        attached.log.credit_left = Some(CREDIT_BLOCKS);
    }
    if let Some(left) = attached.log.credit_left {
        let Some(left) = left.checked_sub(entry.blocks()) else {
            attached.violate();
            return None;
        };
        attached.log.credit_left = Some(left);
    }
    Some((entry, Some(held.ino)))
}

fn acknowledge(state: &mut State, id: usize, entry: &Entry) {
    super::seals::pass(state, id, entry.end());
    let attached = &mut state.sharing.clients[id];
    if let Some((redo, row)) = state.redo.as_mut().zip(attached.row) {
        redo.count(row, entry);
    }
    attached.log.applied = entry.end();
    attached.board().set_applied(entry.end() as u32);
    match attached.row {
        None => attached.release(entry.end()),
        Some(_) if attached.is_half_full() => state.rounds.want_one(),
        Some(_) => {}
    }
}
