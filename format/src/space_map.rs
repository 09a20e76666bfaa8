//! The space map: which metadata pages are in use, and how full each segment is.
//!
//! It is a bitmap with a bit for each page, padded to whole blocks, and then four bytes for each
//! segment. Both follow from the metadata tree, so a damaged map can be rebuilt.

use serde::{Deserialize, Serialize};

use crate::layout::SEGMENT_USE_LEN;
pub use crate::layout::bitmap_len;
use crate::{BLOCK_BYTES, Layout, Pointer, SEGMENT_BLOCKS, SEGMENT_BYTES};

/// What the tree refers to in one segment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SegmentUse {
    /// The footprints of its live pieces, in units of [`Pointer::GRAIN`].
    pub grains: u16,
    /// No live piece lies at or past this block of the segment. 0 when none is live.
    pub end: u16,
}

impl SegmentUse {
    /// Encoded bytes.
    pub const LEN: usize = SEGMENT_USE_LEN;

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

/// What the tree refers to in one section.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SectionUse {
    /// The footprints of its live pieces, in units of [`Pointer::GRAIN`].
    pub grains: u32,
    /// No live piece lies at or past this block of the section. 0 when none is live.
    pub end: u16,
}

/// The use of some sections, as the drive tells the runtime of it. It is never stored. It may list
/// every section of a device, so it stays encoded: for each section, how many were skipped before
/// it and its [`SectionUse`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage(Vec<u8>);

impl Usage {
    /// The most bytes that a list takes for a device of this layout.
    pub fn most_bytes(layout: &Layout) -> u64 {
        u64::from(layout.sections()) * if layout.section_segments < 32 { 6 } else { 8 }
    }

    /// The sections, in order. A malformed entry ends them.
    pub fn iter(&self) -> impl Iterator<Item = (u32, SectionUse)> {
        self.entries().map_while(|entry| entry)
    }

    /// Whether the list is well formed, and could be true of a device of this layout.
    pub fn fits(&self, layout: &Layout) -> bool {
        let is_possible = |(section, SectionUse { grains, end })| {
            section < layout.sections()
                && u64::from(end) <= layout.section_blocks()
                && u64::from(grains) * Pointer::GRAIN <= layout.section_blocks() * BLOCK_BYTES
        };
        self.entries().all(|entry| entry.is_some_and(is_possible))
    }

    /// Gives `None` for a malformed entry, and then ends.
    fn entries(&self) -> impl Iterator<Item = Option<(u32, SectionUse)>> {
        let (mut rest, mut next) = (&self.0[..], 0u32);
        std::iter::from_fn(move || {
            (!rest.is_empty()).then(|| {
                let decoded = postcard::take_from_bytes(std::mem::take(&mut rest));
                let ((skipped, usage), later) = decoded.ok()?;
                next = next.checked_add(skipped)?.checked_add(1)?;
                rest = later;
                Some((next - 1, usage))
            })
        })
    }
}

/// The sections must come in ascending order.
impl FromIterator<(u32, SectionUse)> for Usage {
    fn from_iter<I: IntoIterator<Item = (u32, SectionUse)>>(sections: I) -> Usage {
        let (mut bytes, mut next) = (Vec::new(), 0);
        for (section, usage) in sections {
            postcard::to_io(&(section - next, usage), &mut bytes)
                .expect("a vector takes any write");
            next = section + 1;
        }
        bytes.shrink_to_fit();
        Usage(bytes)
    }
}

/// The checksum of a whole map, from those of its blocks.
pub fn checksum(block_checksums: &[u32]) -> u32 {
    let bytes: Vec<u8> = block_checksums.iter().flat_map(|crc| crc.to_le_bytes()).collect();
    crate::checksum(&bytes)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::Sizes;

    proptest! {
        #[test]
        fn a_list_of_sections_comes_back_whole_and_a_broken_one_does_not_fit(
            sections in prop::collection::btree_map(0..3000u32, (0..=1u32 << 18, 0..=4096u16), 1..50),
            noise: Vec<u8>,
        ) {
            let layout = Layout::plan(64 << 30, Sizes::default()).unwrap();
            let listed = || sections.iter().map(|(&at, &(grains, end))| (at, SectionUse { grains, end }));
            let mut usage: Usage = listed().collect();
            prop_assert!(usage.fits(&layout) && usage.iter().eq(listed()));
            usage.0.pop();
            prop_assert!(!usage.fits(&layout));
            prop_assert!(!Usage::from_iter([(layout.sections(), SectionUse::default())]).fits(&layout));
            prop_assert!(Usage(noise).iter().is_sorted_by(|a, b| a.0 < b.0));
        }
    }
}
