//! The runtime's own file in persistent memory: `label | rows | log`. No client can write it.
//!
//! A row names one client's write log and lists that client's exclusive leases. The log holds every
//! change since the last journal transaction, in the order in which it was made. Memory is assumed
//! to store eight aligned bytes whole or not at all.

use serde::{Deserialize, Serialize};

use crate::codec::Reader;
use crate::item::ChunkIndex;
use crate::write_log::LEASES;
use crate::write_log::{CREDIT_BLOCKS, Entry, MAX_DATA};
use crate::xattrs::Xattrs;
use crate::{
    Attrs, Ino, MAX_FILE_SIZE, MAX_PATH, Malformed, Target, Time, checksum, is_valid_name,
};

const MAGIC: [u8; 8] = *b"csdfs\0rl";
const LOG_VERSION: u32 = 1;

/// The offset of the [`mark`] at which the log starts.
pub const START_AT: usize = 64;
/// The clients that can have a row at once.
pub const ROWS: usize = 320;
const ROW_LEN: usize = 64 + LEASES * Pair::LEN;
/// The offset of the log, which is a circle like a write log and fills the rest of the file.
pub const LOG_AT: usize = (4096 + ROWS * ROW_LEN).next_multiple_of(4096);

/// The most blocks of a client's entries that the runtime deals with before it moves the row's start.
pub const MARK_BLOCKS: u64 = 256;
/// The most blocks that the entries after a row's start can touch: the client's credit, and what
/// has been dealt with since the last start that is sure to be durable.
pub const TAIL_BLOCKS: u64 = CREDIT_BLOCKS + 2 * MARK_BLOCKS;

/// The offset of a row's [`Pair`]: the id and the capacity of its write log.
pub fn row_at(row: usize) -> usize {
    4096 + row * ROW_LEN
}

/// The offset of the [`mark`] before which every entry of the row's write log that counts is in
/// the journal or has an [`Effect::Queued`].
pub fn row_start_at(row: usize) -> usize {
    row_at(row) + Pair::LEN
}

/// The offset of a row's salt, which is a [`Pair`] with a second number of 1.
pub fn salt_at(row: usize) -> usize {
    row_at(row) + 2 * Pair::LEN
}

/// The offset of a lease's [`Pair`]: its inode and its number.
pub fn lease_at(row: usize, slot: u8) -> usize {
    row_at(row) + 64 + usize::from(slot) * Pair::LEN
}

/// Says whose logs these are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    /// The file system's id.
    pub id: u128,
    /// What its superblock calls these logs.
    pub instance: u64,
    /// The size of the log in bytes.
    pub capacity: u64,
    /// Its device is volatile, so the logs mean nothing once their runtime has gone.
    pub volatile: bool,
}

impl Label {
    /// Encoded bytes.
    pub const LEN: usize = 49;

    /// Encodes the label.
    pub fn encode(&self) -> Vec<u8> {
        let (version, id, instance) =
            (LOG_VERSION.to_le_bytes(), self.id.to_le_bytes(), self.instance.to_le_bytes());
        let (capacity, volatile) = (self.capacity.to_le_bytes(), [self.volatile.into()]);
        let body = [&MAGIC[..], &version, &id, &instance, &capacity, &volatile].concat();
        [&body[..], &checksum(&body).to_le_bytes()].concat()
    }

    /// The version of a label that a later release wrote. Every version begins with the same two fields.
    pub fn newer(bytes: &[u8]) -> Option<u32> {
        let version = u32::from_le_bytes(*bytes.strip_prefix(&MAGIC[..])?.first_chunk()?);
        (version > LOG_VERSION).then_some(version)
    }

    /// Undoes [`encode`](Self::encode).
    pub fn decode(bytes: &[u8]) -> Result<Label, Malformed> {
        Reader::whole(bytes, "log label", |reader| {
            reader.bytes(MAGIC.len() + 4)?;
            let (id, instance) = (u128::from_le_bytes(reader.array()?), reader.u64()?);
            let label =
                Label { id, instance, capacity: reader.u64()?, volatile: reader.u8()? != 0 };
            reader.u32().and(Some(label)).filter(|label| label.encode() == bytes)
        })
    }
}

/// A position in a log, which is a multiple of 64, in one word with a check. Zeros are position 0.
pub fn mark(position: u64) -> [u8; 8] {
    let check = checksum(&position.to_le_bytes()) ^ checksum(&[0; 8]);
    (position >> 6 << 16 | u64::from(check & 0xffff)).to_le_bytes()
}

/// Undoes [`mark`].
pub fn decode_mark(bytes: [u8; 8]) -> Result<u64, Malformed> {
    Some(u64::from_le_bytes(bytes) >> 16 << 6)
        .filter(|&position| mark(position) == bytes)
        .ok_or(Malformed("log position"))
}

/// Two numbers in two words. The first word is stored before the second, which holds the checksum.
/// A second word of zero means that there is no pair.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pair(pub u64, pub u32);

impl Pair {
    /// Encoded bytes.
    pub const LEN: usize = 16;

    /// The two words.
    pub fn encode(self) -> [[u8; 8]; 2] {
        let crc = checksum(&[&self.0.to_le_bytes()[..], &self.1.to_le_bytes()].concat());
        [self.0.to_le_bytes(), (u64::from(self.1) | u64::from(crc) << 32).to_le_bytes()]
    }

    /// Undoes [`encode`](Self::encode).
    pub fn decode(bytes: &[u8]) -> Result<Option<Pair>, Malformed> {
        Reader::whole(bytes, "log row", |reader| {
            let (pair, crc) = (Pair(reader.u64()?, reader.u32()?), reader.u32()?);
            if (pair.1, crc) == (0, 0) {
                return Some(None);
            }
            (pair.encode().as_flattened() == bytes).then_some(Some(pair))
        })
    }
}

/// The head of the effects of one operation, which are replayed together or not at all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Group {
    /// The bytes logged before it, over all laps.
    pub position: u64,
    /// The log was durable up to here when this was written.
    pub durable: u64,
    /// The length of the effects.
    pub len: u32,
}

impl Group {
    /// Encoded bytes.
    pub const LEN: usize = 32;
    /// Groups start at multiples of this.
    pub const ALIGN: usize = 64;
    /// The longest group: the largest write and a few other effects.
    pub const MAX: usize = MAX_DATA + 8192;

    /// The position of the next group.
    pub fn end(&self) -> u64 {
        self.position + (Self::LEN + self.len as usize).next_multiple_of(Self::ALIGN) as u64
    }

    /// Writes the head at the start of `bytes`, in which the effects follow it. No client knows
    /// `instance`, so file data cannot pose as a group.
    pub fn seal(&self, instance: u64, bytes: &mut [u8]) {
        bytes[4..8].copy_from_slice(&self.len.to_le_bytes());
        for (at, word) in [(8, instance), (16, self.position), (24, self.durable)] {
            bytes[at..at + 8].copy_from_slice(&word.to_le_bytes());
        }
        let crc = checksum(&bytes[4..Self::LEN + self.len as usize]);
        bytes[..4].copy_from_slice(&crc.to_le_bytes());
    }

    /// The group at the start of `bytes`, which were read from `position`, and its effects.
    pub fn decode(bytes: &[u8], instance: u64, position: u64) -> Option<(Group, &[u8])> {
        let mut reader = Reader(bytes);
        let (crc, len) = (reader.u32()?, reader.u32()?);
        reader.u64().zip(reader.u64()).filter(|&found| found == (instance, position))?;
        let group = Group { position, durable: reader.u64()?, len };
        let effects = reader.bytes(len as usize)?;
        (checksum(&bytes[4..Self::LEN + effects.len()]) == crc).then_some((group, effects))
    }
}

/// One result of an operation. The order of the variants is part of the format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "each variant describes its fields")]
pub enum Effect<'a> {
    /// A new, empty inode.
    Create { ino: Ino, attrs: Attrs },
    /// An inode's attributes and, if it is a directory, its number of entries.
    Attrs { ino: Ino, attrs: Attrs, entries: u64 },
    /// What a name refers to, and whether it was free before.
    Entry { dir: Ino, name: &'a [u8], target: Option<Target>, fresh: bool },
    /// The text of a new symbolic link.
    Link { ino: Ino, text: &'a [u8] },
    /// An inode is gone.
    Delete { ino: Ino },
    /// A file's new length.
    Resize { ino: Ino, len: u64, now: Time },
    /// A write, whose `len` bytes follow the effect.
    Write { ino: Ino, offset: u64, len: u32, now: Time },
    /// A write whose data is in the write log of `row`. Its client can still change the header
    /// there, so this is the one that was validated.
    Queued { ino: Ino, row: u16, entry: Entry, now: Time },
    /// The slots in `mask` of a chunk of a block map are holes.
    Punch { ino: Ino, chunk: u64, mask: u32, now: Time },
    /// An inode's extended attributes, encoded.
    Xattrs { ino: Ino, bytes: &'a [u8] },
}

impl<'a> Effect<'a> {
    /// Appends the effect, as postcard.
    pub fn encode(&self, out: &mut Vec<u8>) {
        postcard::to_io(self, out).expect("a vector takes any write");
    }

    /// The inode that it changes.
    pub fn subject(&self) -> Ino {
        use Effect::*;
        match *self {
            Create { ino, .. }
            | Attrs { ino, .. }
            | Entry { dir: ino, .. }
            | Link { ino, .. }
            | Delete { ino }
            | Resize { ino, .. }
            | Write { ino, .. }
            | Queued { ino, .. }
            | Punch { ino, .. }
            | Xattrs { ino, .. } => ino,
        }
    }

    /// Whether it changes the contents of a regular file, and not the namespace.
    pub fn is_of_contents(&self) -> bool {
        use Effect::*;
        matches!(self, Resize { .. } | Write { .. } | Queued { .. } | Punch { .. })
    }

    /// The length of the data that follows it.
    pub fn data_len(&self) -> usize {
        if let Effect::Write { len, .. } = *self { len as usize } else { 0 }
    }

    /// Whether every field is in range.
    pub fn is_valid(&self) -> bool {
        let exists = |ino: Ino| (Ino::ROOT..Ino::END).contains(&ino);
        exists(self.subject())
            && match *self {
                Effect::Create { ino, attrs } => ino != Ino::ROOT && attrs.is_valid(),
                Effect::Attrs { ino, attrs, entries } => {
                    attrs.is_valid()
                        && entries <= MAX_FILE_SIZE
                        && (ino != Ino::ROOT || attrs.nlink > 0)
                }
                Effect::Entry { name, target, .. } => {
                    is_valid_name(name) && target.is_none_or(|target| exists(target.ino))
                }
                Effect::Link { text, .. } => (1..=MAX_PATH).contains(&text.len()),
                Effect::Delete { ino } => ino != Ino::ROOT,
                Effect::Resize { len, now, .. } => len <= MAX_FILE_SIZE && now.is_valid(),
                Effect::Write { offset, len, now, .. } => {
                    len as usize <= MAX_DATA
                        && offset <= MAX_FILE_SIZE - u64::from(len)
                        && now.is_valid()
                }
                Effect::Queued { entry, now, .. } => entry.is_valid() && now.is_valid(),
                Effect::Punch { chunk, now, .. } => chunk < ChunkIndex::END.0 && now.is_valid(),
                Effect::Xattrs { bytes, .. } => Xattrs::decode(bytes).is_ok(),
            }
    }

    /// Decodes the effects of a group, each with the data that follows it.
    pub fn decode_all(mut bytes: &'a [u8]) -> Result<Vec<(Effect<'a>, &'a [u8])>, Malformed> {
        let (mut effects, malformed) = (Vec::new(), Malformed("logged effect"));
        while !bytes.is_empty() {
            let (effect, rest) = postcard::take_from_bytes(bytes).map_err(|_| malformed)?;
            if !Effect::is_valid(&effect) {
                return Err(malformed);
            }
            let len = effect.data_len();
            let (data, rest) = rest.split_at_checked(len).ok_or(malformed)?;
            effects.push((effect, data));
            bytes = rest;
        }
        Ok(effects)
    }
}
