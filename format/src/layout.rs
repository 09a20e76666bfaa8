//! How a device is divided into regions.

use serde::{Deserialize, Serialize};

use crate::transaction::Ring;
use crate::{
    BLOCK_BYTES, DeviceBlock, Extent, Pointer, SEGMENT_BLOCKS, SEGMENT_BYTES, Segment, narrow,
};

const MIB: u64 = 1 << 20;
const MIN_DEVICE: u64 = 32 * MIB;
/// The drive's answer to a start may list every section, and its length has 32 bits.
const MAX_DEVICE: u64 = 1 << 48;
const MIN_RING: u64 = 256 << 10;
const MIN_METADATA: u64 = 2 * MIB;
/// Page numbers have 32 bits.
const MAX_METADATA: u64 = 1 << 43;
const MIN_SECTIONS: u64 = 8;
const MAX_SECTION: u64 = 32;

/// Sizes chosen by the user, in bytes. `None` picks one to suit the device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sizes {
    /// The staging ring.
    pub staging: Option<u64>,
    /// The journal ring.
    pub journal: Option<u64>,
    /// The metadata region.
    pub metadata: Option<u64>,
    /// A section, the unit in which the main area is filled and collected.
    pub section: Option<u64>,
}

/// Why a device cannot be laid out as asked.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LayoutError {
    /// The device is below the smallest size.
    #[error("the device is too small: it has {0} bytes and csdfs needs at least 32 MiB")]
    DeviceTooSmall(u64),
    /// The device is above the largest size.
    #[error("the device is too large: it has {0} bytes and csdfs can use at most 256 TiB")]
    DeviceTooLarge(u64),
    /// A region is below its smallest size.
    #[error("the {0} is too small: give it at least {1} KiB")]
    RegionTooSmall(&'static str, u64),
    /// The metadata region is above its largest size.
    #[error("the metadata region is too large: give it at most 8 TiB")]
    MetadataTooLarge,
    /// The section size is not one that exists.
    #[error("a section cannot be {0} bytes: give it 2, 4, 8, 16, 32 or 64 MiB")]
    Section(u64),
    /// The other regions crowd out the main area.
    #[error(
        "the device is too small for these sizes: they leave less than {0} MiB for file data; \
         shrink them or use a larger device"
    )]
    NoMainArea(u64),
    /// The new space would not hold what growing has to put there.
    #[error("it would grow too little; give it at least {0} MiB in all")]
    TooLittleGrowth(u64),
}

/// The regions of a device, in order after the two superblocks. Growing the device moves the space
/// maps behind the main area, and perhaps the metadata too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    /// The staging ring.
    pub staging: Extent,
    /// The journal ring.
    pub journal: Extent,
    /// The pages of the metadata tree.
    pub metadata: Extent,
    /// Two copies of the space map.
    pub space_maps: Extent,
    /// File data: a whole number of sections, starting at a multiple of the section size.
    pub main: Extent,
    /// Segments in a section.
    pub section_segments: u32,
}

fn default_ring(device_bytes: u64) -> u64 {
    (device_bytes / 64).clamp((device_bytes / 32).min(32 * MIB), 1024 * MIB)
}

impl Layout {
    /// Divides a device of `device_bytes`.
    pub fn plan(device_bytes: u64, sizes: Sizes) -> Result<Layout, LayoutError> {
        if device_bytes < MIN_DEVICE {
            return Err(LayoutError::DeviceTooSmall(device_bytes));
        }
        if device_bytes > MAX_DEVICE {
            return Err(LayoutError::DeviceTooLarge(device_bytes));
        }
        let section = match sizes.section {
            // At least a few hundred sections, so that those held open are a small share.
            None => 1 << (device_bytes / SEGMENT_BYTES / 512).clamp(1, 8).ilog2(),
            Some(bytes) => (bytes.is_power_of_two().then_some(bytes / SEGMENT_BYTES))
                .filter(|segments| (1..=MAX_SECTION).contains(segments))
                .ok_or(LayoutError::Section(bytes))?,
        };
        let ring = default_ring(device_bytes);
        let metadata =
            sizes.metadata.unwrap_or((device_bytes / 20).clamp(MIN_METADATA, MAX_METADATA));
        if metadata > MAX_METADATA {
            return Err(LayoutError::MetadataTooLarge);
        }

        let mut rest = Extent { start: DeviceBlock(2), blocks: device_bytes / BLOCK_BYTES - 2 };
        let segments = rest.blocks / SEGMENT_BLOCKS;
        let mut take = |name, bytes: u64, least: u64| match bytes < least {
            true => Err(LayoutError::RegionTooSmall(name, least >> 10)),
            false => Ok(rest.take(bytes / BLOCK_BYTES)),
        };
        let staging = take("staging ring", sizes.staging.unwrap_or(ring), MIN_RING)?;
        let journal = take("journal ring", sizes.journal.unwrap_or(ring), MIN_RING)?;
        let metadata = take("metadata region", metadata, MIN_METADATA)?;
        let space_maps = rest.take(2 * space_map_blocks(metadata.blocks, segments));

        let section_blocks = section * SEGMENT_BLOCKS;
        rest.take(rest.start.0.next_multiple_of(section_blocks) - rest.start.0);
        let main = rest.take(rest.blocks / section_blocks * section_blocks);
        if main.blocks < MIN_SECTIONS * section_blocks {
            return Err(LayoutError::NoMainArea(MIN_SECTIONS * section * SEGMENT_BYTES / MIB));
        }
        Ok(Layout {
            staging,
            journal,
            metadata,
            space_maps,
            main,
            section_segments: narrow(section),
        })
    }

    /// The layout once the device has `device_bytes`, and a metadata region of `metadata` bytes.
    /// Segments keep their places and pages their numbers. The new metadata region and space maps
    /// overlap nothing of this layout, so writing them harms nothing. The rings must be empty.
    pub fn grown(&self, device_bytes: u64, metadata: Option<u64>) -> Result<Layout, LayoutError> {
        if device_bytes > MAX_DEVICE {
            return Err(LayoutError::DeviceTooLarge(device_bytes));
        }
        let (old_end, end) = (self.end().0, device_bytes / BLOCK_BYTES);
        let in_proportion =
            u128::from(self.metadata.blocks) * u128::from(end) / u128::from(old_end);
        let pages = match metadata {
            Some(bytes) if bytes > MAX_METADATA => return Err(LayoutError::MetadataTooLarge),
            Some(bytes) if bytes < self.metadata.bytes() => {
                let least = self.metadata.bytes() >> 10;
                return Err(LayoutError::RegionTooSmall("metadata region", least));
            }
            Some(bytes) => bytes / BLOCK_BYTES,
            // A larger region would take much of a small gain.
            None if end < old_end / 2 * 3 => self.metadata.blocks,
            None => {
                let pages = u64::try_from(in_proportion)
                    .unwrap_or(u64::MAX)
                    .min(MAX_METADATA / BLOCK_BYTES);
                if self.with_pages(device_bytes, pages).is_ok() {
                    pages
                } else {
                    self.metadata.blocks
                }
            }
        };
        self.with_pages(device_bytes, pages)
    }

    /// The layout after growing to `device_bytes`, with a metadata region of `pages`.
    fn with_pages(&self, device_bytes: u64, pages: u64) -> Result<Layout, LayoutError> {
        let (old_end, end, section) =
            (self.end().0, device_bytes / BLOCK_BYTES, self.section_blocks());
        let stays = pages == self.metadata.blocks && self.metadata.start < self.main.start;
        let maps = 2 * space_map_blocks(pages, end / SEGMENT_BLOCKS);
        let tail = maps + if stays { 0 } else { pages };
        let least = old_end.max(self.main.end().0 + section) + tail;
        if end < least {
            // The space maps of that device are a little larger again.
            let least = least + (least >> 16);
            return Err(LayoutError::TooLittleGrowth(least * BLOCK_BYTES / MIB + 2));
        }
        let mut rest = Extent { start: DeviceBlock(end - tail), blocks: tail };
        let main =
            Extent { blocks: (end - tail) / section * section - self.main.start.0, ..self.main };
        let metadata = if stays { self.metadata } else { rest.take(pages) };

        // The rings take what the metadata has left, up to their sizes on a new device.
        let mut front =
            Extent { start: DeviceBlock(2), blocks: metadata.start.min(main.start).0 - 2 };
        let ring = (default_ring(device_bytes) / BLOCK_BYTES).min(front.blocks / 2);
        let staging =
            front.take(ring.min(front.blocks - self.journal.blocks).max(self.staging.blocks));
        let journal = front.take(ring.max(self.journal.blocks));
        Ok(Layout { staging, journal, metadata, space_maps: rest, main, ..*self })
    }

    /// The block after the last region.
    pub fn end(&self) -> DeviceBlock {
        self.main.end().max(self.metadata.end()).max(self.space_maps.end())
    }

    /// Whether the regions are apart and of usable sizes.
    pub fn is_valid(&self) -> bool {
        let mut movable = [self.metadata, self.space_maps, self.main];
        movable.sort_by_key(|region| region.start);
        let mut next = DeviceBlock(2);
        for region in [self.staging, self.journal].into_iter().chain(movable) {
            let end = region.start.0.saturating_add(region.blocks);
            if region.start < next || end > DeviceBlock::END.0 {
                return false;
            }
            next = region.end();
        }
        self.staging.bytes().min(self.journal.bytes()) >= MIN_RING
            && (MIN_METADATA..=MAX_METADATA).contains(&self.metadata.bytes())
            && (1..=MAX_SECTION).contains(&self.section_segments.into())
            && self.main.start.0.is_multiple_of(self.section_blocks())
            && self.main.blocks.is_multiple_of(self.section_blocks())
            && self.main.blocks >= MIN_SECTIONS * self.section_blocks()
            && self.space_maps.blocks / 2 >= self.space_map(0).blocks
    }

    /// One of the rings.
    pub fn ring(&self, ring: Ring) -> Extent {
        match ring {
            Ring::Staging => self.staging,
            Ring::Journal => self.journal,
        }
    }

    /// The most blocks that one transaction of `ring` has.
    pub fn max_transaction_blocks(&self, ring: Ring) -> u64 {
        (self.ring(ring).blocks / 4).min(4 * MIB / BLOCK_BYTES)
    }

    /// The most transactions that the runtime lets `ring` hold. Both sides need memory for each, so
    /// a large ring of small transactions counts as full sooner. The format sets no such limit.
    pub fn max_transactions(&self, ring: Ring) -> u64 {
        let most = match ring {
            Ring::Staging => 57_344,
            Ring::Journal => 8192,
        };
        self.ring(ring).blocks.min(most)
    }

    /// The copy of the space map that belongs to a superblock's generation.
    pub fn space_map(&self, generation: u64) -> Extent {
        Extent {
            start: self.space_maps.start.plus(generation % 2 * (self.space_maps.blocks / 2)),
            blocks: space_map_blocks(self.metadata.blocks, self.segments().into()),
        }
    }

    /// Segments in the main area.
    pub fn segments(&self) -> u32 {
        u32::try_from(self.main.blocks / SEGMENT_BLOCKS).unwrap_or(u32::MAX)
    }

    /// Sections in the main area.
    pub fn sections(&self) -> u32 {
        self.segments() / self.section_segments
    }

    /// Blocks in a section.
    pub fn section_blocks(&self) -> u64 {
        u64::from(self.section_segments) * SEGMENT_BLOCKS
    }

    /// The blocks of `segment`.
    pub fn segment(&self, segment: Segment) -> Extent {
        let start = self.main.start.plus(u64::from(segment.0) * SEGMENT_BLOCKS);
        Extent { start, blocks: SEGMENT_BLOCKS }
    }

    /// The segment that holds all of `extent`, if one does.
    pub fn segment_holding(&self, extent: Extent) -> Option<Segment> {
        let offset = extent.start.0.checked_sub(self.main.start.0)?;
        let inside =
            offset < self.main.blocks && extent.blocks <= SEGMENT_BLOCKS - offset % SEGMENT_BLOCKS;
        u32::try_from(offset / SEGMENT_BLOCKS).ok().filter(|_| inside).map(Segment)
    }

    /// Whether all of `extent` lies in one ring or in the main area.
    pub fn holds_data(&self, extent: Extent) -> bool {
        let holds = |region: &Extent| region.contains(extent.start) && extent.end() <= region.end();
        [self.staging, self.journal, self.main].iter().any(holds)
    }

    /// The segment that holds a piece, unless it is in a ring.
    pub fn segment_of(&self, pointer: Pointer) -> Option<Segment> {
        self.segment_holding(pointer.extent())
    }
}

/// The bytes that the space map has for each segment.
pub(crate) const SEGMENT_USE_LEN: usize = 4;

/// The bytes that the space map's bitmap of `pages` takes, padding included.
pub fn bitmap_len(pages: u64) -> usize {
    narrow::<_, usize>(pages.div_ceil(8 * BLOCK_BYTES)) * crate::BLOCK
}

fn space_map_blocks(pages: u64, segments: u64) -> u64 {
    (bitmap_len(pages) as u64 + segments * SEGMENT_USE_LEN as u64).div_ceil(BLOCK_BYTES)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_planned_layout_is_valid_and_fits(
            bits in 25..48u32, extra: u64, staging: Option<u32>, metadata: Option<u64>,
        ) {
            let size = (1 << bits) + extra % (1 << bits);
            let layout = Layout::plan(size, Sizes::default()).unwrap();
            prop_assert!(layout.is_valid() && layout.main.end().offset() <= size);
            let sizes = Sizes { staging: staging.map(u64::from), metadata, ..Sizes::default() };
            if let Ok(layout) = Layout::plan(size, sizes) {
                prop_assert!(layout.is_valid() && layout.main.end().offset() <= size);
            }
        }
    }

    proptest! {
        #[test]
        fn growing_moves_no_segment_and_writes_over_nothing(
            bits in 25..39u32, extra: u64, percents in prop::collection::vec(0..300u64, 1..4),
            metadata in prop::option::of(1..4u64),
        ) {
            let mut size = (1 << bits) + extra % (1 << bits);
            let mut old = Layout::plan(size, Sizes::default()).unwrap();
            for percent in percents {
                size += size / 100 * percent;
                let metadata = metadata.map(|times| times * old.metadata.bytes());
                let new = match old.grown(size, metadata) {
                    Err(LayoutError::TooLittleGrowth(least)) => {
                        prop_assert!(metadata.is_some() || percent < 12);
                        size = least * MIB;
                        old.grown(size, metadata).unwrap()
                    }
                    grown => grown.unwrap(),
                };
                prop_assert!(new.is_valid() && new.end().offset() <= size);
                prop_assert!(new.main.start == old.main.start && new.segments() > old.segments());
                prop_assert!(new.metadata == old.metadata || new.metadata.start >= old.end());
                prop_assert!(new.space_maps.start >= old.end());
                prop_assert!(new.metadata.blocks >= old.metadata.blocks);
                prop_assert!(new.staging.blocks >= old.staging.blocks);
                prop_assert!(new.journal.blocks >= old.journal.blocks);
                old = new;
            }
        }
    }

    #[test]
    fn impossible_sizes_are_named() {
        let plan = |size, sizes| Layout::plan(size, sizes).unwrap_err();
        let none = Sizes::default();
        assert_eq!(plan(MIN_DEVICE - 1, none), LayoutError::DeviceTooSmall(MIN_DEVICE - 1));
        let small = plan(1 << 30, Sizes { journal: Some(4096), ..none });
        assert_eq!(small, LayoutError::RegionTooSmall("journal ring", 256));
        let greedy = plan(1 << 30, Sizes { staging: Some(u64::MAX), ..none });
        assert_eq!(greedy, LayoutError::NoMainArea(16));
        assert_eq!(plan(1 << 30, Sizes { section: Some(MIB), ..none }), LayoutError::Section(MIB));
    }
}
