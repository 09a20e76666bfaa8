//! Making a listing from the tree: one sweep over the names, and one over their inodes.

use format::item::{self, Chunk, Key};
use format::{BLOCK_BYTES, FileBlock, Ino, Kind};
use protocol::query::{Access, PART_BLOCKS};
use rustc_hash::FxHashMap;

use super::{Listing, Span};
use crate::error::Result;
use crate::query::layouts::{File, Layouts, Piece, Role, Source, wide};
use crate::query::memory::Claim;
use crate::tree::Next;
use crate::volume::Volume;

/// Lists as much of `span` as takes about half of `budget`, and all of it meanwhile. The more files a
/// listing has, the more of them lie side by side on the device, whatever order they were made in.
/// Also says whether every page could be read. The listing keeps what it needs of `claim`.
pub async fn listing(
    volume: &Volume,
    span: &Span,
    budget: usize,
    claim: Claim,
) -> Result<(Listing, bool)> {
    let (mut layouts, mut more) = names(volume, span, budget).await?;
    let most_pieces = (budget / 128).max(2 * PART_BLOCKS as usize);
    let (files, accesses, is_sound) = loop {
        let mut join = Join::new(&mut layouts, most_pieces);
        let is_sound = join.run(volume).await;
        let Join { files, accesses, next, overflowed, .. } = join;
        if !overflowed {
            break (files, accesses, is_sound);
        }
        let fewer = next.min(layouts.files.len()) * 3 / 4;
        layouts.files.truncate(fewer.max(1));
        more = true;
    };
    let more_after = layouts.files.last().filter(|_| more).map(|last| layouts.name(last).to_vec());
    if let Some((first, last)) = files.first().zip(files.last()) {
        layouts.inodes = first.ino..=last.ino;
    }
    layouts.files = files;
    in_device_order(volume, &mut layouts).await;
    Ok((Listing::new(layouts, accesses, more_after, claim), is_sound))
}

/// The regular files and the directories in `span`, by name. Also says whether there may be more.
async fn names(volume: &Volume, span: &Span, budget: usize) -> Result<(Layouts, bool)> {
    let (mut layouts, mut more) = (Layouts::default(), false);
    let (most_files, most_bytes) = ((budget / 256).max(16), (budget / 8).max(1024));
    let visit = |key: &[u8], value: &[u8]| {
        let name = match Key::decode(key)? {
            Key::Entry(dir, name) if dir == span.dir => name,
            _ => return Ok(Next::Stop),
        };
        if span.until.as_deref().is_some_and(|until| name > until) {
            return Ok(Next::Stop);
        }
        more = layouts.files.len() >= most_files || layouts.bytes.len() >= most_bytes;
        let target = item::decode_entry(value)?;
        if !more && matches!(target.kind, Kind::File | Kind::Dir) {
            let (ino, name) = (target.ino, layouts.keep(name));
            layouts.files.push(File {
                ino,
                len: 0,
                name,
                pieces: 0..0,
                access: 0,
                role: Role::Refer,
            });
        }
        Ok(if more { Next::Stop } else { Next::Item })
    };
    volume.sweep(Key::entries_after(span.dir, &span.after).start, visit).await?;
    Ok((layouts, more))
}

/// Merges names, sorted by inode, with the items of those inodes.
struct Join<'a> {
    files: Vec<File>,
    /// The first of `files` whose inode has not been reached.
    next: usize,
    /// The one that takes block maps. Its other names are referred.
    current: Option<usize>,
    pieces: &'a mut Vec<Piece>,
    most_pieces: usize,
    overflowed: bool,
    accesses: Vec<Access>,
    positions: FxHashMap<Access, u32>,
}

impl Join<'_> {
    fn new(layouts: &mut Layouts, most_pieces: usize) -> Join<'_> {
        let mut files = layouts.files.clone();
        files.sort_by_key(|file| file.ino);
        layouts.pieces.clear();
        let pieces = &mut layouts.pieces;
        Join {
            files,
            next: Default::default(),
            current: Default::default(),
            pieces,
            most_pieces,
            overflowed: Default::default(),
            accesses: Default::default(),
            positions: Default::default(),
        }
    }

    /// A file whose items are missing or cannot be read stays referred. Says whether all could be read.
    async fn run(&mut self, volume: &Volume) -> bool {
        let mut is_sound = true;
        while let Some(file) = self.files.get(self.next) {
            let (from, before) = (Key::Inode(file.ino).encode(), self.next);
            if volume.sweep(from, |key, value| self.visit(key, value)).await.is_ok() {
                break;
            }
            is_sound = false;
            if let Some(current) = self.current.take() {
                self.files[current].role = Role::Refer;
            }
            self.next = self.next.max(before + 1);
        }
        is_sound
    }

    fn visit(&mut self, key: &[u8], value: &[u8]) -> Result<Next> {
        match (Key::decode(key)?, self.current.map(|current| &mut self.files[current])) {
            (Key::Chunk(ino, index), Some(file)) if ino == file.ino => {
                let end = FileBlock::past(file.len);
                for (slot, pointer) in Chunk::decode(value)?.pointers() {
                    let piece = Piece { block: index.block(slot), source: Source::Stored(pointer) };
                    self.pieces.extend((piece.block < end).then_some(piece));
                }
                file.pieces.end = self.pieces.len() as u32;
                self.overflowed = self.pieces.len() > self.most_pieces;
                Ok(if self.overflowed { Next::Stop } else { Next::Item })
            }
            (Key::Inode(ino), _) => {
                self.skip_below(ino);
                match self.files.get(self.next).is_some_and(|file| file.ino == ino) {
                    true => self.take_inode(value).map(|()| Next::Item),
                    false => Ok(self.seek()),
                }
            }
            (
                Key::Chunk(ino, _)
                | Key::Entry(ino, _)
                | Key::Xattrs(ino, _)
                | Key::Unknown(ino, ..),
                _,
            ) => {
                self.skip_below(Ino(ino.0 + 1));
                Ok(self.seek())
            }
            (Key::UnknownGlobal(_) | Key::Orphan(_) | Key::Summary(..), _) => Ok(Next::Stop),
        }
    }

    fn skip_below(&mut self, ino: Ino) {
        self.current = None;
        self.next += self.files[self.next..].iter().take_while(|file| file.ino < ino).count();
    }

    fn seek(&self) -> Next {
        let next = self.files.get(self.next);
        next.map_or(Next::Stop, |file| Next::Seek(Key::Inode(file.ino).encode()))
    }

    fn take_inode(&mut self, value: &[u8]) -> Result<()> {
        let (attrs, size) = item::decode_inode(value)?;
        let dir = attrs.kind == Kind::Dir;
        let access = Access { dir, mode: attrs.mode, uid: attrs.uid, gid: attrs.gid };
        let access = *self.positions.entry(access).or_insert_with(|| {
            self.accesses.push(access);
            self.accesses.len() as u32 - 1
        });
        let (file, start) = (&mut self.files[self.next], self.pieces.len() as u32);
        (file.len, file.access, file.pieces) = (size.len, access, start..start);
        if dir {
            file.role = Role::Descend;
        } else if attrs.kind == Kind::File && size.len <= PART_BLOCKS * BLOCK_BYTES {
            (file.role, self.current) = (Role::Scan, Some(self.next));
        }
        self.next += 1;
        Ok(())
    }
}

/// Sorts the files by the address of their first piece, and their pieces with them.
async fn in_device_order(volume: &Volume, Layouts { files, pieces, bytes, .. }: &mut Layouts) {
    volume.media.reactor.breathe().await;
    files.sort_by_cached_key(|file| match (file.role, pieces[wide(&file.pieces)].first()) {
        (Role::Scan, Some(Piece { source: Source::Stored(pointer), .. })) => pointer.address(),
        (Role::Scan, _) => 0,
        (Role::Descend | Role::Refer, _) => u64::MAX,
    });
    let mut sorted = Vec::with_capacity(pieces.len());
    for files in files.chunks_mut(1024) {
        volume.media.reactor.breathe().await;
        for file in files {
            let start = sorted.len() as u32;
            sorted.extend_from_slice(&pieces[wide(&file.pieces)]);
            file.pieces = start..sorted.len() as u32;
        }
    }
    *pieces = sorted;
    bytes.shrink_to_fit();
}
