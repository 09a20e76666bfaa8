//! A client's write log: the writes that it has queued under exclusive leases, in its own order.
//!
//! The log is a circle whose size is a power of two. An entry is a header and then its data, padded
//! to a multiple of [`HEADER_LEN`]. Data may wrap round the end.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::{BLOCK_BYTES, MAX_FILE_SIZE, Malformed, checksum, narrow};

/// The most data in one entry.
pub const MAX_DATA: usize = 256 << 10;
/// The smallest log.
pub const MIN_CAPACITY: usize = 1 << 20;
/// The largest log.
pub const MAX_CAPACITY: usize = 1 << 30;
/// The file blocks that a client's unapplied entries may touch. The runtime keeps room for them.
pub const CREDIT_BLOCKS: u64 = 1024;
/// Encoded bytes of a header: one cache line.
pub const HEADER_LEN: usize = size_of::<Raw>();
/// The byte of a header that is set once a later entry covers all of its data. No checksum covers
/// it, and it is only advice.
pub const SUPERSEDED_AT: usize = HEADER_LEN - 1;

/// The leases that one client holds at most. A new one displaces an old one.
pub const LEASES: usize = 256;

/// The right to cache one file's data and, if it is exclusive, to queue writes to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lease {
    /// Its word on the board.
    pub slot: u8,
    /// What that word holds for as long as the lease lasts. Never 0.
    pub number: u32,
}

const ENTRY_VERSION: u8 = 1;
const _: () = assert!(HEADER_LEN == 64);

/// The header of one write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// The bytes logged before it, over all laps.
    pub position: u64,
    /// The lease that it was queued under, which names its file.
    pub lease: Lease,
    /// Where in the file the data goes.
    pub offset: u64,
    /// The length of the data, which is not 0.
    pub len: u32,
    /// In a persistent log, the [`data_crc`].
    pub data_crc: u32,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Raw {
    /// Of the fields from `position` to `version`.
    crc: U32,
    position: U64,
    offset: U64,
    len: U32,
    data_crc: U32,
    lease: U32,
    slot: u8,
    version: u8,
    rest: [u8; 30],
}

const CHECKED: Range<usize> = 4..34;

impl Entry {
    /// The position of the next entry.
    pub fn end(&self) -> u64 {
        self.position + (HEADER_LEN + (self.len as usize).next_multiple_of(HEADER_LEN)) as u64
    }

    /// The credit that it uses.
    pub fn blocks(&self) -> u64 {
        (self.offset % BLOCK_BYTES + u64::from(self.len)).div_ceil(BLOCK_BYTES)
    }

    /// Whether a write can be this long and go there.
    pub fn is_valid(&self) -> bool {
        (1..=MAX_DATA).contains(&(self.len as usize))
            && self.position < 1 << 62
            && self.offset <= MAX_FILE_SIZE - u64::from(self.len)
    }

    /// Encodes the header.
    pub fn encode(&self) -> [u8; HEADER_LEN] {
        let mut raw = Raw {
            crc: 0.into(),
            position: self.position.into(),
            offset: self.offset.into(),
            len: self.len.into(),
            data_crc: self.data_crc.into(),
            lease: self.lease.number.into(),
            slot: self.lease.slot,
            version: ENTRY_VERSION,
            rest: [0; 30],
        };
        raw.crc = checksum(&raw.as_bytes()[CHECKED]).into();
        zerocopy::transmute!(raw)
    }

    /// Decodes the header at the start of `bytes`, which were read from `position`.
    pub fn decode(bytes: &[u8], position: u64) -> Result<Entry, Malformed> {
        let malformed = Malformed("write log entry");
        let (raw, _) = Raw::ref_from_prefix(bytes).map_err(|_| malformed)?;
        let entry = Entry {
            position: raw.position.get(),
            lease: Lease { slot: raw.slot, number: raw.lease.get() },
            offset: raw.offset.get(),
            len: raw.len.get(),
            data_crc: raw.data_crc.get(),
        };
        let intact = raw.crc == checksum(&bytes[CHECKED]) && raw.version == ENTRY_VERSION;
        let valid = intact && entry.position == position && entry.is_valid();
        valid.then_some(entry).ok_or(malformed)
    }
}

/// The checksum of an entry's data. Recovery looks for an entry where an earlier lap may have left
/// file data, and whoever supplied that data does not know `salt`, so it cannot pose as one.
pub fn data_crc(data: &[u8], salt: u32) -> u32 {
    checksum(data) ^ salt
}

/// Where `len` bytes from `position` lie in a circle of `capacity`: the offset of each of the one or
/// two parts, and which of the bytes it holds.
#[inline]
pub fn parts(
    capacity: usize,
    position: u64,
    len: usize,
) -> impl Iterator<Item = (usize, Range<usize>)> {
    let offset = match capacity.is_power_of_two() {
        true => narrow(position & (capacity as u64 - 1)),
        false => narrow(position % capacity as u64),
    };
    let front = len.min(capacity - offset);
    [(offset, 0..front), (0, front..len)].into_iter().filter(|(_, bytes)| !bytes.is_empty())
}
