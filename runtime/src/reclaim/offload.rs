//! The offloader: the pipeline that has the drive empty one section.
//!
//! It holds the drive's turn, so the tree stays as surveyed. What clients change meanwhile is in
//! the cache and the rings, and is applied later, over the move.
//!
//! A section with a piece that cannot be read is passed over, since the fault may pass. The piece is
//! given up as damaged only when writers need that section's room.

use std::io;
use std::rc::Rc;
use std::time::Duration;

use bdev::{Bdev, GRACE, Link, Mover, Transfer};
use format::{BLOCK_BYTES, Extent, Heat, Segment};
use futures_lite::future;
use protocol::command::{Convoy, Move, OnDamage, Piece, Refusal, Request};
use reactor::Handle;
use rustix::io::Errno;

use super::victim::{self, Policy};
use super::{follow, free_dead, in_turn, postpone};
use crate::data::read;
use crate::drive::{is_outage, is_unread};
use crate::engine::Engine;
use crate::query::versions::keep;
use crate::space::Space;
use crate::space::admission::owed;
use crate::state::State;

/// Copies through the host, for when the drive is not to.
pub struct HostMover {
    mover: Mover,
    link: Rc<Link>,
}

impl HostMover {
    pub fn new(reactor: Handle, device: Rc<dyn Bdev>) -> io::Result<HostMover> {
        let link = Rc::new(Link::new(device));
        Ok(HostMover { mover: Mover::new(reactor, link.clone(), format::checksum)?, link })
    }

    pub fn link_bytes(&self) -> u64 {
        self.link.traffic().bytes_to_drive + self.link.traffic().bytes_from_drive
    }

    async fn copy(&self, engine: &Engine, moves: &[Move]) -> io::Result<()> {
        let transfer = |Move { piece, to }: &Move| Transfer {
            from: piece.pointer.address(),
            to: to.address(),
            len: to.len(),
            crc: to.crc(),
        };
        let reread = async |index: usize, fault| {
            let Piece { ino, block, pointer } = moves[index].piece;
            let cause = match read::reread(engine, pointer, Some(fault)).await {
                Ok(piece) => return Ok(Some(piece)),
                Err(fault) => format!("block {block} of inode {ino} {fault}"),
            };
            Err(io::Error::other(Refusal::Unread {
                cause,
                outage: read::is_in_outage(engine).await,
                may_be_done: false,
            }))
        };
        self.mover.copy(&Vec::from_iter(moves.iter().map(transfer)), reread).await
    }
}

/// A section that has been passed over.
pub struct Suspect {
    since: Duration,
    on_damage: OnDamage,
}

/// Lets the sections that were passed over be chosen again, and says whether there were any. If
/// their room `is_needed`, what has been unreadable for long enough may be given up.
pub fn reconsider(engine: &Engine, is_needed: bool) -> bool {
    let (State { space, reclaim, .. }, mut any) = (&mut *engine.state(), false);
    for (&section, suspect) in &mut reclaim.suspects {
        any |= space.section(section).damaged;
        space.set_damaged(section, false);
        let gives_up = is_needed && engine.reactor.now() >= suspect.since + GRACE;
        suspect.on_damage = if gives_up { OnDamage::GiveUp } else { OnDamage::Postpone };
    }
    any
}

/// Tries to collect one section that gains over `least` blocks, and says whether there was one.
pub async fn collect(engine: &Engine, policy: Policy, least: u64) -> Result<bool, Errno> {
    let attempt = in_turn(engine, async {
        let chosen = {
            let state = &mut *engine.state();
            let room = state.space.room().saturating_sub(owed(state));
            victim::choose(&state.layout, &state.space, policy, least, room)
        };
        match chosen {
            Some(section) => empty(engine, section).await.map(Some),
            None => Ok(None),
        }
    });
    match attempt.await? {
        Some(Some(outage)) => {
            postpone::wait(engine, "garbage collection", outage).await.map(|()| true)
        }
        attempt => Ok(attempt.is_some()),
    }
}

/// Moves what is live out of `section`, and frees it. Gives the error of a device that fails all
/// reads, which says nothing of this section.
async fn empty(engine: &Engine, section: usize) -> Result<Option<io::Error>, Errno> {
    let began = engine.reactor.now();
    let (gain, segments, on_damage) = {
        let State { layout, space, reclaim, .. } = &mut *engine.state();
        let gain = victim::gain(layout, &space.section(section));
        // The section's own unwritten blocks come back with it.
        space.lent = space.section(section).unwritten;
        space.close(section);
        let on_damage = reclaim.suspects.get(&section).map(|suspect| suspect.on_damage);
        (gain, space.live_segments(section), on_damage.unwrap_or_default())
    };
    let mut granted = Vec::new();
    match migrate_all(engine, &segments, on_damage, &mut granted).await {
        Ok(_) if segments.is_empty() => {}
        Ok(moves) => {
            let remap = |on_damage| Request::Remap(segments.clone(), on_damage);
            let committed = postpone::insist(engine, "garbage collection", remap).await?;
            follow(engine, &committed, &moves).await;
            engine.state().counters.gc.segments += segments.len() as u64;
        }
        Err(error) if engine.host_mover.as_ref().is_some_and(|h| h.mover.write_failed()) => {
            return engine.vital("garbage collection", Err(error));
        }
        // Nothing has been committed, and the data is where it was. Only a victim that cannot
        // be read is passed over, though: if the drive failed to write, its flush says so.
        Err(error) => {
            engine.vital("garbage collection", engine.device.flush().await)?;
            let State { space, reclaim, .. } = &mut *engine.state();
            space.lent = 0;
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
    if engine.state().space.section(section).live == 0 {
        keep::take_from_section(engine, section).await?;
    }
    free_dead(engine).await;

    let State { space, reclaim, counters, .. } = &mut *engine.state();
    space.lent = 0;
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
        let (convoys, planned) = allocate(&mut engine.state(), pieces)?;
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
        host.copy(engine, moves).await?;
    }
    let blocks: u64 = convoys.iter().map(|convoy| blocks_in(&convoy.grant)).sum();
    let request = Request::Migrate { segment, convoys, copied: host.is_some(), on_damage };
    // Both sides lay the pieces out alike, so the drive's answer only confirms the plan.
    let addresses: Vec<u64> = engine.drive.call(&request).await?;
    if !moves.iter().map(|moved| moved.to.address()).eq(addresses) {
        return Err(io::Error::other("the drive's reply does not fit the request"));
    }
    engine.state().counters.gc.moved_blocks += blocks;
    Ok(())
}

/// Sorts `pieces` by heat, and gives each lot a run of blocks at its head.
fn allocate(
    State { space, cache, .. }: &mut State,
    pieces: Vec<Piece>,
) -> io::Result<(Vec<Convoy>, Vec<Move>)> {
    let (mut by_heat, lap): ([Vec<Piece>; 3], _) = (Default::default(), space.lap());
    for piece in pieces {
        by_heat[space.head_for(cache.heat(&piece, lap)) as usize].push(piece);
    }
    let (mut convoys, mut moves) = (Vec::new(), Vec::new());
    for (heat, pieces) in Heat::ALL.into_iter().zip(by_heat).filter(|lot| !lot.1.is_empty()) {
        let (convoy, planned) = allocate_run(space, heat, pieces)
            .ok_or_else(|| io::Error::other("there is no room"))?;
        space.lent += blocks_in(&convoy.grant);
        convoys.push(convoy);
        moves.extend(planned);
    }
    Ok((convoys, moves))
}

/// Gives `pieces` a run of blocks at one head, and no more than they take.
pub fn allocate_run(
    space: &mut Space,
    heat: Heat,
    pieces: Vec<Piece>,
) -> Option<(Convoy, Vec<Move>)> {
    let bytes: u64 = pieces.iter().map(|piece| piece.pointer.footprint()).sum();
    let mut convoy = Convoy { pieces, grant: space.take(heat, bytes.div_ceil(BLOCK_BYTES)) };
    let Some((planned, unused)) = convoy.plan() else {
        space.give_back(convoy.grant);
        return None;
    };
    // What is left over goes back at once, so that the head stays in one piece.
    let mut used = blocks_in(&convoy.grant) - blocks_in(&unused);
    space.give_back(unused);
    convoy.grant.retain_mut(|extent| {
        *extent = extent.take(used);
        used -= extent.blocks;
        extent.blocks > 0
    });
    Some((convoy, planned))
}

pub fn blocks_in(extents: &[Extent]) -> u64 {
    extents.iter().map(|extent| extent.blocks).sum()
}
