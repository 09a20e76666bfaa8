//! The drive's half of garbage collection: it finds what is live in a segment, moves that, and
//! points the tree at the new places.

use bdev::Mover;
use format::item::{self, Chunk, ChunkIndex, Key};
use format::{Extent, Segment};
use protocol::command::{Committed, Convoy, MAX_KEPT, Move, OnDamage, Piece};

use crate::error::{Error, Result};
use crate::moves::copy;
use crate::tree::Edit;
use crate::volume::Volume;

/// The live pieces of `segment`, by address. The reverse index says where to look, and the block
/// maps say what is still there.
pub async fn survey(volume: &Volume, segment: Segment) -> Result<Vec<Piece>> {
    let mut owners = Vec::new();
    for (_, value) in volume.scan(&Key::summary_of(segment), usize::MAX).await?.items {
        owners.extend(item::decode_summary(&value)?);
    }
    owners.sort_unstable();
    owners.dedup();
    let mut pieces = Vec::new();
    for (ino, index) in owners {
        for (_, value) in volume.scan(&Key::Chunk(ino, index).only(), 1).await?.items {
            let chunk = Chunk::decode(&value)?;
            let here =
                chunk.pointers().filter(|&(_, at)| volume.layout.segment_of(at) == Some(segment));
            pieces.extend(here.map(|(slot, pointer)| Piece {
                ino,
                block: index.block(slot),
                pointer,
            }));
        }
        volume.media.reactor.breathe().await;
    }
    pieces.sort_unstable_by_key(|piece| piece.pointer.address());
    Ok(pieces)
}

/// Copies the `convoys` out of `segment`, unless the host has `copied` them.
pub async fn migrate(
    volume: &Volume,
    mover: &Mover,
    segment: Segment,
    convoys: &[Convoy],
    copied: bool,
    on_damage: OnDamage,
) -> Result<Vec<Move>> {
    let in_victim = |piece: &Piece| {
        volume.layout.segment_of(piece.pointer) == Some(segment)
            && piece.block < format::FileBlock::END
    };
    let grant: Vec<_> = convoys.iter().flat_map(|convoy| &convoy.grant).copied().collect();
    if !convoys.iter().flat_map(|convoy| &convoy.pieces).all(in_victim) || !is_grant(volume, &grant)
    {
        return Err(Error::Request("a migration is out of bounds"));
    }
    let mut moves = Vec::new();
    for convoy in convoys {
        moves.extend(convoy.plan().ok_or(Error::Request("the grant is too small"))?.0);
    }
    if !copied {
        copy(&volume.media, mover, &moves, on_damage).await?;
    }
    Ok(moves)
}

/// Copies pieces that the tree does not hold, out of a ring or a victim.
pub async fn keep(volume: &Volume, mover: &Mover, convoy: &Convoy) -> Result<()> {
    let is_source = |piece: &Piece| {
        let from = piece.pointer.extent();
        let is_apart = |to: &Extent| to.end() <= from.start || from.end() <= to.start;
        volume.layout.holds_data(from) && convoy.grant.iter().all(is_apart)
    };
    let is_short = convoy.pieces.len() <= MAX_KEPT && convoy.grant.len() <= MAX_KEPT;
    if !is_short || !is_grant(volume, &convoy.grant) || !convoy.pieces.iter().all(is_source) {
        return Err(Error::Request("the pieces to keep are out of bounds"));
    }
    let (moves, _) = convoy.plan().ok_or(Error::Request("the grant is too small"))?;
    copy(&volume.media, mover, &moves, OnDamage::Postpone).await?;
    // No commit follows, and the runtime outlives a drive that loses its cache.
    Ok(volume.media.flush().await?)
}

/// Points the tree at the new place of each piece that it still holds.
pub async fn remap(volume: &Volume, mut moves: Vec<Move>) -> Result<Committed> {
    let chunk_of = |moved: &Move| (moved.piece.ino, ChunkIndex::of(moved.piece.block).0);
    moves.sort_unstable_by_key(chunk_of);
    let edits: Vec<_> = (moves.chunk_by(|a, b| chunk_of(a) == chunk_of(b)))
        .map(|moves| Edit::key(Key::Chunk(moves[0].piece.ino, chunk_of(&moves[0]).1), moves))
        .collect();
    let (mut update, mut rest) = (volume.update(), &edits[..]);
    while !rest.is_empty() {
        let available = volume.tree.space.borrow().pages_available() as usize;
        let (step, later) = rest.split_at((available / 32).clamp(1, rest.len()));
        update.make_room(step.len()).await?;
        update
            .edit(step, |accounts, moves, _, old, out| {
                accounts.edit_chunk(chunk_of(&moves[0]), old, out, |chunk| {
                    for Move { piece, to } in *moves {
                        let pointer = &mut chunk.0[ChunkIndex::of(piece.block).1];
                        if *pointer == Some(piece.pointer) {
                            *pointer = Some(*to);
                        }
                    }
                })
            })
            .await?;
        rest = later;
    }
    update.finish().await
}

/// Whether `extents` lie in segments and apart from one another.
pub fn is_grant(volume: &Volume, extents: &[Extent]) -> bool {
    let mut sorted = extents.to_vec();
    sorted.sort_unstable_by_key(|extent| extent.start);
    sorted.iter().all(|&extent| volume.layout.segment_holding(extent).is_some())
        && sorted.windows(2).all(|pair| pair[0].end() <= pair[1].start)
}
