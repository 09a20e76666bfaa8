//! The layout of a file system: the flags that choose it, and the line that describes it.

use anyhow::Result;
use bdev_csd::Flash;
use format::{Layout, SEGMENT_BYTES, Sizes};
use indicatif::HumanBytes;

use crate::cli::units;

/// The sizes of a new file system's fixed regions.
#[derive(Clone, Copy, clap::Args)]
pub struct Regions {
    /// The staging ring, which takes what fsync makes durable [default: by device size]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    staging: Option<u64>,
    /// The journal ring [default: by device size]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    journal: Option<u64>,
    /// The room for inodes, directories and block maps [default: by device size]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    metadata: Option<u64>,
    /// The unit of garbage collection: 2M, 4M and so on up to 64M [default: by device size]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    section: Option<u64>,
}

impl Regions {
    /// Whether any size was given.
    pub(super) fn is_chosen(self) -> bool {
        self.staging.or(self.journal).or(self.metadata).or(self.section).is_some()
    }

    pub(super) fn metadata(self) -> Option<u64> {
        self.metadata
    }

    /// Lays out a device of `bytes`.
    pub fn plan(self, bytes: u64) -> Result<Layout> {
        let Regions { staging, journal, metadata, section } = self;
        Ok(Layout::plan(bytes, Sizes { staging, journal, metadata, section })?)
    }

    /// Makes the default section one superblock of the flash, or less if the device would otherwise
    /// have fewer than 64 sections.
    pub fn for_flash(self, bytes: u64) -> Regions {
        let section = 1 << (bytes / 64).clamp(SEGMENT_BYTES, Flash::SUPERBLOCK_BYTES).ilog2();
        Regions { section: self.section.or(Some(section)), ..self }
    }
}

/// What files may fill, as `csdfs status` has it, and the sizes of the rings.
pub fn describe(layout: &Layout) -> String {
    let [data, metadata, staging, journal] = [
        runtime::capacity(layout),
        runtime::metadata_capacity(layout) * format::BLOCK_BYTES,
        layout.staging.bytes(),
        layout.journal.bytes(),
    ]
    .map(HumanBytes);
    format!(
        "{data} for data, {metadata} for metadata, {staging} staging ring, {journal} journal ring"
    )
}
