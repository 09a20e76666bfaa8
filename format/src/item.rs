//! The keys and values of the metadata tree.
//!
//! Numbers in keys are big-endian, so that keys sort as bytes. All that belongs to one inode is
//! adjacent: the inode, its directory entries or its block map, and its extended attributes.

use std::ops::Range;

use crate::codec::{Reader, put_attrs, put_size, put_target};
use crate::{
    Attrs, FileBlock, Ino, Malformed, Pointer, Segment, Size, Target, is_valid_name, narrow,
};

/// File blocks in one item of a block map.
pub const CHUNK_BLOCKS: usize = 32;

/// The position of a [`Chunk`] in its file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChunkIndex(pub u64);

impl ChunkIndex {
    /// Above every chunk of the largest file.
    pub const END: ChunkIndex = ChunkIndex(FileBlock::END.0 / CHUNK_BLOCKS as u64);

    /// The chunk that maps `block`, and the block's slot in it.
    pub fn of(block: FileBlock) -> (ChunkIndex, usize) {
        (ChunkIndex(block.0 / CHUNK_BLOCKS as u64), narrow(block.0 % CHUNK_BLOCKS as u64))
    }

    /// The first chunk that maps nothing below `block`.
    pub fn past(block: FileBlock) -> ChunkIndex {
        ChunkIndex(block.0.div_ceil(CHUNK_BLOCKS as u64))
    }

    /// The block that `slot` maps.
    pub fn block(self, slot: usize) -> FileBlock {
        FileBlock(self.0 * CHUNK_BLOCKS as u64 + slot as u64)
    }
}

/// What an item is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Key<'a> {
    /// An inode. The value is its [`Attrs`] and [`Size`].
    Inode(Ino),
    /// A name in a directory. The value is its [`Target`].
    Entry(Ino, &'a [u8]),
    /// Part of a file's block map. The value is a [`Chunk`].
    Chunk(Ino, ChunkIndex),
    /// A part of an inode's [extended attributes](crate::xattrs).
    Xattrs(Ino, u8),
    /// An inode with no name, which the next start deletes. The value is empty.
    Orphan(Ino),
    /// Part of a segment's reverse index: chunks that have pointed into it since it was last empty.
    /// The two numbers, a generation and a count within it, only tell the parts apart.
    Summary(Segment, u64, u32),
    /// An item of an inode that a later release wrote, with its tag and the rest of its key. It is
    /// passed over, and deleted with the inode.
    Unknown(Ino, u8, &'a [u8]),
    /// Such an item that is no inode's, with all of its key. It sorts before the orphans.
    UnknownGlobal(&'a [u8]),
}

const INODE: u8 = 0;
const ENTRY: u8 = 1;
const CHUNK: u8 = 2;
const XATTRS: u8 = 3;
// No inode number starts with these bytes.
const UNASSIGNED: u8 = Ino::END.0.to_be_bytes()[0] + 1;
const ORPHAN: u8 = 0xfe;
const SUMMARY: u8 = 0xff;

/// Encoded keys from `start` up to, but not including, `end`.
pub type KeyRange = Range<Vec<u8>>;

impl<'a> Key<'a> {
    /// The bytes by which the tree sorts.
    pub fn encode(self) -> Vec<u8> {
        match self {
            Key::Inode(ino) => [&ino.0.to_be_bytes()[..], &[INODE]].concat(),
            Key::Entry(dir, name) => [&dir.0.to_be_bytes()[..], &[ENTRY], name].concat(),
            Key::Chunk(ino, chunk) => {
                [&ino.0.to_be_bytes()[..], &[CHUNK], &chunk.0.to_be_bytes()].concat()
            }
            Key::Xattrs(ino, part) => [&ino.0.to_be_bytes()[..], &[XATTRS, part]].concat(),
            Key::Unknown(ino, tag, rest) => [&ino.0.to_be_bytes()[..], &[tag], rest].concat(),
            Key::UnknownGlobal(key) => key.to_vec(),
            Key::Orphan(ino) => [&[ORPHAN][..], &ino.0.to_be_bytes()].concat(),
            Key::Summary(segment, generation, part) => {
                let (generation, part) = (generation.to_be_bytes(), part.to_be_bytes());
                [&[SUMMARY][..], &segment.0.to_be_bytes(), &generation, &part].concat()
            }
        }
    }

    /// Undoes [`encode`](Self::encode).
    pub fn decode(bytes: &'a [u8]) -> Result<Key<'a>, Malformed> {
        let long = |key: &mut Reader<'_>| key.array().map(u64::from_be_bytes);
        let short = |key: &mut Reader<'_>| key.array().map(u32::from_be_bytes);
        let ino = |key: &mut Reader<'_>| long(key).map(Ino).filter(|&ino| ino < Ino::END);
        Reader::whole(bytes, "key", |key| match *bytes.first()? {
            UNASSIGNED..ORPHAN => key.bytes(bytes.len()).map(Key::UnknownGlobal),
            ORPHAN => key.u8().and(ino(key).map(Key::Orphan)),
            SUMMARY => {
                key.u8().and(Some(Key::Summary(Segment(short(key)?), long(key)?, short(key)?)))
            }
            _ => match (ino(key)?, key.u8()?) {
                (ino, INODE) => Some(Key::Inode(ino)),
                (dir, ENTRY) => {
                    let name = key.bytes(key.0.len()).filter(|name| is_valid_name(name))?;
                    Some(Key::Entry(dir, name))
                }
                (ino, CHUNK) => {
                    let chunk = long(key).map(ChunkIndex).filter(|&at| at < ChunkIndex::END)?;
                    Some(Key::Chunk(ino, chunk))
                }
                (ino, XATTRS) => {
                    Some(Key::Xattrs(ino, key.u8().filter(|&part| part < crate::xattrs::PARTS)?))
                }
                (ino, tag) => Some(Key::Unknown(ino, tag, key.bytes(key.0.len())?)),
            },
        })
    }

    /// The inode whose items start with these bytes of a key, if they are those of an inode's.
    pub fn owner(encoded: &[u8]) -> Option<Ino> {
        encoded
            .first_chunk()
            .map(|&bytes| Ino(u64::from_be_bytes(bytes)))
            .filter(|&ino| ino < Ino::END)
    }

    /// This key alone.
    pub fn only(self) -> KeyRange {
        let key = self.encode();
        let next = [&key[..], &[0]].concat();
        key..next
    }

    /// An inode with all that it holds.
    pub fn all_of(ino: Ino) -> KeyRange {
        Key::Inode(ino).encode()..Key::Inode(Ino(ino.0 + 1)).encode()
    }

    /// The entries of `dir` whose names sort after `name`.
    pub fn entries_after(dir: Ino, name: &[u8]) -> KeyRange {
        Key::Entry(dir, name).only().end..Key::Chunk(dir, ChunkIndex(0)).encode()
    }

    /// Part of a block map.
    pub fn chunks(ino: Ino, chunks: Range<ChunkIndex>) -> KeyRange {
        Key::Chunk(ino, chunks.start).encode()..Key::Chunk(ino, chunks.end).encode()
    }

    /// Every part of an inode's extended attributes.
    pub fn xattrs_of(ino: Ino) -> KeyRange {
        Key::Xattrs(ino, 0).encode()..Key::Xattrs(ino, crate::xattrs::PARTS).encode()
    }

    /// Every orphan.
    pub fn orphans() -> KeyRange {
        vec![ORPHAN]..vec![SUMMARY]
    }

    /// The whole reverse index of `segment`.
    pub fn summary_of(segment: Segment) -> KeyRange {
        Key::Summary(segment, 0, 0).encode()..Key::Summary(segment, u64::MAX, u32::MAX).encode()
    }
}

/// Appends the value of an inode.
pub fn encode_inode(out: &mut Vec<u8>, attrs: &Attrs, size: Size) {
    put_attrs(out, attrs);
    put_size(out, size);
}

/// Reads the value of an inode.
pub fn decode_inode(value: &[u8]) -> Result<(Attrs, Size), Malformed> {
    Reader::whole(value, "inode", |value| Some((value.attrs()?, value.size()?)))
}

/// Appends the value of a directory entry.
pub fn encode_entry(out: &mut Vec<u8>, target: Target) {
    put_target(out, target);
}

/// Reads the value of a directory entry.
pub fn decode_entry(value: &[u8]) -> Result<Target, Malformed> {
    Reader::whole(value, "directory entry", Reader::target)
}

/// The pointers of [`CHUNK_BLOCKS`] consecutive blocks. `None` is a hole.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Chunk(pub [Option<Pointer>; CHUNK_BLOCKS]);

impl Chunk {
    /// The slots that are not holes, with their pointers.
    pub fn pointers(&self) -> impl Iterator<Item = (usize, Pointer)> {
        self.0.iter().enumerate().filter_map(|(slot, pointer)| Some((slot, (*pointer)?)))
    }

    /// Appends a mask of the slots that are not holes, and their pointers.
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.pointers().map(|(slot, _)| 1u32 << slot).sum::<u32>().to_le_bytes());
        for (_, pointer) in self.pointers() {
            out.extend(<[u8; Pointer::LEN]>::from(pointer));
        }
    }

    /// Undoes [`encode`](Self::encode).
    pub fn decode(value: &[u8]) -> Result<Chunk, Malformed> {
        Reader::whole(value, "block map", |value| {
            let (mask, mut chunk) = (value.u32()?, Chunk::default());
            for slot in (0..CHUNK_BLOCKS).filter(|slot| mask >> slot & 1 == 1) {
                chunk.0[slot] = Some(Pointer::read(value)?);
            }
            Some(chunk)
        })
    }
}

/// The most chunks that one summary item names.
pub const SUMMARY_CHUNKS: usize = 48;

/// Appends the value of a summary item: pairs of LEB128 numbers.
pub fn encode_summary(out: &mut Vec<u8>, chunks: impl Iterator<Item = (Ino, ChunkIndex)>) {
    for (ino, chunk) in chunks {
        postcard::to_io(&(ino.0, chunk.0), &mut *out).expect("a vector takes any write");
    }
}

/// Reads the value of a summary item.
pub fn decode_summary(mut value: &[u8]) -> Result<Vec<(Ino, ChunkIndex)>, Malformed> {
    let mut chunks = Vec::new();
    while !value.is_empty() {
        let ((ino, chunk), rest) = postcard::take_from_bytes::<(u64, u64)>(value)
            .ok()
            .filter(|&((ino, chunk), _)| ino < Ino::END.0 && chunk < ChunkIndex::END.0)
            .ok_or(Malformed("segment summary"))?;
        chunks.push((Ino(ino), ChunkIndex(chunk)));
        value = rest;
    }
    Ok(chunks)
}
