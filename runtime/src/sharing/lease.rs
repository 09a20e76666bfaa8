//! Granting and ending leases.
//!
//! A file has one exclusive lease, or any number of shared ones, or none. With none, every read and
//! write goes to the runtime. Reading a file takes nothing from its holder: the reader has the
//! holder's queued writes applied first. Only a change, or a lease for somebody else, ends one.

use std::time::Duration;

use format::write_log::Lease;
use format::{Ino, Time};
use protocol::queue::Grant;
use rustix::io::Errno;

use super::{Held, publish};
use crate::cache::Inode;
use crate::engine::Engine;
use crate::namespace::orphans;
use crate::namespace::permission::without_privileges;
use crate::replica;
use crate::space::admission;
use crate::state::{Health, Shortage, Stall, State, Step};

/// After a conflict, a file goes without leases for this long.
const CONTENDED: Duration = Duration::from_millis(2);

/// A client and one of its slots.
pub type Holder = (usize, u8);

/// The leases on one file.
#[derive(Default)]
pub struct Leases {
    pub exclusive: Option<Holder>,
    pub readers: Vec<Holder>,
    conflict_at: Time,
}

/// The client whose queued writes the runtime's view of `inode` may lack.
pub fn writer(inode: &Inode) -> Option<usize> {
    Some(inode.leases.as_ref()?.exclusive?.0)
}

/// Comes before anybody but an exclusive holder changes a cached file's data or attributes.
pub fn before_change(state: &mut State, ino: Ino, now: Time) -> Step<()> {
    replica::claim(state, &[ino])?;
    end_for_change(state, ino, now).inspect(|()| state.mirror.attrs_change(ino))
}

/// Ends the leases on a cached file, and whatever clients have cached of its attributes.
pub fn end_for_change(state: &mut State, ino: Ino, now: Time) -> Step<()> {
    super::seals::take_all_notices(state);
    let inode = state.cache.held(ino);
    state.sharing.invalidate(inode);
    let conflict = state.sharing.revoke_readers(inode) || writer(inode).is_some();
    let Some(leases) = inode.leases.as_mut().filter(|_| conflict) else { return Ok(()) };
    leases.conflict_at = now;
    leases.exclusive.map_or(Ok(()), |holder| Err(state.sharing.contest(holder)))
}

/// Gives `client` a lease on an open file, unless it is contended or space is short.
pub fn grant(
    state: &mut State,
    client: usize,
    ino: Ino,
    exclusive: bool,
    now: Time,
) -> Step<Option<Grant>> {
    match exclusive {
        true => replica::claim(state, &[ino])?,
        false => drop(state.cache.inode(ino)?),
    }
    super::seals::take_all_notices(state);
    let inode = state.cache.held(ino);
    let nanos = |time: Time| i128::from(time.secs) * 1_000_000_000 + i128::from(time.nanos);
    let leases = inode.leases.get_or_insert_default();
    let contended = nanos(now).abs_diff(nanos(leases.conflict_at)) < CONTENDED.as_nanos();
    let attached = &state.sharing.clients[client];
    let refused =
        state.sharing.closed || state.health != Health::Running || attached.violation.is_some();
    // Recovery cannot tell who queued a write, so a write that may cost a set-id bit is never queued.
    let privileged = exclusive && without_privileges(inode.attrs.mode) != inode.attrs.mode;
    if contended || refused || privileged || inode.truncating || state.mirror.caches(ino) {
        return Ok(None);
    }
    if let Some(holder) = leases.exclusive {
        return Err(state.sharing.contest(holder));
    }
    let own = leases.readers.iter().copied().find(|holder| holder.0 == client);

    // A client that has used up its credit gives back all of its leases before it gets more.
    let number = attached.last_lease.wrapping_add(1).max(1);
    let lease = Lease { slot: number as u8, number };
    let in_the_way = |&(slot, held): &(u8, &Option<Held>)| {
        held.is_some_and(|held| held.exclusive)
            && (slot == lease.slot || attached.log.is_winding_down())
    };
    if let Some((slot, _)) = (0..=u8::MAX).zip(&attached.leases).find(in_the_way) {
        return Err(state.sharing.contest((client, slot)));
    }
    if exclusive && !may_queue(state, client) {
        return Ok(None);
    }
    for holder in own.into_iter().chain([(client, lease.slot)]) {
        end(state, holder);
    }

    let State { cache, sharing, mirror, redo, .. } = state;
    let inode = cache.held(ino);
    if exclusive {
        mirror.attrs_change(ino);
        sharing.invalidate(inode);
        sharing.revoke_readers(inode);
        inode.opens += 1;
    }
    let (attached, leases) = (&mut sharing.clients[client], inode.leases.get_or_insert_default());
    if exclusive {
        leases.exclusive = Some((client, lease.slot));
        attached.exclusive += 1;
        sharing.counts.exclusive_grants += 1;
        sharing.writers.extend((attached.exclusive == 1).then_some(client));
        if let Some((redo, row)) = redo.as_mut().zip(attached.row) {
            redo.begin_lease(row, lease, ino);
        }
    } else {
        leases.readers.push((client, lease.slot));
        sharing.counts.shared_grants += 1;
    }
    attached.last_lease = number;
    attached.leases[usize::from(lease.slot)] =
        Some(Held { ino, number, exclusive, revoked_at: None });
    attached.board().grant(lease);
    Ok(Some(Grant { lease, len: inode.size.len }))
}

/// Whether there is room to promise to `client`, and a row for it if logs are persistent.
fn may_queue(state: &mut State, client: usize) -> bool {
    let new_writer = state.sharing.clients[client].exclusive == 0;
    // Twice the credit, so that the first write does not end the lease again.
    if !admission::can_promise(
        state,
        (1 + u64::from(new_writer)) * format::write_log::CREDIT_BLOCKS,
    ) {
        return false;
    }
    let attached = &mut state.sharing.clients[client];
    let Some(redo) = &mut state.redo else { return true };
    if attached.row.is_none()
        && let Some(id) = attached.port.log_id()
        && let Some((row, salt)) =
            redo.add_row(id, attached.port.log_capacity(), attached.log.applied)
    {
        (attached.row, attached.log.salt) = (Some(row), salt);
        attached.board().set_salt(salt);
    }
    attached.row.is_some()
}

/// Ends whatever lease is in a slot, once every write acknowledged under it has been applied.
pub async fn recall(engine: &Engine, (client, slot): Holder) -> Result<(), Errno> {
    let held = |state: &State| {
        let attached = state.sharing.clients.get(client)?;
        let held = attached.leases[usize::from(slot)]?;
        Some((held.exclusive, held.number, attached.log.serial))
    };
    let Some(recalled @ (exclusive, ..)) = held(&engine.state()) else { return Ok(()) };
    engine.state().sharing.clients[client].revoke(slot);
    if exclusive {
        publish::drain(engine, client).await?;
    }
    engine
        .run(|state| {
            if held(state) == Some(recalled) {
                // The drain does not wait for the last entry of a log that has been given up on.
                let attached = &state.sharing.clients[client];
                if attached.violation.is_some() && attached.log.is_busy() {
                    return Err(Stall::Wait(Shortage::Passing));
                }
                end(state, (client, slot));
            }
            Ok(())
        })
        .await
}

/// Ends all of a client's leases.
pub async fn recall_client(engine: &Engine, client: usize) -> Result<(), Errno> {
    for slot in 0..=u8::MAX {
        recall(engine, (client, slot)).await?;
    }
    Ok(())
}

/// Ends the leases of every client that may queue writes, and so takes back their credit.
pub async fn recall_writers(engine: &Engine) -> Result<(), Errno> {
    let writers = engine.state().sharing.writers.clone();
    for client in writers {
        recall_client(engine, client).await?;
    }
    Ok(())
}

/// Empties a slot. If its lease is exclusive, its queued writes have been applied or never will be.
pub(super) fn end(state: &mut State, holder @ (client, slot): Holder) {
    let State { cache, sharing, redo, .. } = state;
    let attached = &mut sharing.clients[client];
    let Some(held) = attached.leases[usize::from(slot)].take() else { return };
    attached.board().revoke(slot);
    let leases = cache.held(held.ino).leases.as_mut().expect("a leased file lists its leases");
    if !held.exclusive {
        return leases.readers.retain(|&reader| reader != holder);
    }
    leases.exclusive = None;
    attached.exclusive -= 1;
    if attached.exclusive == 0 {
        attached.log.restore_credit();
        sharing.writers.retain(|&writer| writer != client);
    }
    if let Some((redo, row)) = redo.as_mut().zip(attached.row) {
        redo.end_lease(row, slot);
    }
    orphans::close(state, held.ino);
}
