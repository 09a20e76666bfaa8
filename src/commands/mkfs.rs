//! `csdfs mkfs`.

use std::fs::{self, File};
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use bdev::{Access, Reactor};
use bdev_csd::Contents;
use format::Layout;
use indicatif::HumanBytes;

use crate::copy::parent_of;
use crate::device::{self, Regions};
use crate::output::{Output, shown};
use crate::{image, size};

/// The size of a new image file unless one is given.
const DEFAULT_SIZE: u64 = 1 << 30;

#[derive(clap::Args)]
pub struct Args {
    /// A file, which is created if it is missing, or a block device
    device: PathBuf,
    /// The size of the file system [default: all of the device; 1G for a new file]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    size: Option<u64>,
    #[command(flatten)]
    regions: Regions,
    /// Erase a device that holds data
    #[arg(long)]
    force: bool,
}

pub fn run(args: &Args, out: &mut Output) -> Result<()> {
    let name = shown(&args.device);
    let created = create_if_missing(&args.device)?;
    let formatted = format(args).with_context(|| format!("cannot format {name}"));
    if created && formatted.is_err() {
        let _ = fs::remove_file(&args.device);
    }
    out.line(format_args!("formatted {name}: {}", device::describe(&formatted?)))
}

fn create_if_missing(path: &Path) -> Result<bool> {
    if path.symlink_metadata().is_ok() {
        return Ok(false);
    }
    // A mistyped device name would otherwise become a file that takes up memory.
    if path.starts_with("/dev") && !path.starts_with("/dev/shm") {
        bail!("there is no device {}; `lsblk` lists the block devices", shown(path));
    }
    let kind = path.to_str().and_then(|text| text.split_once(':'));
    if matches!(kind, Some(("malloc" | "sftl" | "ftl" | "spdk", _))) {
        bail!(
            "mkfs takes a file or block device; use `csdfs serve --device {} --mkfs`",
            shown(path)
        );
    }
    // Whoever reads the image reads every file in it, whatever that file's own mode.
    let created = File::options().write(true).create_new(true).mode(0o600).open(path);
    created.with_context(|| format!("cannot create {}", shown(path)))?;
    Ok(true)
}

fn format(args: &Args) -> Result<Layout> {
    let path = &args.device;
    let reactor = Reactor::new().context("cannot start the reactor")?;
    let handle = reactor.handle();
    if !args.force {
        refuse_data(&reactor, path)?;
    }

    let lock = bdev::lock_device(path, Access::ReadWrite);
    let mut file = lock.map_err(|error| device::cannot_open(path, error))?;
    let (is_image, present) = (file.metadata()?.is_file(), file.seek(SeekFrom::End(0))?);
    let bytes = args.size.unwrap_or(if is_image && present == 0 { DEFAULT_SIZE } else { present });
    if !is_image && bytes > present {
        bail!("it holds only {}; give a smaller --size, or none", HumanBytes(present));
    }
    let layout = args.regions.plan(bytes)?;
    if is_image {
        image::renew(&file, bytes, layout.journal.end().offset())?;
        File::open(parent_of(path))?.sync_all()?;
    }
    drop(file);

    let device = device::open(&handle, path, Access::ReadWrite)?;
    reactor.block_on(device::format(&handle, device, layout))?;
    Ok(layout)
}

fn refuse_data(reactor: &Reactor, path: &Path) -> Result<()> {
    let device = device::open(&reactor.handle(), path, Access::ReadWrite)?;
    let holds = match reactor.block_on(device::contents(&*device, Some(path)))? {
        Contents::Csdfs => "a csdfs file system",
        Contents::Other => "data",
        Contents::Blank => return Ok(()),
    };
    bail!("it already holds {holds}; add --force to erase it")
}
