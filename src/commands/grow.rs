//! `csdfs grow`.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use bdev::{Access, Bdev};
use bdev_csd::Error;
use format::Layout;
use indicatif::HumanBytes;
use reactor::Reactor;

use crate::cli::output::{Output, printable, tell};
use crate::cli::units;
use crate::device::Backing;
use crate::device::{self, image};

#[derive(clap::Args)]
pub struct Args {
    /// A file, which is extended if need be, or a block device
    device: PathBuf,
    /// The new size of the file system [default: all of the device]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    size: Option<u64>,
    /// The new room for inodes, directories and block maps [default: in proportion, if the device
    /// grows by half or more]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    metadata: Option<u64>,
}

pub fn run(args: &Args, out: &mut Output) -> Result<()> {
    let name = printable(&args.device);
    let layout = grow(args).with_context(|| format!("cannot grow {name}"))?;
    out.line(format_args!("grew {name}: {}", device::describe(&layout)))
}

fn grow(Args { device: path, size, metadata }: &Args) -> Result<Layout> {
    let reactor = Reactor::new().context("cannot start the reactor")?;
    let handle = reactor.handle();
    let mut base = device::open(&handle, path, Access::ReadWrite)?;
    let (found, present) =
        (reactor.block_on(bdev_csd::superblock(&handle, base.clone()))?, base.info().size);
    let (bytes, has) = (size.unwrap_or(present), found.layout.end().offset());

    // Whatever can be refused is refused before the file is extended.
    found.check_writable()?;
    ensure!(found.epoch == 0, Error::Unrecovered);
    ensure!(
        bytes > has,
        "its file system takes {} already, and never shrinks; give a larger --size",
        HumanBytes(has)
    );
    let layout = found.layout.grown(bytes, *metadata)?;
    if path.is_file() {
        drop(base);
        let lock = bdev::lock_device(path, Access::ReadWrite);
        let file = lock.map_err(|error| device::cannot_open(path, error))?;
        image::extend(&file, bytes)?;
        image::fill_holes(&file)?;
        drop(file);
        base = device::open(&handle, path, Access::ReadWrite)?;
    } else if layout.end().offset() > present {
        bail!("it holds only {}; enlarge the device first", HumanBytes(present));
    }
    let layout = reactor.block_on(bdev_csd::grow(&handle, base, bytes, *metadata))?;
    reactor.block_on(Backing::of_path(path).warnings()).iter().for_each(tell);
    Ok(layout)
}
