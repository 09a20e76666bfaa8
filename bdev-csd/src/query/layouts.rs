//! Where the bytes of many files are, in a few flat arrays.

use std::ops::{Range, RangeInclusive};

use format::{BLOCK_BYTES, FileBlock, Ino, Pointer};

pub struct Layouts {
    pub files: Vec<File>,
    /// Those of each file are together, by ascending block. A block with none is a hole.
    pub pieces: Vec<Piece>,
    /// Names, and the data that came with a request.
    pub bytes: Vec<u8>,
    /// Covers the inodes of `files`.
    pub inodes: RangeInclusive<Ino>,
}

#[derive(Clone)]
pub struct File {
    pub ino: Ino,
    pub len: u64,
    pub name: Range<u32>,
    pub pieces: Range<u32>,
    /// In a directory's listing, the position of its permissions there.
    pub access: u32,
    pub role: Role,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// A file whose pieces are listed.
    Scan,
    Descend,
    /// Its pieces are not listed: there are too many, or the tree does not give them.
    Refer,
}

#[derive(Clone, Copy)]
pub struct Piece {
    pub block: FileBlock,
    pub source: Source,
}

#[derive(Clone, Copy)]
pub enum Source {
    Stored(Pointer),
    /// The start and the length in [`Layouts::bytes`].
    Sent(u32, u16),
}

impl Piece {
    /// The offset in its file after its last byte.
    pub fn end(&self) -> u64 {
        let len = match self.source {
            Source::Stored(pointer) => pointer.len() as u64,
            Source::Sent(_, len) => len.into(),
        };
        self.block.0 * BLOCK_BYTES + len
    }
}

impl Default for Layouts {
    fn default() -> Layouts {
        let (files, pieces, bytes) = Default::default();
        Layouts { files, pieces, bytes, inodes: Ino(0)..=Ino(0) }
    }
}

impl Layouts {
    /// Keeps `bytes`, and says where.
    pub fn keep(&mut self, bytes: &[u8]) -> Range<u32> {
        let start = self.bytes.len() as u32;
        self.bytes.extend_from_slice(bytes);
        start..self.bytes.len() as u32
    }

    pub fn name(&self, file: &File) -> &[u8] {
        &self.bytes[wide(&file.name)]
    }

    /// The memory that it takes.
    pub fn weight(&self) -> usize {
        size_of::<Layouts>()
            + self.files.capacity() * size_of::<File>()
            + self.pieces.capacity() * size_of::<Piece>()
            + self.bytes.capacity()
    }
}

pub fn wide(range: &Range<u32>) -> Range<usize> {
    range.start as usize..range.end as usize
}
