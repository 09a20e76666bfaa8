//! The host's half of garbage collection: when to collect, and the pipeline for one section.

use std::io;
use std::rc::Rc;

use bdev::{Bdev, Handle, Link, Mover, Transfer};
use format::command::{Committed, Migrated, Move, Piece, Request};
use format::{BLOCK_BYTES, Heat, Segment};
use futures_lite::future;
use rustix::io::Errno;

use super::victim::{self, Policy};
use super::{follow, free_dead, in_turn, settle};
use crate::engine::Engine;
use crate::space::admission::{owed, reserve};
use crate::state::State;

/// Room for the largest write, twice over as it is owed.
const ONE_WRITE: u64 = 2 * (crate::MAX_IO as u64 / BLOCK_BYTES + 1);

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

/// The blocks that neither files nor the reserve need. Garbage gathers in these.
fn slack(state: &State) -> u64 {
    state.space.spare().saturating_sub(reserve(&state.layout))
}

/// How far writers have eaten into the margin that the collector keeps for them: from 0 to 1.
pub fn pressure(state: &State) -> Option<f64> {
    let margin = (slack(state) / 8).min(4 * state.layout.section_blocks()) + ONE_WRITE;
    // Room at one head serves another only by mixing heats, so not all of it counts.
    let room = state.space.room() - state.space.head_blocks().min(slack(state) / 4);
    let free = room.saturating_sub(owed(state) + reserve(&state.layout));
    (free < margin).then(|| 1.0 - free as f64 / margin as f64)
}

pub fn is_due(state: &State) -> bool {
    pressure(state).is_some() && !state.reclaim.is_exhausted(state)
}

/// Takes one step towards more room.
pub async fn make_room(engine: &Engine) -> Result<(), Errno> {
    // A checkpoint moves nothing twice, and may empty whole sections. If it would turn much into
    // garbage, it comes first.
    let much_is_pending = {
        let state = &*engine.state();
        let taken =
            (state.space.live + state.space.streamed.bytes).div_ceil(BLOCK_BYTES) + owed(state);
        !state.is_settled()
            && taken.saturating_sub(state.space.used / BLOCK_BYTES) > slack(state) / 4
    };
    if much_is_pending {
        settle(engine).await?;
    }
    if !is_due(&engine.state()) || collect(engine, Policy::Greedy, 0).await? {
        return Ok(());
    }
    if !engine.state().is_settled() {
        return settle(engine).await;
    }
    let State { reclaim, cache, .. } = &mut *engine.state();
    reclaim.exhausted_at = Some(cache.generation);
    Ok(())
}

/// Collects while nobody writes, until half of the slack is room again.
pub async fn while_idle(engine: &Engine) -> Result<(), Errno> {
    let is_wanted = |state: &State| {
        !state.changes.is_active() && state.space.room() < reserve(&state.layout) + slack(state) / 2
    };
    let least = engine.state().layout.section_blocks() / 8;
    while is_wanted(&engine.state()) && collect(engine, Policy::CostBenefit, least).await? {}
    Ok(())
}

/// Collects every section that is worth it, each once at most.
pub async fn collect_all(engine: &Engine) -> Result<(), Errno> {
    settle(engine).await?;
    let sections = engine.state().space.sections.len();
    for _ in 0..sections {
        if !collect(engine, Policy::Greedy, 0).await? {
            break;
        }
    }
    Ok(())
}

/// Collects one section that gains over `least` blocks, and says whether there was one.
async fn collect(engine: &Engine, policy: Policy, least: u64) -> Result<bool, Errno> {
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
            // Nothing has been committed, and the data is where it was.
            Err(error) => tracing::warn!("section {section} cannot be collected: {error}"),
        }
        free_dead(engine).await;

        let State { space, reclaim, .. } = &mut *engine.state();
        space.lent = 0;
        space.sections[section].damaged = space.sections[section].live > 0;
        reclaim.space_pacer.observe(engine.reactor.now() - began, gain);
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
    let bytes: u64 = pieces.iter().map(|piece| piece.pointer.footprint()).sum();
    let grant = engine.state().space.take(Heat::Cold, bytes.div_ceil(BLOCK_BYTES));
    let granted: u64 = grant.iter().map(|extent| extent.blocks).sum();
    engine.state().space.lent += granted;

    // Both sides lay the pieces out alike, so the drive's answer only confirms this.
    let plan = Migrated::plan(&pieces, grant.clone())
        .ok_or_else(|| io::Error::other("there is no room"))?;
    let moved = |(&piece, &to): (&Piece, &u64)| Move { piece, to: piece.pointer.at(to) };
    let moves: Vec<Move> = pieces.iter().zip(&plan.addresses).map(moved).collect();
    if let Some(host) = &engine.host_mover {
        let transfer = |Move { piece, to }: &Move| Transfer {
            from: piece.pointer.address(),
            to: to.address(),
            len: to.transfer_len(),
        };
        host.mover.copy(&moves.iter().map(transfer).collect::<Vec<_>>()).await?;
    }
    let request = Request::Migrate { segment, pieces, grant, copied: engine.host_mover.is_some() };
    if engine.drive.call::<Migrated>(&request).await? != plan {
        return Err(io::Error::other("the drive's reply does not fit the request"));
    }

    let State { space, counters, .. } = &mut *engine.state();
    let unused: u64 = plan.unused.iter().map(|extent| extent.blocks).sum();
    counters.gc.moved_blocks += granted - unused;
    space.lent -= unused;
    space.give_back(plan.unused);
    Ok(moves)
}
