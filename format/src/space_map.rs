//! The space map: which metadata pages are in use, and how full each segment is.
//!
//! It is a bitmap with a bit for each page, padded to whole blocks, and then four bytes for each
//! segment. Both follow from the metadata tree, so a damaged map can be rebuilt.

use serde::{Deserialize, Serialize};

use crate::{BLOCK, BLOCK_BYTES, Pointer, SEGMENT_BLOCKS, SEGMENT_BYTES};

/// What the tree refers to in one segment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SegmentUse {
    /// The footprints of its live pieces, in units of [`Pointer::GRAIN`].
    pub grains: u16,
    /// No live piece lies at or past this block of the segment. 0 when none is live.
    pub end: u16,
}

impl SegmentUse {
    /// Encoded bytes.
    pub const LEN: usize = 4;

    /// The footprints of the live pieces.
    pub fn live_bytes(self) -> u64 {
        u64::from(self.grains) * Pointer::GRAIN
    }

    /// Whether a segment can be this full.
    pub fn is_valid(self) -> bool {
        u64::from(self.end) <= SEGMENT_BLOCKS && self.live_bytes() <= SEGMENT_BYTES
    }

    /// Decodes an entry.
    pub fn from_bytes([a, b, c, d]: [u8; Self::LEN]) -> SegmentUse {
        SegmentUse { grains: u16::from_le_bytes([a, b]), end: u16::from_le_bytes([c, d]) }
    }

    /// Encodes an entry.
    pub fn to_bytes(self) -> [u8; Self::LEN] {
        (u32::from(self.grains) | u32::from(self.end) << 16).to_le_bytes()
    }
}

/// The bytes that the bitmap of `pages` takes, padding included.
pub fn bitmap_len(pages: u64) -> usize {
    pages.div_ceil(8 * BLOCK_BYTES) as usize * BLOCK
}

pub(crate) fn blocks(pages: u64, segments: u64) -> u64 {
    (bitmap_len(pages) as u64 + segments * SegmentUse::LEN as u64).div_ceil(BLOCK_BYTES)
}

/// The checksum of a whole map, from those of its blocks.
pub fn checksum(block_checksums: &[u32]) -> u32 {
    let bytes: Vec<u8> = block_checksums.iter().flat_map(|crc| crc.to_le_bytes()).collect();
    crate::checksum(&bytes)
}
