//! The offloader: the pipeline that has the drive empty one section.
//!
//! It holds the drive's turn, so the tree stays as surveyed. What clients change meanwhile is in
//! the cache and the rings, and is applied later, over the move.
//!
//! A section with a piece that cannot be read is passed over, since the fault may pass. The piece is
//! given up as damaged only when writers need that section's room.

use std::io;

use bdev::GRACE;
use format::{Extent, Heat, Segment};
use futures_lite::future;
use protocol::command::{Convoy, Move, OnDamage, Piece, Request};
use rustix::io::Errno;

use super::engine::Engine;
use super::engine::host_mover::HostMover;
use super::engine::reclaim::Suspect;
use super::engine::stores::Stores;
use super::keep;
use super::update::{self, follow, free_dead, in_turn};
use crate::drive::{is_outage, is_unread};
use crate::store::space::victim::{self, VictimPolicy};
use crate::store::space::{allocate_run, blocks_in};

/// Lets the sections that were passed over be chosen again, and says whether there were any. If
/// their room `is_needed`, what has been unreadable for long enough may be given up.
pub fn reconsider(engine: &Engine, is_needed: bool) -> bool {
    let (Stores { space, reclaim, .. }, mut any) = (&mut *engine.stores(), false);
    for (&section, suspect) in &mut reclaim.suspects {
        any |= space.section(section).damaged;
        space.set_damaged(section, false);
        let gives_up = is_needed && engine.reactor.now() >= suspect.since + GRACE;
        suspect.on_damage = if gives_up { OnDamage::GiveUp } else { OnDamage::Postpone };
    }
    any
}

/// Tries to collect one section that gains over `least` blocks, and says whether there was one.
pub async fn collect(engine: &Engine, policy: VictimPolicy, least: u64) -> Result<bool, Errno> {
    let attempt = in_turn(engine, async {
        let chosen = {
            let stores = &mut *engine.stores();
            let room = stores.space.room().saturating_sub(stores.owed());
            victim::choose(&stores.layout, &stores.space, policy, least, room)
        };
        match chosen {
            Some(section) => empty(engine, section).await.map(Some),
            None => Ok(None),
        }
    });
    match attempt.await? {
        Some(Some(outage)) => {
            update::wait(engine, "garbage collection", outage).await.map(|()| true)
        }
        attempt => Ok(attempt.is_some()),
    }
}

/// Moves what is live out of `section`, and frees it. Gives the error of a device that fails all
/// reads, which says nothing of this section.
async fn empty(engine: &Engine, section: usize) -> Result<Option<io::Error>, Errno> {
    let began = engine.reactor.now();
    let (gain, segments, on_damage) = {
        let Stores { layout, space, reclaim, .. } = &mut *engine.stores();
        let gain = victim::gain(layout, &space.section(section));
        space.begin_collection(section);
        let on_damage = reclaim.suspects.get(&section).map(|suspect| suspect.on_damage);
        (gain, space.live_segments(section), on_damage.unwrap_or_default())
    };
    let mut granted = Vec::new();
    match migrate_all(engine, &segments, on_damage, &mut granted).await {
        Ok(_) if segments.is_empty() => {}
        Ok(moves) => {
            let remap = |on_damage| Request::Remap(segments.clone(), on_damage);
            let committed = update::insist(engine, "garbage collection", remap).await?;
            follow(engine, &committed, &moves).await;
            engine.stores().counters.gc.segments += segments.len() as u64;
        }
        Err(error) if engine.host_mover.as_ref().is_some_and(HostMover::write_failed) => {
            return engine.vital("garbage collection", Err(error));
        }
        // Nothing has been committed, and the data is where it was. Only a victim that cannot
        // be read is passed over, though: if the drive failed to write, its flush says so.
        Err(error) => {
            engine.vital("garbage collection", engine.device.flush().await)?;
            let Stores { space, reclaim, .. } = &mut *engine.stores();
            space.end_collection();
            if is_unread(&error) {
                space.give_back(granted);
            }
            if is_outage(&error) {
                return Ok(Some(error));
            }
            let earlier = reclaim.suspects.remove(&section);
            if earlier.is_none() {
                tracing::warn!(
                    event = "passed_over",
                    section,
                    "section {section} cannot be collected: {error}"
                );
            }
            if is_unread(&error) && on_damage == OnDamage::Postpone {
                reclaim
                    .suspects
                    .insert(section, earlier.unwrap_or(Suspect { since: began, on_damage }));
            }
            space.set_damaged(section, true);
            return Ok(None);
        }
    }
    if engine.stores().space.section(section).live == 0 {
        keep::take_from_section(engine, section).await?;
    }
    free_dead(engine).await;

    let Stores { space, reclaim, counters, .. } = &mut *engine.stores();
    space.end_collection();
    space.set_damaged(section, space.section(section).live > 0);
    reclaim.suspects.remove(&section);
    let elapsed = engine.reactor.now() - began;
    reclaim.space_pacer.observe(elapsed, gain);
    counters.gc.elapsed_ns += elapsed.as_nanos() as u64;
    Ok(None)
}

/// Migrates the segments in turn, each while the next is surveyed. Adds the room that it takes to
/// `granted`.
async fn migrate_all(
    engine: &Engine,
    segments: &[Segment],
    on_damage: OnDamage,
    granted: &mut Vec<Extent>,
) -> io::Result<Vec<Move>> {
    let survey = async |position: usize| match segments.get(position) {
        Some(&segment) => engine.drive.call::<Vec<Piece>>(&Request::Survey(segment)).await,
        None => Ok(Vec::new()),
    };
    let (mut moves, mut pieces) = (Vec::new(), survey(0).await?);
    for (position, &segment) in segments.iter().enumerate() {
        let (convoys, planned) = allocate(&mut engine.stores(), pieces)?;
        granted.extend(convoys.iter().flat_map(|convoy| &convoy.grant));
        let migration = migrate(engine, segment, convoys, &planned, on_damage);
        let (migrated, next) = future::zip(migration, survey(position + 1)).await;
        migrated?;
        moves.extend(planned);
        pieces = next?;
    }
    Ok(moves)
}

async fn migrate(
    engine: &Engine,
    segment: Segment,
    convoys: Vec<Convoy>,
    moves: &[Move],
    on_damage: OnDamage,
) -> io::Result<()> {
    // Only the drive gives pieces up.
    let host = engine.host_mover.as_ref().filter(|_| on_damage == OnDamage::Postpone);
    if let Some(host) = host {
        host.copy(&engine.readers, moves).await?;
    }
    let blocks: u64 = convoys.iter().map(|convoy| blocks_in(&convoy.grant)).sum();
    let request = Request::Migrate { segment, convoys, copied: host.is_some(), on_damage };
    // Both sides lay the pieces out alike, so the drive's answer only confirms the plan.
    let addresses: Vec<u64> = engine.drive.call(&request).await?;
    if !moves.iter().map(|moved| moved.to.address()).eq(addresses) {
        return Err(io::Error::other("the drive's reply does not fit the request"));
    }
    engine.stores().counters.gc.moved_blocks += blocks;
    Ok(())
}

/// Sorts `pieces` by heat, and gives each lot a run of blocks at its head.
fn allocate(
    Stores { space, metadata, .. }: &mut Stores,
    pieces: Vec<Piece>,
) -> io::Result<(Vec<Convoy>, Vec<Move>)> {
    let (mut by_heat, lap): ([Vec<Piece>; 3], _) = (Default::default(), space.lap());
    for piece in pieces {
        by_heat[space.head_for(metadata.heat(&piece, lap)) as usize].push(piece);
    }
    let (mut convoys, mut moves) = (Vec::new(), Vec::new());
    for (heat, pieces) in Heat::ALL.into_iter().zip(by_heat).filter(|lot| !lot.1.is_empty()) {
        let (convoy, planned) = allocate_run(space, heat, pieces)
            .ok_or_else(|| io::Error::other("there is no room"))?;
        space.lend(blocks_in(&convoy.grant));
        convoys.push(convoy);
        moves.extend(planned);
    }
    Ok((convoys, moves))
}
