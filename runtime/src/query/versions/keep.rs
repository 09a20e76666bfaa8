//! Keeping versions readable while checkpoints and garbage collection free what they point at. All
//! of this runs in the drive's turn.

use std::collections::BTreeSet;

use format::item::Key;
use format::transaction::Place;
use format::{BLOCK_BYTES, Extent, FileBlock, Heat};
use protocol::command::{Convoy, MAX_KEPT, Move, Piece, Request};
use rustix::io::Errno;

use super::Versions;
use super::version::{Content, Version, chunks_of, mask_of};
use crate::cache::fetch;
use crate::engine::Engine;
use crate::reclaim::offload::{allocate_run, blocks_in};
use crate::space::admission::{owed, reserve};
use crate::state::State;

/// Comes before a checkpoint, which may apply truncations: saves what versions have left in the tree.
pub async fn take_from_tree(engine: &Engine) {
    let waiting: Vec<usize> = {
        let all = engine.state();
        all.versions.all.iter().filter(|(_, it)| !it.in_tree.is_empty()).map(|(id, _)| id).collect()
    };
    for id in waiting {
        let (ino, blocks) = match engine.state().versions.all.get_mut(id) {
            Some(version) if !version.in_tree.is_empty() => {
                version.readers += 1;
                (version.ino, version.in_tree.clone())
            }
            _ => continue,
        };
        let mut chunks = chunks_of(&blocks);
        while !chunks.is_empty() {
            let scanned = fetch::scan(engine, Key::chunks(ino, chunks.clone()), 32).await;
            let State { versions, space, .. } = &mut *engine.state();
            let more = scanned.and_then(|scanned| {
                for item in &scanned.items {
                    let (index, chunk) = fetch::decode_chunk(item, FileBlock::END)?;
                    let (slots, content) = ((index, mask_of(index, &blocks)), |slot: usize| {
                        chunk.0[slot].map(Content::Stored)
                    });
                    versions.all[id].save((&mut versions.held, space), slots, content);
                    versions.keep_within_memory(space, id);
                    chunks.start.0 = index.0 + 1;
                }
                Ok(scanned.more)
            });
            if more.is_err() {
                versions.lose(space, id);
            }
            if more != Ok(true) || versions.all[id].is_lost {
                break;
            }
        }
        // A truncation meanwhile has added to the front, and is in no batch yet.
        let State { versions, space, .. } = &mut *engine.state();
        let in_tree = &mut versions.all[id].in_tree;
        in_tree.end = in_tree.end.min(blocks.start);
        versions.unpin(space, id);
    }
    // A step that is on its way may count on the tree for those blocks.
    if engine.state().seats.counts.running > 0 {
        engine.readers.drain().await;
    }
}

/// Comes before the transactions at `places` give their ring space back. A ring cannot be pinned
/// without holding up writers, so the checkpoint takes along what it would have dropped.
pub async fn take_from_rings(engine: &Engine, places: &[Place]) -> Result<(), Errno> {
    if engine.state().versions.all.iter().all(|(_, version)| version.in_rings == 0) {
        return Ok(());
    }
    let mut extents: Vec<Extent> = places.iter().map(|place| place.extent).collect();
    extents.sort_by_key(|extent| extent.start);
    let is_freed = |piece: &Piece| {
        let block = piece.pointer.extent().start;
        let after = extents.partition_point(|extent| extent.start <= block);
        extents[..after].last().is_some_and(|extent| extent.contains(block))
    };
    let reserve = reserve(&engine.state().layout);
    copy(engine, pieces(engine, |version| version.in_rings > 0, is_freed), reserve).await
}

/// Moves what versions pin out of a section that has been collected.
pub async fn take_from_section(engine: &Engine, section: usize) -> Result<(), Errno> {
    if engine.state().space.section(section).kept == 0 {
        return Ok(());
    }
    let extent = engine.state().space.extent_of(section);
    let is_inside = |piece: &Piece| extent.contains(piece.pointer.extent().start);
    copy(engine, pieces(engine, |version| version.kept > 0, is_inside), 0).await
}

/// The `wanted` pieces of the versions that `may_have` any.
fn pieces(
    engine: &Engine,
    may_have: fn(&Version) -> bool,
    wanted: impl Fn(&Piece) -> bool,
) -> Vec<Piece> {
    let state = engine.state();
    let versions = state.versions.all.iter().map(|(_, version)| version);
    versions.filter(|version| may_have(version)).flat_map(Version::pieces).filter(wanted).collect()
}

/// Has the drive copy `pieces` into the main area, if that leaves `spared` blocks beside what is
/// owed. A version is lost if there is no room for its pieces, or one cannot be read. After this,
/// nothing reads the old places.
async fn copy(engine: &Engine, mut pieces: Vec<Piece>, spared: u64) -> Result<(), Errno> {
    pieces.sort_unstable_by_key(|piece| piece.pointer.address());
    pieces.dedup();
    for pieces in pieces.chunks(MAX_KEPT) {
        if try_copy(engine, pieces, spared).await? {
            continue;
        }
        // Each version tries by itself, so that one bad piece costs only those that pin it. A number
        // may pass to another version meanwhile, so each is asked anew what it pins.
        let ids = holders(&engine.state().versions, pieces);
        for id in ids {
            let own = pinned_by(&engine.state().versions, id, pieces);
            let is_worth_trying = !own.is_empty() && own.len() < pieces.len();
            if is_worth_trying && try_copy(engine, &own, spared).await? {
                continue;
            }
            let State { versions, space, .. } = &mut *engine.state();
            if !pinned_by(versions, id, &own).is_empty() {
                versions.lose(space, id);
            }
        }
    }
    if !pieces.is_empty() {
        engine.readers.drain().await;
    }
    Ok(())
}

/// Moves all of `pieces` or none, and says which. It fails only if the device has failed to write.
async fn try_copy(engine: &Engine, pieces: &[Piece], spared: u64) -> Result<bool, Errno> {
    let planned = plan(&mut engine.state(), pieces, spared);
    let Some((convoy, moves)) = planned else { return Ok(false) };
    if let Err(error) = engine.drive.call::<()>(&Request::Keep(convoy)).await {
        tracing::warn!("old versions of files cannot be kept for queries: {error}");
        // If the drive failed to write, its flush says so.
        engine.vital("a flush", engine.device.flush().await)?;
        return Ok(false);
    }
    let State { versions, space, .. } = &mut *engine.state();
    moves.into_iter().for_each(|moved| versions.relocate(space, moved));
    Ok(true)
}

fn plan(state: &mut State, pieces: &[Piece], spared: u64) -> Option<(Convoy, Vec<Move>)> {
    let bytes: u64 = pieces.iter().map(|piece| piece.pointer.footprint()).sum();
    // Each extent of a grant may waste a block.
    if state.space.room() < owed(state) + spared + bytes.div_ceil(BLOCK_BYTES) + 8 {
        return None;
    }
    let (convoy, moves) = allocate_run(&mut state.space, Heat::Hot, pieces.to_vec())?;
    state.seats.counts.moved_blocks += blocks_in(&convoy.grant);
    Some((convoy, moves))
}

/// The versions of the files that `pieces` belong to.
fn holders(versions: &Versions, pieces: &[Piece]) -> BTreeSet<usize> {
    pieces.iter().filter_map(|piece| versions.of_file.get(&piece.ino)).flatten().copied().collect()
}

fn pinned_by(versions: &Versions, id: usize, pieces: &[Piece]) -> Vec<Piece> {
    let pins = |piece: &&Piece| versions.all.get(id).is_some_and(|version| version.pins(piece));
    pieces.iter().filter(pins).copied().collect()
}
