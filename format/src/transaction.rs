//! A transaction, as it lies in either ring:
//! `header | records | commit | packed pieces | padding | whole blocks`.
//! The first three are its descriptor.

use serde::{Deserialize, Serialize};
use zerocopy::little_endian::{U16, U32, U64, U128};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::{BLOCK, Extent, Malformed, Seq, checksum, narrow};

const MAGIC: [u8; 4] = *b"csdT";
const TRANSACTION_VERSION: u16 = 1;

/// One of the two rings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ring {
    /// Takes one file's changes at each `fsync`.
    Staging = 0,
    /// Takes all other changes, in the background.
    Journal = 1,
}

impl Ring {
    /// Each ring, at the index of its value.
    pub const ALL: [Ring; 2] = [Ring::Staging, Ring::Journal];

    /// The word for it.
    pub fn name(self) -> &'static str {
        ["staging", "journal"][self as usize]
    }
}

/// Where a transaction lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    /// Its ring.
    pub ring: Ring,
    /// Its blocks.
    pub extent: Extent,
    /// How many of them hold the descriptor.
    pub descriptor_blocks: u32,
}

/// The start of a transaction. It has a checksum of its own, so that what it says of earlier
/// transactions counts even if the rest was torn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The file system's id.
    pub id: u128,
    /// The superblock's epoch. Clients never learn it, so file data cannot pose as a header.
    pub epoch: u64,
    /// The ring that it was written to.
    pub ring: Ring,
    /// The transactions before it in both rings.
    pub seq: Seq,
    /// The transactions before it in its own ring.
    pub index: u64,
    /// By [`Ring`], how many transactions were durable when this one was made.
    pub durable: [u64; 2],
    /// The position in the runtime's persistent log that the changes so far reach.
    pub published: u64,
    /// The length of its records.
    pub records_len: u32,
    /// Its length, data included.
    pub blocks: u32,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct RawHeader {
    magic: [u8; 4],
    version: U16,
    ring: U16,
    id: U128,
    epoch: U64,
    seq: U64,
    index: U64,
    durable: [U64; 2],
    published: U64,
    records_len: U32,
    blocks: U32,
    crc: U32,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, PartialEq)]
#[repr(C)]
struct Commit {
    epoch: U64,
    seq: U64,
    /// Of the records, which hold the checksums of the data.
    crc: U32,
}

/// Encoded bytes of a header. The records start here.
pub const HEADER_LEN: usize = size_of::<RawHeader>();
/// Encoded bytes of a commit.
pub const COMMIT_LEN: usize = size_of::<Commit>();
const _: () = assert!(HEADER_LEN == 84 && COMMIT_LEN == 20);

impl RawHeader {
    fn checksum(&self) -> u32 {
        checksum(&self.as_bytes()[..HEADER_LEN - size_of::<U32>()])
    }
}

impl Header {
    /// The transactions of the other ring that come before this one.
    pub fn others_before(&self) -> u64 {
        self.seq.0 - self.index
    }

    /// The blocks that hold the descriptor.
    pub fn descriptor_blocks(&self) -> u32 {
        narrow((HEADER_LEN + self.records_len as usize + COMMIT_LEN).div_ceil(BLOCK))
    }

    fn commit(&self, records: &[u8]) -> Commit {
        Commit { epoch: self.epoch.into(), seq: self.seq.0.into(), crc: checksum(records).into() }
    }

    /// Writes the header and the commit around the records in `descriptor`.
    pub fn seal(&self, descriptor: &mut [u8]) {
        let mut raw = RawHeader {
            magic: MAGIC,
            version: TRANSACTION_VERSION.into(),
            ring: (self.ring as u16).into(),
            id: self.id.into(),
            epoch: self.epoch.into(),
            seq: self.seq.0.into(),
            index: self.index.into(),
            durable: self.durable.map(U64::from),
            published: self.published.into(),
            records_len: self.records_len.into(),
            blocks: self.blocks.into(),
            crc: 0.into(),
        };
        raw.crc = raw.checksum().into();
        let (header, rest) = descriptor.split_at_mut(HEADER_LEN);
        let (records, rest) = rest.split_at_mut(self.records_len as usize);
        header.copy_from_slice(raw.as_bytes());
        rest[..COMMIT_LEN].copy_from_slice(self.commit(records).as_bytes());
    }

    /// Decodes the header at the start of `block`.
    pub fn decode(block: &[u8]) -> Result<Header, Malformed> {
        let decode = || {
            let (raw, _) = RawHeader::ref_from_prefix(block).ok()?;
            let header = Header {
                id: raw.id.get(),
                epoch: raw.epoch.get(),
                ring: *Ring::ALL.get(usize::from(raw.ring.get()))?,
                seq: Seq(raw.seq.get()),
                index: raw.index.get(),
                durable: raw.durable.map(U64::get),
                published: raw.published.get(),
                records_len: raw.records_len.get(),
                blocks: raw.blocks.get(),
            };
            let valid = raw.magic == MAGIC
                && raw.version == TRANSACTION_VERSION
                && raw.crc == raw.checksum()
                && header.index <= header.seq.0
                && header.seq.0 < 1 << 62
                && header.descriptor_blocks() <= header.blocks;
            valid.then_some(header)
        };
        decode().ok_or(Malformed("transaction header"))
    }

    /// The records of `descriptor`, which starts with this header, if its commit is valid.
    pub fn records<'a>(&self, descriptor: &'a [u8]) -> Result<&'a [u8], Malformed> {
        let committed = || {
            let body = descriptor.get(HEADER_LEN..)?;
            let (records, rest) = body.split_at_checked(self.records_len as usize)?;
            (*Commit::ref_from_prefix(rest).ok()?.0 == self.commit(records)).then_some(records)
        };
        committed().ok_or(Malformed("transaction commit"))
    }
}
