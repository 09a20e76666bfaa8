//! Applying a client's queued writes in its order, and recalling the leases that they are made under.
//! A step fetches a part of the log, validates the next entry of the copy, skips or applies it, and
//! acknowledges it on the board.
//!
//! After a failed write or flush, what is queued is still applied for whoever reads the file. It
//! then stays in memory.

use std::time::Duration;

use bdev::GRACE;
use format::Ino;
use rustix::io::Errno;

use super::engine::Engine;
use super::retry::{patiently, run_promised};
use crate::ops::outcome::{Origin, Queued};
use crate::ops::write;
use crate::store::coherence::{Attached, Coherence};
use crate::store::pages::spans;
use crate::store::stall::LeaseSlot;

/// Applies all that a client has queued so far.
pub async fn drain(engine: &Engine, id: usize) -> Result<(), Errno> {
    let begun = engine
        .stores()
        .coherence
        .find(id)
        .and_then(|client| Some((client.serial(), client.begin_drain()?)));
    let Some((serial, target)) = begun else { return Ok(()) };
    let mut result = Ok(true);
    while result == Ok(true) {
        result = step(engine, id, serial, target).await;
        if result == Ok(true)
            && behind(&mut engine.stores().coherence, id, serial, target).is_some()
        {
            engine.reactor.breathe().await;
        }
    }
    if let Some(client) = engine.stores().coherence.find(id).filter(|it| it.serial() == serial) {
        client.end_drain();
    }
    result.map(drop)
}

/// The client, if it is still there and its log has not been applied up to `target`.
fn behind(coherence: &mut Coherence, id: usize, serial: u64, target: u64) -> Option<&mut Attached> {
    coherence.find(id).filter(|client| client.serial() == serial && client.applied() < target)
}

/// Applies what every client has queued so far.
pub async fn drain_all(engine: &Engine) -> Result<(), Errno> {
    let writers = engine.stores().coherence.writers();
    for client in writers {
        drain(engine, client).await?;
    }
    Ok(())
}

/// Applies the queued writes that the runtime's view of an open file may lack.
pub async fn catch_up(engine: &Engine, ino: Ino) -> Result<(), Errno> {
    let writer = engine.stores().coherence.writer(ino);
    match writer {
        Some(client) => drain(engine, client).await,
        None => Ok(()),
    }
}

/// Makes the versions of every close and `fsync` that has returned.
pub async fn catch_up_seals(engine: &Engine) -> Result<(), Errno> {
    engine.at_once(|files, cx| cx.take_all_syncs(files));
    let sealing = engine.stores().coherence.sealing();
    for client in sealing {
        drain(engine, client).await?;
    }
    Ok(())
}

/// Deals with the next entry if it starts before `target`, and says whether there was one.
pub async fn step(engine: &Engine, id: usize, serial: u64, target: u64) -> Result<bool, Errno> {
    let is_busy = || {
        behind(&mut engine.stores().coherence, id, serial, target).is_some_and(|it| it.is_busy())
    };
    engine.progress.until(|| !is_busy()).await;
    if behind(&mut engine.stores().coherence, id, serial, target).is_none() {
        return Ok(false);
    }
    let Some((entry, ino)) = engine.at_once(|files, cx| cx.take_entry(files, id)) else {
        return Ok(false);
    };
    let acknowledge = || engine.at_once(|files, cx| cx.acknowledge(files, id, &entry));
    let Some(ino) = ino else {
        acknowledge();
        return Ok(true);
    };

    let mut applying = engine.stores().coherence.client(id).begin_entry(&entry);
    let queued = Queued { client: id, entry, crc: applying.crc };
    let data = applying.data(&entry);
    let result = run_promised(engine, |files, cx| {
        write::write_queued(files, cx.at(engine.now()), ino, &queued, data)
    })
    .await;
    if result.is_err() && !engine.stores().is_halted() {
        salvage(engine, ino, entry.offset, data).await;
        engine.stores().coherence.report_trouble();
        if !engine.stores().is_halted() {
            acknowledge();
        }
    }
    let mut stores = engine.stores();
    let client = stores.coherence.client(id);
    client.end_entry(applying);
    engine.progress.notify();
    if client.applied() < entry.end() { Err(Errno::IO) } else { Ok(true) }
}

/// Makes what it can of a write that was acknowledged and has failed as a whole, because it changes
/// part of a block that cannot be read. If that is damaged, it goes on giving EIO, and so does `fsync`.
pub async fn salvage(engine: &Engine, ino: Ino, offset: u64, data: &[u8]) {
    for span in spans(offset, data.len()) {
        let (at, part) = (Some(offset + span.at as u64), &data[span.at..][..span.within.len()]);
        let is_damaged =
            engine.stores().config.read_only || engine.stores().metadata.held(ino).has_lost_write();
        let write = async || {
            run_promised(engine, |files, cx| {
                write::write(files, cx.at(engine.now()), ino, at, part, Origin::Promised)
            })
            .await
        };
        let grace = if is_damaged { Duration::ZERO } else { GRACE };
        if let Err(errno) = patiently(engine, grace, write).await {
            if engine.stores().is_halted() {
                return;
            }
            tracing::warn!(
                "a queued write to block {} of inode {ino} is lost: {errno}",
                span.block
            );
            engine.stores().metadata.held(ino).note_lost_write();
        }
    }
}

/// Ends whatever lease is in a slot, once every write acknowledged under it has been applied.
pub async fn recall(engine: &Engine, holder @ (client, slot): LeaseSlot) -> Result<(), Errno> {
    let Some(recalled @ (exclusive, ..)) = engine.stores().coherence.lease_in(holder) else {
        return Ok(());
    };
    engine.stores().coherence.client(client).revoke(slot);
    if exclusive {
        drain(engine, client).await?;
    }
    run_promised(engine, |files, cx| cx.end_recalled(files, holder, recalled)).await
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
    let writers = engine.stores().coherence.writers();
    for client in writers {
        recall_client(engine, client).await?;
    }
    Ok(())
}
