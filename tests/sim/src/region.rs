//! The kinds of place on a device.

use format::{DeviceBlock, Layout};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Region {
    Superblock,
    Staging,
    Journal,
    Metadata,
    SpaceMap,
    Main,
}

impl Region {
    pub fn of(layout: &Layout, block: u64) -> Region {
        let extents = [
            (layout.staging, Region::Staging),
            (layout.journal, Region::Journal),
            (layout.metadata, Region::Metadata),
            (layout.space_maps, Region::SpaceMap),
            (layout.main, Region::Main),
        ];
        let found = extents.into_iter().find(|(extent, _)| extent.contains(DeviceBlock(block)));
        found.map_or(Region::Superblock, |(_, region)| region)
    }
}
