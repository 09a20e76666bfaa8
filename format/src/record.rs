//! The records of a transaction. Each states a result rather than an operation, so applying one
//! again does no harm, and the last word on a thing is all that counts.

use crate::codec::{ATTRS_LEN, Reader, SIZE_LEN, TARGET_LEN, put_attrs, put_size, put_target};
use crate::xattrs::Xattrs;
use crate::{Attrs, FileBlock, Heat, Ino, Malformed, Pointer, Size, Target, is_valid_name, narrow};

/// One change. Every record starts with a tag and an inode number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Record<'a> {
    /// The inode has these attributes. If it did not exist, it does now, and is empty.
    Attrs(Ino, Attrs),
    /// The inode has this size.
    Size(Ino, Size),
    /// The name in this directory refers to this, or to nothing.
    Entry(Ino, &'a [u8], Option<Target>),
    /// The file's blocks from the first number up to the second are holes.
    Punch(Ino, FileBlock, FileBlock),
    /// The file's blocks from this one on are these.
    Blocks(Ino, FileBlock, Heat, Pointers<'a>),
    /// The inode is gone, with all that it held.
    Delete(Ino),
    /// The inode has these extended attributes, and no others.
    Xattrs(Ino, Xattrs<'a>),
}

const ATTRS: u8 = 1;
const SIZE: u8 = 2;
const LINK: u8 = 3;
const UNLINK: u8 = 4;
const PUNCH: u8 = 5;
const BLOCKS: u8 = 6;
const DELETE: u8 = 7;
const XATTRS: u8 = 8;

/// Encoded bytes of [`Record::Delete`], and of the start of every other record.
pub const DELETE_LEN: usize = 9;
/// Encoded bytes of [`Record::Attrs`] and [`Record::Size`] together.
pub const INODE_LEN: usize = 2 * DELETE_LEN + ATTRS_LEN + SIZE_LEN;
/// Encoded bytes of [`Record::Entry`] at most, less its name.
pub const ENTRY_LEN: usize = DELETE_LEN + 1 + TARGET_LEN;
/// Encoded bytes of [`Record::Punch`].
pub const PUNCH_LEN: usize = DELETE_LEN + 16;
/// Encoded bytes of [`Record::Blocks`], less its pointers.
pub const BLOCKS_LEN: usize = DELETE_LEN + 10;
/// Encoded bytes of [`Record::Xattrs`], less the attributes.
pub const XATTRS_LEN: usize = DELETE_LEN + 2;

/// From 1 to 255 encoded pointers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pointers<'a>(&'a [[u8; Pointer::LEN]]);

impl<'a> Pointers<'a> {
    /// The most that one record has.
    pub const MAX: usize = 255;

    /// Takes pointers that are already encoded.
    pub fn new(encoded: &'a [[u8; Pointer::LEN]]) -> Option<Pointers<'a>> {
        let valid = encoded.iter().all(|&bytes| Pointer::try_from(bytes).is_ok());
        (valid && (1..=Self::MAX).contains(&encoded.len())).then_some(Pointers(encoded))
    }

    /// The pointers in order.
    pub fn iter(self) -> impl ExactSizeIterator<Item = Pointer> + 'a {
        self.0.iter().map(|&bytes| Pointer::try_from(bytes).expect("checked on construction"))
    }
}

impl<'a> Record<'a> {
    /// The inode that the record is about.
    pub fn ino(&self) -> Ino {
        let (Record::Attrs(ino, ..)
        | Record::Size(ino, ..)
        | Record::Entry(ino, ..)
        | Record::Punch(ino, ..)
        | Record::Blocks(ino, ..)
        | Record::Xattrs(ino, ..)
        | Record::Delete(ino)) = *self;
        ino
    }

    /// Appends the record.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let tag_at = out.len();
        out.push(0);
        out.extend(self.ino().0.to_le_bytes());
        out[tag_at] = match *self {
            Record::Attrs(_, ref attrs) => {
                put_attrs(out, attrs);
                ATTRS
            }
            Record::Size(_, size) => {
                put_size(out, size);
                SIZE
            }
            Record::Entry(_, name, target) => {
                out.push(narrow(name.len()));
                out.extend(name);
                target.map_or(UNLINK, |target| {
                    put_target(out, target);
                    LINK
                })
            }
            Record::Punch(_, from, to) => {
                out.extend(from.0.to_le_bytes());
                out.extend(to.0.to_le_bytes());
                PUNCH
            }
            Record::Blocks(_, first, heat, pointers) => {
                out.extend(first.0.to_le_bytes());
                out.extend([heat as u8, narrow(pointers.0.len())]);
                out.extend(pointers.0.as_flattened());
                BLOCKS
            }
            Record::Delete(_) => DELETE,
            Record::Xattrs(_, xattrs) => {
                out.extend(narrow::<_, u16>(xattrs.bytes().len()).to_le_bytes());
                out.extend(xattrs.bytes());
                XATTRS
            }
        };
    }

    fn read(reader: &mut Reader<'a>) -> Option<Record<'a>> {
        let (tag, ino) = (reader.u8()?, reader.ino()?);
        match tag {
            ATTRS => Some(Record::Attrs(ino, reader.attrs()?)),
            SIZE => Some(Record::Size(ino, reader.size()?)),
            LINK | UNLINK => {
                let len = reader.u8()?;
                let name = reader.bytes(len.into()).filter(|name| is_valid_name(name))?;
                let target = if tag == LINK { Some(reader.target()?) } else { None };
                Some(Record::Entry(ino, name, target))
            }
            PUNCH => {
                let (from, to) = (FileBlock(reader.u64()?), FileBlock(reader.u64()?));
                (from < to && to <= FileBlock::END).then_some(Record::Punch(ino, from, to))
            }
            BLOCKS => {
                let first = FileBlock(reader.u64()?);
                let heat = *Heat::ALL.get(usize::from(reader.u8()?))?;
                let count = reader.u8()?;
                let encoded = reader.bytes(usize::from(count) * Pointer::LEN)?;
                let pointers = Pointers::new(encoded.as_chunks().0)?;
                (first.0 <= FileBlock::END.0 - u64::from(count))
                    .then_some(Record::Blocks(ino, first, heat, pointers))
            }
            DELETE => (ino != Ino::ROOT).then_some(Record::Delete(ino)),
            XATTRS => {
                let len = reader.u16()?;
                Some(Record::Xattrs(ino, Xattrs::decode(reader.bytes(len.into())?).ok()?))
            }
            _ => None,
        }
    }
}

/// Decodes consecutive records, ending after the first that is malformed.
pub fn decode(bytes: &[u8]) -> impl Iterator<Item = Result<Record<'_>, Malformed>> {
    let mut reader = Reader(bytes);
    std::iter::from_fn(move || {
        (!reader.0.is_empty()).then(|| {
            Record::read(&mut reader).ok_or_else(|| {
                reader.0 = &[];
                Malformed("record")
            })
        })
    })
}

/// Writes [`Record::Blocks`] one block at a time, and points them at their pieces afterwards: where
/// a transaction's data lies depends on the length of its records.
#[derive(Debug, Default)]
pub struct BlocksWriter {
    /// The block that would extend the last record, and the offset of that record's count.
    open: Option<((Ino, FileBlock, Heat), usize)>,
}

/// The place of a pointer that has yet to be filled in.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Blank(usize);

impl BlocksWriter {
    /// Appends a block to `out`, in the last record if it follows on from that.
    pub fn push(&mut self, out: &mut Vec<u8>, ino: Ino, block: FileBlock, heat: Heat) -> Blank {
        let extends = |&(next, count_at): &(_, usize)| {
            let count = usize::from(out[count_at]);
            next == (ino, block, heat)
                && count < Pointers::MAX
                && out.len() == count_at + 1 + count * Pointer::LEN
        };
        let count_at = self.open.filter(extends).map(|(_, at)| at).unwrap_or_else(|| {
            Record::Blocks(ino, block, heat, Pointers(&[])).encode(out);
            out.len() - 1
        });
        out[count_at] += 1;
        out.extend([0; Pointer::LEN]);
        self.open = Some(((ino, block.plus(1), heat), count_at));
        Blank(out.len() - Pointer::LEN)
    }
}

impl Blank {
    /// Fills in the pointer.
    pub fn fill(self, out: &mut [u8], pointer: Pointer) {
        out[self.0..][..Pointer::LEN].copy_from_slice(&<[u8; Pointer::LEN]>::from(pointer));
    }
}
