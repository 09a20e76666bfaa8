//! What a node that is catching up asks of a member, and the answers.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use format::cluster::{Epoch, Member};
use format::item::{CHUNK_BLOCKS, ChunkIndex};
use format::{Attrs, BLOCK, Ino, MAX_NAME};

/// The most ranges, or pieces, that one request compares.
pub const MAX_COMPARED: usize = 128;

/// The first half of a SHA-256.
pub type Digest = [u8; 16];
/// A key and its value.
pub type Row = (Vec<u8>, Vec<u8>);

/// Something that two nodes compare, as rows in the order of their keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum List {
    /// Each inode number, big-endian, with its stamp.
    Inodes,
    /// Each name of a directory, with what it refers to as the tree holds that.
    Entries(Ino),
}

/// The keys above `after`, up to and with `last`, or to the end.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "described above")]
pub struct Keys {
    pub after: Vec<u8>,
    pub last: Option<Vec<u8>>,
}

/// An inode, but for its entries or the data of a regular file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Described {
    /// Its attributes.
    pub attrs: Attrs,
    /// Its length, or its number of entries.
    pub len: u64,
    /// Its extended attributes, encoded.
    pub xattrs: Vec<u8>,
    /// The target, if it is a symbolic link.
    pub link: Vec<u8>,
}

/// One chunk of a file's block map: 128 KiB. Its data is the stored bytes of each block in turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece {
    /// Its place in the file.
    pub index: u64,
    /// The bytes stored for each block. 0 is a hole.
    pub stored: [u16; CHUNK_BLOCKS],
}

impl Piece {
    /// The length of its data.
    pub fn data_len(&self) -> usize {
        self.stored.iter().copied().map(usize::from).sum()
    }
}

/// An inode that has changed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Changed {
    /// Its number.
    pub ino: Ino,
    /// The stamp that it had then.
    pub stamp: u64,
    /// The pieces that may differ.
    pub pieces: Vec<Range<u64>>,
}

/// A request.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "each variant describes its fields")]
pub enum Ask {
    /// From now on, note what changes. Gives `Done`, if the member's epoch follows from this one.
    Begin(Epoch),
    /// Gives `Differ`: for each range, whether the member's rows have another digest.
    Compare { list: List, ranges: Vec<(Keys, Digest)> },
    /// Gives the first `Rows` of a range; none only if it has none.
    Fetch { list: List, keys: Keys },
    /// Gives `Inode`.
    Describe(Ino),
    /// Gives `Pieces`: those among `range` that the asker does not `have` as they are.
    Pieces { ino: Ino, range: Range<u64>, have: Vec<(u64, Digest)> },
    /// Gives some of the `Changes` since `Begin`, each once.
    Changes,
    /// Asks for a place in the epoch after `epoch`. Gives `Done`, whether or not that comes.
    Admit { epoch: u64, member: Member },
}

/// An answer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the requests describe them")]
pub enum Answer {
    Done,
    Differ(Vec<bool>),
    Rows {
        rows: Vec<Row>,
        more: bool,
    },
    /// `None` if it does not exist, or has no name.
    Inode(Option<Described>),
    /// All before `reached` have been compared, but for one that is `damaged` on the member.
    Pieces {
        pieces: Vec<Piece>,
        reached: u64,
        damaged: Option<u64>,
    },
    Changes(Vec<Changed>),
}

fn is_of_file(pieces: &Range<u64>) -> bool {
    pieces.start <= pieces.end && pieces.end <= ChunkIndex::END.0
}

fn exists(ino: Ino) -> bool {
    (Ino::ROOT..Ino::END).contains(&ino)
}

impl List {
    fn is_valid(self, keys: &Keys) -> bool {
        let fits = |key: &Vec<u8>| match self {
            List::Inodes => matches!(key.len(), 0 | 8),
            List::Entries(dir) => exists(dir) && key.len() <= MAX_NAME,
        };
        fits(&keys.after) && keys.last.iter().all(fits)
    }
}

impl Ask {
    pub(super) fn is_valid(&self) -> bool {
        match self {
            Ask::Begin(_) | Ask::Changes => true,
            Ask::Compare { list, ranges } => {
                ranges.len() <= MAX_COMPARED && ranges.iter().all(|(keys, _)| list.is_valid(keys))
            }
            Ask::Fetch { list, keys } => list.is_valid(keys),
            Ask::Describe(ino) => exists(*ino),
            Ask::Pieces { ino, range, have } => {
                exists(*ino) && is_of_file(range) && have.len() <= MAX_COMPARED
            }
            Ask::Admit { member, .. } => member.is_valid(),
        }
    }
}

impl Answer {
    pub(super) fn is_valid(&self, payload: &[u8]) -> bool {
        match self {
            Answer::Pieces { pieces, .. } => {
                let fits = |piece: &Piece| {
                    piece.index < ChunkIndex::END.0
                        && piece.stored.iter().all(|&len| usize::from(len) <= BLOCK)
                };
                pieces.iter().all(fits)
                    && pieces.iter().map(Piece::data_len).sum::<usize>() == payload.len()
            }
            _ if !payload.is_empty() => false,
            Answer::Changes(changes) => {
                changes.iter().all(|it| exists(it.ino) && it.pieces.iter().all(is_of_file))
            }
            _ => true,
        }
    }
}
