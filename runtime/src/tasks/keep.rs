//! Keeping versions readable while checkpoints and garbage collection free what they point at. All
//! of this runs in the drive's turn.

use format::item::Key;
use format::transaction::Place;
use format::{BLOCK_BYTES, Extent, FileBlock, Heat};
use protocol::command::{Convoy, MAX_KEPT, Move, Piece, Request};
use rustix::io::Errno;

use super::engine::Engine;
use super::engine::stores::Stores;
use super::fetch;
use crate::store::space::{allocate_run, blocks_in, reserve};
use crate::store::versions::chunks_of;

/// Comes before a checkpoint, which may apply truncations: saves what versions have left in the tree.
pub async fn take_from_tree(engine: &Engine) {
    let waiting = engine.stores().versions.relying_on_tree();
    for id in waiting {
        let Some((ino, blocks)) = engine.stores().versions.begin_rescue(id) else { continue };
        let mut chunks = chunks_of(&blocks);
        while !chunks.is_empty() {
            let scanned = fetch::scan(engine, Key::chunks(ino, chunks.clone()), 32).await;
            let Stores { versions, space, .. } = &mut *engine.stores();
            let more = scanned.and_then(|scanned| {
                for item in &scanned.items {
                    let (index, chunk) = fetch::decode_chunk(item, FileBlock::END)?;
                    versions.rescue(space, id, &blocks, (index, &chunk));
                    chunks.start.0 = index.0 + 1;
                }
                Ok(scanned.more)
            });
            if more.is_err() {
                versions.lose(space, id);
            }
            if more != Ok(true) || versions.is_lost(id) {
                break;
            }
        }
        let Stores { versions, space, .. } = &mut *engine.stores();
        versions.end_rescue(space, id, blocks.start);
    }
    // A step that is on its way may count on the tree for those blocks.
    if engine.stores().query_slots.counts().running > 0 {
        engine.readers.drain().await;
    }
}

/// Comes before the transactions at `places` give their ring space back. A ring cannot be pinned
/// without holding up writers, so the checkpoint takes along what it would have dropped.
pub async fn take_from_rings(engine: &Engine, places: &[Place]) -> Result<(), Errno> {
    if !engine.stores().versions.pins_rings() {
        return Ok(());
    }
    let mut extents: Vec<Extent> = places.iter().map(|place| place.extent).collect();
    extents.sort_by_key(|extent| extent.start);
    let is_freed = |piece: &Piece| {
        let block = piece.pointer.extent().start;
        let after = extents.partition_point(|extent| extent.start <= block);
        extents[..after].last().is_some_and(|extent| extent.contains(block))
    };
    let reserve = reserve(&engine.stores().layout);
    let pieces = engine.stores().versions.pieces(true, is_freed);
    copy(engine, pieces, reserve).await
}

/// Moves what versions pin out of a section that has been collected.
pub async fn take_from_section(engine: &Engine, section: usize) -> Result<(), Errno> {
    if engine.stores().space.section(section).kept == 0 {
        return Ok(());
    }
    let extent = engine.stores().space.extent_of(section);
    let is_inside = |piece: &Piece| extent.contains(piece.pointer.extent().start);
    let pieces = engine.stores().versions.pieces(false, is_inside);
    copy(engine, pieces, 0).await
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
        let ids = engine.stores().versions.holders(pieces);
        for id in ids {
            let own = engine.stores().versions.pinned_by(id, pieces);
            let is_worth_trying = !own.is_empty() && own.len() < pieces.len();
            if is_worth_trying && try_copy(engine, &own, spared).await? {
                continue;
            }
            let Stores { versions, space, .. } = &mut *engine.stores();
            if !versions.pinned_by(id, &own).is_empty() {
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
    let planned = plan(&mut engine.stores(), pieces, spared);
    let Some((convoy, moves)) = planned else { return Ok(false) };
    if let Err(error) = engine.drive.call::<()>(&Request::Keep(convoy)).await {
        tracing::warn!("old versions of files cannot be kept for queries: {error}");
        // If the drive failed to write, its flush says so.
        engine.vital("a flush", engine.device.flush().await)?;
        return Ok(false);
    }
    let Stores { versions, space, .. } = &mut *engine.stores();
    moves.into_iter().for_each(|moved| versions.relocate(space, moved));
    Ok(true)
}

fn plan(stores: &mut Stores, pieces: &[Piece], spared: u64) -> Option<(Convoy, Vec<Move>)> {
    let bytes: u64 = pieces.iter().map(|piece| piece.pointer.footprint()).sum();
    // Each extent of a grant may waste a block.
    if stores.space.room() < stores.owed() + spared + bytes.div_ceil(BLOCK_BYTES) + 8 {
        return None;
    }
    let (convoy, moves) = allocate_run(&mut stores.space, Heat::Hot, pieces.to_vec())?;
    stores.query_slots.count_moved_blocks(blocks_in(&convoy.grant));
    Some((convoy, moves))
}
