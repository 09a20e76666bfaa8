//! Writing a delta into the metadata tree.

use std::ops::Range;

use format::item::{self, ChunkIndex, Key};
use format::{Ino, Target, xattrs};
use protocol::command::Piece;

use super::delta::InodeDelta;
use crate::error::{Error, Result};
use crate::tree::Edit;
use crate::volume::Update;

/// Applies `inodes`, whose surviving blocks are now `pieces` in the main area. Both are sorted.
pub async fn apply(
    update: &mut Update<'_>,
    inodes: &[(Ino, InodeDelta)],
    pieces: &[Piece],
) -> Result<()> {
    remove(update, inodes).await?;
    insert(update, inodes, pieces).await?;
    if let Some((last, _)) = inodes.last() {
        update.next.next_ino = update.next.next_ino.max(Ino(last.0 + 1));
    }
    Ok(())
}

/// Takes out what deletions and hole punches removed.
async fn remove(update: &mut Update<'_>, inodes: &[(Ino, InodeDelta)]) -> Result<()> {
    let mut edits = Vec::new();
    for (ino, inode) in inodes {
        if inode.deleted {
            edits.push(Edit::range(Key::all_of(*ino), inode));
            continue;
        }
        let mut ranges: Vec<Range<ChunkIndex>> = Vec::new();
        for hole in inode.data.holes() {
            let chunks = ChunkIndex::of(hole.start).0..ChunkIndex::past(hole.end);
            match ranges.last_mut() {
                Some(last) if chunks.start <= last.end => last.end = chunks.end,
                _ => ranges.push(chunks),
            }
        }
        edits
            .extend(ranges.into_iter().map(|chunks| Edit::range(Key::chunks(*ino, chunks), inode)));
    }
    let deleted = inodes.iter().filter(|(_, inode)| inode.deleted);
    edits.extend(deleted.map(|(ino, inode)| Edit::key(Key::Orphan(*ino), inode)));

    update
        .edit(&edits, |accounts, inode, key, old, out| match Key::decode(key)? {
            Key::Chunk(ino, index) => accounts.edit_chunk((ino, index), old, out, |chunk| {
                for (slot, pointer) in chunk.0.iter_mut().enumerate() {
                    pointer.take_if(|_| inode.deleted || inode.data.is_hole(index.block(slot)));
                }
            }),
            _ => Ok(false),
        })
        .await
}

enum Insert<'a> {
    Inode(Ino, &'a InodeDelta),
    Entry(Option<Target>),
    /// Blocks of one chunk.
    Blocks(&'a [Piece]),
    /// A part of the extended attributes, or none.
    Xattrs(Option<&'a [u8]>),
    Orphan,
}

async fn insert(
    update: &mut Update<'_>,
    inodes: &[(Ino, InodeDelta)],
    pieces: &[Piece],
) -> Result<()> {
    let chunk_of = |piece: &Piece| (piece.ino, ChunkIndex::of(piece.block).0);
    let mut chunks = pieces.chunk_by(|a, b| chunk_of(a) == chunk_of(b)).peekable();
    let (mut edits, reactor) = (Vec::new(), &update.volume.media.reactor);
    for (count, &(ino, ref inode)) in inodes.iter().enumerate() {
        if count % 64 == 63 {
            reactor.breathe().await;
        }
        if inode.attrs.is_some() || inode.size.is_some() {
            edits.push(Edit::key(Key::Inode(ino), Insert::Inode(ino, inode)));
        }
        for (name, &target) in &inode.entries {
            edits.push(Edit::key(Key::Entry(ino, name), Insert::Entry(target)));
            if edits.len() % 64 == 0 {
                reactor.breathe().await;
            }
        }
        while let Some(pieces) = chunks.next_if(|pieces| pieces[0].ino == ino) {
            edits.push(Edit::key(Key::Chunk(ino, chunk_of(&pieces[0]).1), Insert::Blocks(pieces)));
            if edits.len() % 64 == 0 {
                reactor.breathe().await;
            }
        }
        if let Some(bytes) = &inode.xattrs {
            let mut parts = bytes.chunks(xattrs::PART_BYTES);
            edits.extend(
                (0..xattrs::PARTS)
                    .map(|part| Edit::key(Key::Xattrs(ino, part), Insert::Xattrs(parts.next()))),
            );
        }
    }
    let unlinked =
        inodes.iter().filter(|(_, inode)| inode.attrs.is_some_and(|attrs| attrs.nlink == 0));
    edits.extend(unlinked.map(|(ino, _)| Edit::key(Key::Orphan(*ino), Insert::Orphan)));

    update
        .edit(&edits, |accounts, action, _, old, out| match *action {
            Insert::Inode(ino, inode) => {
                let old = old.map(item::decode_inode).transpose()?;
                let attrs = inode.attrs.or(old.map(|(attrs, _)| attrs));
                let attrs =
                    attrs.ok_or_else(|| Error::Damaged(format!("the record of inode {ino}")))?;
                let size = inode.size.or(old.map(|(_, size)| size)).unwrap_or_default();
                item::encode_inode(out, &attrs, size);
                Ok(true)
            }
            Insert::Entry(target) => {
                Ok(target.map(|target| item::encode_entry(out, target)).is_some())
            }
            Insert::Blocks(pieces) => {
                accounts.edit_chunk(chunk_of(&pieces[0]), old, out, |chunk| {
                    for piece in pieces {
                        chunk.0[ChunkIndex::of(piece.block).1] = Some(piece.pointer);
                    }
                })
            }
            Insert::Xattrs(part) => Ok(part.map(|part| out.extend(part)).is_some()),
            Insert::Orphan => Ok(true),
        })
        .await
}
