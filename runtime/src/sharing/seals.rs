//! The update synchronizer: a close or an `fsync` makes a version of its file, at the very place
//! among the queued writes where it came.

use std::collections::VecDeque;

use format::Ino;
use rustix::io::Errno;

use super::{lease, publish};
use crate::engine::Engine;
use crate::state::State;

/// More than a client that keeps to its credit can have waiting.
const MOST_DUE: usize = 4096;

/// The seals that wait for one client's log.
#[derive(Default)]
pub struct Seals {
    /// Each with the position that the log has to reach, in order.
    due: VecDeque<(u64, Ino)>,
    /// How much of the log had been fetched when the client's notices were last read.
    read_at: u64,
    /// Kept for its capacity.
    notices: Vec<(Ino, u32)>,
}

impl Seals {
    /// If not, no write may be skipped for a later one: a version may lie between them.
    pub fn is_empty(&self) -> bool {
        self.due.is_empty()
    }

    /// Whether `ino` is the next to be sealed, when the log reaches `position`.
    pub fn is_next(&self, ino: Ino, position: u64) -> bool {
        self.due.front() == Some(&(position, ino))
    }
}

/// Seals a cached file with every write that has been queued so far.
pub fn seal(state: &mut State, ino: Ino) {
    take_all_notices(state);
    seal_at(state, ino, None);
}

/// `at` is a client and the low bits of a position in its log. Any other's log counts to its end.
fn seal_at(state: &mut State, ino: Ino, at: Option<(usize, u32)>) {
    if let Some(holder) = state.cache.peek(ino).and_then(|inode| lease::writer(inode)) {
        let attached = &mut state.sharing.clients[holder];
        let (applied, mut position) = (attached.log.applied, attached.claimed_head());
        if let Some((_, low)) = at.filter(|&(client, _)| client == holder) {
            let ahead = low.wrapping_sub(applied as u32).cast_signed();
            position = position.min(applied + u64::try_from(ahead).unwrap_or(0));
        }
        let due = &mut attached.seals.due;
        if position > applied && due.len() < MOST_DUE && attached.violation.is_none() {
            let place = due.partition_point(|&(earlier, _)| earlier <= position);
            return due.insert(place, (position, ino));
        }
    }
    make(state, ino);
}

/// Makes a file's present state its latest version, on every node.
pub fn make(state: &mut State, ino: Ino) {
    state.versions.seal(&mut state.space, ino);
    if state.replication.is_some() {
        crate::replica::note_seal(state, ino);
    }
}

fn take_notices(state: &mut State, client: usize) {
    let mut notices = std::mem::take(&mut state.sharing.clients[client].seals.notices);
    state.sharing.clients[client].port.take_syncs(&mut |ino, low| notices.push((ino, low)));
    notices.drain(..).for_each(|(ino, low)| seal_at(state, ino, Some((client, low))));
    state.sharing.clients[client].seals.notices = notices;
}

/// Learns of the `fsync`s that clients have answered themselves. It comes before any change that is
/// not queued, and before a lease.
pub fn take_all_notices(state: &mut State) {
    if state.redo.is_some() {
        for client in 0..state.sharing.clients.capacity() {
            if state.sharing.clients.contains(client) {
                take_notices(state, client);
            }
        }
    }
}

/// Comes before a queued write is dealt with, when the log has been fetched as far as `fetched_to`.
/// A client posts a notice before its next write, so one look after each fetch finds it in time.
pub(super) fn before_entry(state: &mut State, client: usize, fetched_to: u64) {
    let read_at = &mut state.sharing.clients[client].seals.read_at;
    if std::mem::replace(read_at, fetched_to) != fetched_to && state.redo.is_some() {
        take_notices(state, client);
    }
}

/// Makes the seals that are due up to `position` of a client's log.
pub(super) fn pass(state: &mut State, client: usize, position: u64) {
    while let Some(&(at, ino)) = state.sharing.clients[client].seals.due.front()
        && at <= position
    {
        state.sharing.clients[client].seals.due.pop_front();
        make(state, ino);
    }
}

/// Makes the versions of every close and `fsync` that has returned.
pub async fn catch_up(engine: &Engine) -> Result<(), Errno> {
    let behind: Vec<usize> = {
        let state = &mut *engine.state();
        take_all_notices(state);
        let clients = state.sharing.clients.iter();
        clients.filter(|(_, client)| !client.seals.is_empty()).map(|(id, _)| id).collect()
    };
    for client in behind {
        publish::drain(engine, client).await?;
    }
    Ok(())
}
