//! Where a block of a file is stored.

use std::num::NonZeroU64;

use serde::{Deserialize, Serialize};

use crate::codec::Reader;
use crate::{BLOCK, BLOCK_BYTES, DeviceBlock, Extent, checksum};

/// The address, length and checksum of a piece: the stored front of one file block, whose other
/// bytes are zero. A long piece has a device block to itself. Short ones are packed end to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "[u8; Pointer::LEN]", into = "[u8; Pointer::LEN]")]
pub struct Pointer {
    /// The address in grains above the length in bytes.
    place: NonZeroU64,
    crc: u32,
}

const LEN_BITS: u32 = 13;

impl Pointer {
    /// Encoded bytes.
    pub const LEN: usize = 12;
    /// Packed pieces start at multiples of this.
    pub const GRAIN: u64 = 64;
    const LONGEST_PACKED: usize = 3072;

    /// Points at `len` bytes at the device offset `address`.
    ///
    /// # Panics
    /// If no piece can have that place.
    pub fn new(address: u64, len: usize, crc: u32) -> Pointer {
        assert!(address.is_multiple_of(Self::GRAIN) && len <= BLOCK);
        Self::checked((address / Self::GRAIN) << LEN_BITS | len as u64, crc).expect("a valid place")
    }

    fn checked(place: u64, crc: u32) -> Option<Pointer> {
        let pointer = Pointer { place: NonZeroU64::new(place)?, crc };
        let valid = (1..=BLOCK).contains(&pointer.len())
            && pointer.address() < DeviceBlock::END.offset()
            && (pointer.is_packed() || pointer.address().is_multiple_of(BLOCK_BYTES));
        valid.then_some(pointer)
    }

    /// The bytes of the device that a piece of `len` bytes takes up.
    pub fn footprint_of(len: usize) -> u64 {
        if Self::packs(len) { (len as u64).next_multiple_of(Self::GRAIN) } else { BLOCK_BYTES }
    }

    /// Whether a piece of `len` bytes is packed.
    pub fn packs(len: usize) -> bool {
        len <= Self::LONGEST_PACKED
    }

    /// The device offset of the first byte.
    pub fn address(self) -> u64 {
        (self.place.get() >> LEN_BITS) * Self::GRAIN
    }

    /// The bytes stored, which are never none.
    #[expect(clippy::len_without_is_empty)]
    pub fn len(self) -> usize {
        (self.place.get() % (1 << LEN_BITS)) as usize
    }

    /// The bytes of the device that the piece takes up.
    pub fn footprint(self) -> u64 {
        Self::footprint_of(self.len())
    }

    /// Whether the piece may share its device blocks.
    pub fn is_packed(self) -> bool {
        Self::packs(self.len())
    }

    /// The checksum of the piece.
    pub fn crc(self) -> u32 {
        self.crc
    }

    /// The one or two device blocks that hold the piece.
    pub fn extent(self) -> Extent {
        let first = self.address() / BLOCK_BYTES;
        let end = (self.address() + self.len() as u64).div_ceil(BLOCK_BYTES);
        Extent { start: DeviceBlock(first), blocks: end - first }
    }

    /// The same piece at another address.
    pub fn at(self, address: u64) -> Pointer {
        Pointer::new(address, self.len(), self.crc)
    }

    /// Finds the piece in `blocks`, read from the start of [`extent`](Self::extent), and gives it
    /// if its checksum holds.
    pub fn verify(self, blocks: &[u8]) -> Option<&[u8]> {
        let piece = &blocks[(self.address() % BLOCK_BYTES) as usize..][..self.len()];
        self.holds(piece).then_some(piece)
    }

    /// Whether `piece` has the checksum.
    pub fn holds(self, piece: &[u8]) -> bool {
        checksum(piece) == self.crc
    }

    pub(crate) fn read(reader: &mut Reader<'_>) -> Option<Pointer> {
        Self::checked(reader.u64()?, reader.u32()?)
    }
}

impl From<Pointer> for [u8; Pointer::LEN] {
    fn from(pointer: Pointer) -> Self {
        let mut bytes = [0; Pointer::LEN];
        bytes[..8].copy_from_slice(&pointer.place.get().to_le_bytes());
        bytes[8..].copy_from_slice(&pointer.crc.to_le_bytes());
        bytes
    }
}

impl TryFrom<[u8; Pointer::LEN]> for Pointer {
    type Error = crate::Malformed;

    fn try_from(bytes: [u8; Pointer::LEN]) -> Result<Pointer, Self::Error> {
        Reader::whole(&bytes, "pointer", Pointer::read)
    }
}

/// How soon a block is likely to die. Blocks of one heat share sections, which then empty together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[repr(u8)]
pub enum Heat {
    /// It has been overwritten often of late.
    Hot = 0,
    /// It is new, or has been overwritten a few times.
    Warm = 1,
    /// It has lain untouched for long.
    Cold = 2,
}

impl Heat {
    /// Each heat, at the index of its value.
    pub const ALL: [Heat; 3] = [Heat::Hot, Heat::Warm, Heat::Cold];
}
