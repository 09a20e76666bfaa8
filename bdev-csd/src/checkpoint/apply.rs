//! Writing a delta into the metadata tree.

use std::cell::Cell;
use std::ops::Range;

use format::item::{self, ChunkIndex, Key, KeyRange};
use format::{FileBlock, Ino, Kind, Target, xattrs};
use protocol::command::Piece;

use super::delta::InodeDelta;
use super::range_tree::RangeTree;
use crate::error::{Error, Result};
use crate::tree::Edit;
use crate::volume::Update;

/// Applies `inodes`, whose surviving blocks are now `pieces` in the main area. Both are sorted.
/// Gives the inodes that have lost new data or names to a damaged page, with repeats.
pub async fn apply(
    update: &mut Update<'_>,
    inodes: &[(Ino, InodeDelta)],
    pieces: &[Piece],
) -> Result<Vec<Ino>> {
    remove(update, inodes).await?;
    // What could not be removed goes on giving EIO, which costs nothing that was acknowledged.
    update.volume.tree.take_missed();
    insert(update, inodes, pieces).await?;
    if let Some((last, _)) = inodes.last() {
        update.next.next_ino = update.next.next_ino.max(Ino(last.0 + 1));
    }
    Ok(update.volume.tree.take_missed())
}

enum Remove<'a> {
    /// Every item among these keys.
    All(KeyRange),
    /// The blocks that have become holes.
    Holes(&'a RangeTree),
}

impl<'a> Remove<'a> {
    fn all(keys: KeyRange) -> Edit<Remove<'a>> {
        Edit::range(keys.clone(), Remove::All(keys)).deciding(|action| match action {
            Remove::All(keys) => Some(keys.clone()),
            Remove::Holes(_) => None,
        })
    }

    fn takes(&self, block: FileBlock) -> bool {
        match self {
            Remove::All(_) => true,
            Remove::Holes(data) => data.is_hole(block),
        }
    }
}

/// Takes out what deletions, truncations and hole punches removed.
async fn remove(update: &mut Update<'_>, inodes: &[(Ino, InodeDelta)]) -> Result<()> {
    let mut edits = Vec::new();
    for &(ino, ref inode) in inodes {
        if inode.deleted {
            edits.push(Remove::all(Key::all_of(ino)));
            continue;
        }
        let cut = inode.cut.map_or(ChunkIndex::END, ChunkIndex::past);
        let mut ranges: Vec<Range<ChunkIndex>> = Vec::new();
        for hole in inode.data.holes() {
            let chunks = ChunkIndex::of(hole.start).0..ChunkIndex::past(hole.end).min(cut);
            match ranges.last_mut() {
                _ if chunks.is_empty() => break,
                Some(last) if chunks.start <= last.end => last.end = chunks.end,
                _ => ranges.push(chunks),
            }
        }
        let punch = |chunks| Edit::range(Key::chunks(ino, chunks), Remove::Holes(&inode.data));
        edits.extend(ranges.into_iter().map(punch));
        if cut < ChunkIndex::END {
            edits.push(Remove::all(Key::chunks(ino, cut..ChunkIndex::END)));
        }
    }
    let deleted = inodes.iter().filter(|(_, inode)| inode.deleted);
    edits.extend(deleted.map(|&(ino, _)| Remove::all(Key::Orphan(ino).only())));

    update
        .edit(&edits, |accounts, action, key, old, out| match Key::decode(key)? {
            Key::Chunk(ino, index) => accounts.edit_chunk((ino, index), old, out, |chunk| {
                for (slot, pointer) in chunk.0.iter_mut().enumerate() {
                    pointer.take_if(|_| action.takes(index.block(slot)));
                }
            }),
            _ => Ok(false),
        })
        .await
}

/// The inode that was edited last, and the first chunk past its old length.
type OldEnd = Cell<Option<(Ino, ChunkIndex)>>;

enum Insert<'a> {
    Inode(Ino, &'a InodeDelta),
    Entry(Ino, &'a [u8], Option<Target>),
    /// Blocks of one chunk.
    Blocks(&'a [Piece], &'a OldEnd),
    /// A part of the extended attributes, or none.
    Xattrs(Ino, u8, Option<&'a [u8]>),
    Orphan(Ino),
}

fn chunk_of(piece: &Piece) -> (Ino, ChunkIndex) {
    (piece.ino, ChunkIndex::of(piece.block).0)
}

impl<'a> Insert<'a> {
    fn key(&self) -> Key<'a> {
        match *self {
            Insert::Inode(ino, _) => Key::Inode(ino),
            Insert::Entry(dir, name, _) => Key::Entry(dir, name),
            Insert::Blocks(pieces, _) => Key::Chunk(pieces[0].ino, chunk_of(&pieces[0]).1),
            Insert::Xattrs(ino, part, _) => Key::Xattrs(ino, part),
            Insert::Orphan(ino) => Key::Orphan(ino),
        }
    }

    fn edit(self) -> Edit<Insert<'a>> {
        Edit::key(self.key(), self).deciding(Insert::decides)
    }

    /// The keys whose old items this needs no knowledge of. See [`Edit::deciding`].
    fn decides(&self) -> Option<KeyRange> {
        let own = self.key().only();
        match *self {
            Insert::Inode(ino, inode) => {
                let (attrs, size) = inode.attrs.zip(inode.size)?;
                let written = inode.data.blocks().map(|(_, (pointer, _))| pointer.footprint());
                let keeps_no_block = attrs.kind != Kind::Dir && written.sum::<u64>() == size.stored;
                let map_end = Key::Chunk(ino, ChunkIndex::END).encode();
                Some(if keeps_no_block { own.start..map_end } else { own })
            }
            Insert::Blocks(pieces, old_end) => match (chunk_of(&pieces[0]), old_end.get()) {
                ((ino, index), Some((edited, end))) if edited == ino && index >= end => {
                    Some(Key::chunks(ino, end..ChunkIndex::END))
                }
                _ => (pieces.len() == item::CHUNK_BLOCKS).then_some(own),
            },
            Insert::Entry(..) | Insert::Xattrs(..) | Insert::Orphan(_) => Some(own),
        }
    }
}

async fn insert(
    update: &mut Update<'_>,
    inodes: &[(Ino, InodeDelta)],
    pieces: &[Piece],
) -> Result<()> {
    let old_end = OldEnd::default();
    let mut chunks = pieces.chunk_by(|a, b| chunk_of(a) == chunk_of(b)).peekable();
    let (mut edits, reactor) = (Vec::new(), &update.volume.media.reactor);
    for (count, &(ino, ref inode)) in inodes.iter().enumerate() {
        if count % 64 == 63 {
            reactor.breathe().await;
        }
        if inode.attrs.is_some() || inode.size.is_some() {
            edits.push(Insert::Inode(ino, inode).edit());
        }
        for (name, &target) in &inode.entries {
            edits.push(Insert::Entry(ino, name, target).edit());
            if edits.len() % 64 == 0 {
                reactor.breathe().await;
            }
        }
        while let Some(pieces) = chunks.next_if(|pieces| pieces[0].ino == ino) {
            edits.push(Insert::Blocks(pieces, &old_end).edit());
            if edits.len() % 64 == 0 {
                reactor.breathe().await;
            }
        }
        if let Some(bytes) = &inode.xattrs {
            let mut parts = bytes.chunks(xattrs::PART_BYTES);
            edits.extend(
                (0..xattrs::PARTS).map(|part| Insert::Xattrs(ino, part, parts.next()).edit()),
            );
        }
    }
    let unlinked =
        inodes.iter().filter(|(_, inode)| inode.attrs.is_some_and(|attrs| attrs.nlink == 0));
    edits.extend(unlinked.map(|&(ino, _)| Insert::Orphan(ino).edit()));

    update
        .edit(&edits, |accounts, action, _, old, out| match *action {
            Insert::Inode(ino, inode) => {
                let old = old.map(item::decode_inode).transpose()?;
                old_end
                    .set(old.map(|(_, size)| (ino, ChunkIndex::past(FileBlock::past(size.len)))));
                let attrs = inode.attrs.or(old.map(|(attrs, _)| attrs));
                let attrs =
                    attrs.ok_or_else(|| Error::Damaged(format!("the record of inode {ino}")))?;
                let size = inode.size.or(old.map(|(_, size)| size)).unwrap_or_default();
                item::encode_inode(out, &attrs, size);
                Ok(true)
            }
            Insert::Entry(.., target) => {
                Ok(target.map(|target| item::encode_entry(out, target)).is_some())
            }
            Insert::Blocks(pieces, _) => {
                accounts.edit_chunk(chunk_of(&pieces[0]), old, out, |chunk| {
                    for piece in pieces {
                        chunk.0[ChunkIndex::of(piece.block).1] = Some(piece.pointer);
                    }
                })
            }
            Insert::Xattrs(.., part) => Ok(part.map(|part| out.extend(part)).is_some()),
            Insert::Orphan(_) => Ok(true),
        })
        .await
}
