//! What lies beneath a device, and the one rule by which every way of formatting treats it.
//!
//! A device is blank only if all that is looked at reads as zeros, or all of it as ones. An image is
//! searched in full, and a disk up to a bound. A new or growing file system gives its images their
//! blocks, and an image that still lacks some is warned of. For a drive across a link, the drive
//! applies the rule to its own media and the runtime asks for the outcome.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::rc::Rc;

use anyhow::{Context, Result};
use bdev::Bdev;
use bdev_csd::{Contents, NewFs};
use format::Layout;
use indicatif::HumanBytes;
use reactor::Handle;
use rustix::process::{getegid, geteuid};

use super::image;
use crate::cli::output::printable;
use crate::system::random;

const MIB: u64 = 1 << 20;
/// A disk up to this size is searched in full.
const MAX_SEARCH: u64 = 1 << 30;
/// How many MiB of a larger disk are searched, evenly spread. Each may cost a seek.
const SAMPLES: u64 = 64;
/// Rings up to this size, together, are written ahead: a few seconds' work on an SSD.
const MAX_PREWRITE: u64 = 4 << 30;

/// The media beneath a device. The default is memory.
#[derive(Default)]
pub struct Backing {
    images: Vec<Image>,
    /// Where on the device each part begins that is neither an image nor memory.
    disks: Vec<u64>,
    /// A drive across a link, which alone can see its media.
    drive: Option<Rc<dyn Drive>>,
}

/// The bytes of a regular file that belong to the device.
struct Image {
    path: PathBuf,
    range: Range<u64>,
}

/// What can be told of the media without seeing them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Summary {
    /// The media were not blank when their drive started.
    pub held_data: bool,
    /// Some image lacks blocks.
    pub is_sparse: bool,
    /// Some image lies on a disk's file system.
    pub is_on_file_system: bool,
}

/// A drive across a link.
pub trait Drive {
    /// Asks about its media, after having it give its images their blocks if `allocate` is set.
    fn ask(&self, allocate: bool) -> Pin<Box<dyn Future<Output = io::Result<Summary>> + '_>>;
}

impl Backing {
    /// The file or block device at `path`.
    pub fn of_path(path: &Path) -> Backing {
        let mut backing = Backing::default();
        backing.add(Some(path), 0..u64::MAX, 0);
        backing
    }

    #[cfg(feature = "spdk")]
    pub fn of_drive(drive: Rc<dyn Drive>) -> Backing {
        Backing { drive: Some(drive), ..Backing::default() }
    }

    /// Adds the `range` of a disk or of the file at `path`, which begins at `offset` of the device.
    pub fn add(&mut self, path: Option<&Path>, range: Range<u64>, offset: u64) {
        match path.filter(|path| path.is_file()) {
            Some(path) => self.images.push(Image { path: path.into(), range }),
            None => self.disks.push(offset),
        }
    }

    /// Finds out what `device` holds. It must be the device that these media lie beneath.
    pub async fn contents(&self, reactor: &Handle, device: &dyn Bdev) -> io::Result<Contents> {
        let mut samples = self.disks.clone();
        if !samples.is_empty() {
            let size = device.info().size;
            let step = if size <= MAX_SEARCH { MIB } else { size / SAMPLES };
            samples.extend((0..size).step_by(step as usize));
        }
        let contents = bdev_csd::probe(reactor, device, &samples).await?;
        let Contents::Blank(fill) = contents else { return Ok(contents) };
        for Image { path, range } in &self.images {
            if !image::holds_only(reactor, &File::open(path)?, range.clone(), fill).await? {
                return Ok(Contents::Other);
            }
        }
        Ok(if self.summary(false).await?.held_data { Contents::Other } else { contents })
    }

    /// Gives each image the blocks that it lacks, if there is room for them.
    pub fn allocate_images(&self) -> Result<()> {
        self.images.iter().try_for_each(|Image { path, .. }| {
            let file = File::options().write(true).open(path).map_err(anyhow::Error::from);
            file.and_then(|file| image::fill_holes(&file)).with_context(|| printable(path))
        })
    }

    /// As [`allocate_images`](Self::allocate_images), also for those of a drive across a link.
    pub async fn allocate(&self) -> Result<Summary> {
        self.allocate_images()?;
        self.summary(true).await.context("the drive cannot allocate its image; see its log")
    }

    /// Describes the images that this process can see.
    pub fn summarise_images(&self) -> io::Result<Summary> {
        let mut summary = Summary::default();
        for Image { path, .. } in &self.images {
            let file = File::open(path)?;
            summary.is_sparse |= image::missing_bytes(&file)? > 0;
            summary.is_on_file_system |= !image::is_in_memory(&file)?;
        }
        Ok(summary)
    }

    async fn summary(&self, allocate: bool) -> io::Result<Summary> {
        match &self.drive {
            Some(drive) => drive.ask(allocate).await,
            None => self.summarise_images(),
        }
    }

    /// A line for each image that lacks blocks.
    pub async fn warnings(&self) -> Vec<String> {
        const EFFECT: &str = "so writes will fail if the disk under it fills up";
        let warning = |Image { path, .. }: &Image| {
            let file = File::open(path).ok()?;
            let missing = image::missing_bytes(&file).ok().filter(|&missing| missing > 0)?;
            let (len, path) = (file.metadata().ok()?.len(), printable(path));
            Some(format!(
                "{path} is sparse and lacks {}, {EFFECT}; run `fallocate --length {len} {path}`",
                HumanBytes(missing)
            ))
        };
        let mut warnings: Vec<_> = self.images.iter().filter_map(warning).collect();
        warnings.dedup();
        if self.drive.is_some() && self.summary(false).await.is_ok_and(|it| it.is_sparse) {
            warnings.push(format!("the drive's image is sparse, {EFFECT}; run `fallocate` on it"));
        }
        warnings
    }

    /// Writes an empty file system on `device`, whatever that holds. Its root belongs to this
    /// process's user.
    pub async fn format(
        &self,
        reactor: &Handle,
        device: Rc<dyn Bdev>,
        layout: Layout,
    ) -> Result<()> {
        let (summary, rings_end) = (self.allocate().await?, layout.journal.end().offset());
        // The first write to a merely allocated block changes the metadata of the file system below,
        // which every fsync would then have to wait for.
        if summary.is_on_file_system && !summary.is_sparse && rings_end <= MAX_PREWRITE {
            write_zeros(&*device, rings_end).await?;
        }
        let (uid, gid) = (geteuid().as_raw(), getegid().as_raw());
        let new = NewFs { layout, id: u128::from_ne_bytes(random::bytes()?), uid, gid };
        Ok(bdev_csd::mkfs(reactor, device, new).await?)
    }
}

async fn write_zeros(device: &dyn Bdev, end: u64) -> io::Result<()> {
    let mut zeros = device.allocate(MIB as usize)?;
    zeros.fill(0);
    let zeros = zeros.freeze();
    // A crash must not leave old superblocks over rings that have been erased.
    device.write(0, &[zeros.slice(0..2 * format::BLOCK)]).await?;
    device.flush().await?;
    for offset in (0..end).step_by(MIB as usize) {
        device.write(offset, &[zeros.slice(0..MIB.min(end - offset) as usize)]).await?;
    }
    Ok(())
}
