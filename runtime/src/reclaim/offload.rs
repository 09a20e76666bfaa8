//! The offloader: the pipeline that has the drive empty one section.
//!
//! It holds the drive's turn, so the tree stays as surveyed. What clients change meanwhile is in
//! the cache and the rings, and is applied later, over the move.

use std::io;
use std::rc::Rc;

use bdev::{Bdev, Handle, Link, Mover, Transfer};
use format::command::{Committed, Convoy, Move, Piece, Request};
use format::{BLOCK_BYTES, Extent, Heat, Segment};
use futures_lite::future;
use rustix::io::Errno;

use super::victim::{self, Policy};
use super::{follow, free_dead, in_turn};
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
        Ok(HostMover { mover: Mover::new(reactor, link.clone())?, link })
    }

    pub fn link_bytes(&self) -> u64 {
        self.link.traffic().bytes_to_drive + self.link.traffic().bytes_from_drive
    }
}

/// Collects one section that gains over `least` blocks, and says whether there was one.
pub async fn collect(engine: &Engine, policy: Policy, least: u64) -> Result<bool, Errno> {
    in_turn(engine, async {
        let began = engine.reactor.now();
        let (section, gain, segments) = {
            let state = &mut *engine.state();
            let room = state.space.room().saturating_sub(owed(state));
            let Some(section) = victim::choose(&state.layout, &state.space, policy, least, room)
            else {
                return Ok(false);
            };
            let gain = victim::gain(&state.layout, &state.space.sections[section]);
            // The section's own unwritten blocks come back with it.
            state.space.lent = state.space.sections[section].unwritten;
            state.space.close(section);
            (section, gain, state.space.live_segments(section))
        };
        match migrate_all(engine, &segments).await {
            Ok(_) if segments.is_empty() => {}
            Ok(moves) => {
                let remap = Request::Remap(segments.clone());
                let committed: Committed =
                    engine.vital("garbage collection", engine.drive.call(&remap).await)?;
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
                tracing::warn!("section {section} cannot be collected: {error}");
            }
        }
        if engine.state().space.sections[section].live == 0 {
            keep::take_from_section(engine, section).await?;
        }
        free_dead(engine).await;

        let State { space, reclaim, counters, .. } = &mut *engine.state();
        space.lent = 0;
        space.sections[section].damaged = space.sections[section].live > 0;
        let elapsed = engine.reactor.now() - began;
        reclaim.space_pacer.observe(elapsed, gain);
        counters.gc.elapsed_ns += elapsed.as_nanos() as u64;
        Ok(true)
    })
    .await
}

/// Migrates the segments in turn, each while the next is surveyed.
async fn migrate_all(engine: &Engine, segments: &[Segment]) -> io::Result<Vec<Move>> {
    let survey = async |position: usize| match segments.get(position) {
        Some(&segment) => engine.drive.call::<Vec<Piece>>(&Request::Survey(segment)).await,
        None => Ok(Vec::new()),
    };
    let (mut moves, mut pieces) = (Vec::new(), survey(0).await?);
    for (position, &segment) in segments.iter().enumerate() {
        let (moved, next) =
            future::zip(migrate(engine, segment, pieces), survey(position + 1)).await;
        moves.extend(moved?);
        pieces = next?;
    }
    Ok(moves)
}

async fn migrate(engine: &Engine, segment: Segment, pieces: Vec<Piece>) -> io::Result<Vec<Move>> {
    let (convoys, moves) = allocate(&mut engine.state(), pieces)?;
    if let Some(host) = &engine.host_mover {
        let transfer = |Move { piece, to }: &Move| Transfer {
            from: piece.pointer.address(),
            to: to.address(),
            len: to.transfer_len(),
        };
        host.mover.copy(&moves.iter().map(transfer).collect::<Vec<_>>()).await?;
    }
    let blocks: u64 = convoys.iter().map(|convoy| blocks_in(&convoy.grant)).sum();
    let request = Request::Migrate { segment, convoys, copied: engine.host_mover.is_some() };
    // Both sides lay the pieces out alike, so the drive's answer only confirms the plan.
    let addresses: Vec<u64> = engine.drive.call(&request).await?;
    if !moves.iter().map(|moved| moved.to.address()).eq(addresses) {
        return Err(io::Error::other("the drive's reply does not fit the request"));
    }
    engine.state().counters.gc.moved_blocks += blocks;
    Ok(moves)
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
