//! `csdfs mkfs`.

use std::fs::{self, File};
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, Result, bail};
use bdev::{Access, Bdev};
use bdev_csd::Contents;
use format::Layout;
use indicatif::HumanBytes;
use reactor::{Handle, Reactor};

use crate::cli::output::{Output, printable, tell};
use crate::cli::units;
use crate::device::{self, Regions};
use crate::device::{Backing, image};
use crate::system::files::parent_of;

/// The size of a new image file unless one is given.
const DEFAULT_SIZE: u64 = 1 << 30;

#[derive(Clone, clap::Args)]
#[cfg_attr(not(feature = "spdk"), allow(dead_code))]
pub struct Args {
    /// A file, which is created if it is missing, or a block device, or spdk:BDEV
    device: PathBuf,
    /// The size of the file system [default: all of the device; 1G for a new file]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    size: Option<u64>,
    #[command(flatten)]
    regions: Regions,
    /// Erase a device that holds data
    #[arg(long)]
    force: bool,
    /// The JSON file of SPDK's that sets up the bdev
    #[arg(long, value_name = "FILE")]
    spdk_config: Option<PathBuf>,
    /// Keep SPDK in ordinary memory, even if hugepages are free
    #[arg(long, requires = "spdk_config")]
    spdk_no_huge: bool,
}

pub fn run(args: &Args, out: &mut Output) -> Result<()> {
    let name = printable(&args.device);
    let bdev = args.device.to_str().and_then(|text| text.strip_prefix("spdk:"));
    let (created, formatted) = match (bdev, &args.spdk_config) {
        (Some(bdev), Some(_)) => (false, format_bdev(args, bdev)),
        (None, Some(_)) => bail!("--spdk-config needs one of its bdevs to format; name spdk:BDEV"),
        (_, None) => (create_if_missing(&args.device)?, format_path(args)),
    };
    let formatted = formatted.with_context(|| format!("cannot format {name}"));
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
        bail!("there is no device {}; `lsblk` lists the block devices", printable(path));
    }
    let kind = path.to_str().and_then(|text| text.split_once(':'));
    if matches!(kind, Some(("spdk", _))) {
        bail!("{} needs SPDK's configuration; add --spdk-config FILE", printable(path));
    }
    if matches!(kind, Some(("malloc" | "sftl" | "ftl", _))) {
        bail!(
            "mkfs takes a file or block device; use `csdfs serve --device {} --mkfs`",
            printable(path)
        );
    }
    // Whoever reads the image reads every file in it, whatever that file's own mode.
    let created = File::options().write(true).create_new(true).mode(0o600).open(path);
    created.with_context(|| format!("cannot create {}", printable(path)))?;
    Ok(true)
}

fn format_path(args: &Args) -> Result<Layout> {
    let (path, backing) = (&args.device, Backing::of_path(&args.device));
    let reactor = Reactor::new().context("cannot start the reactor")?;
    let handle = reactor.handle();
    let open = || device::open(&handle, path, Access::ReadWrite);
    reactor.block_on(refuse_data(args, &handle, &*open()?, &backing))?;

    let lock = bdev::lock_device(path, Access::ReadWrite);
    let mut file = lock.map_err(|error| device::cannot_open(path, error))?;
    let (is_image, present) = (file.metadata()?.is_file(), file.seek(SeekFrom::End(0))?);
    let layout = if is_image {
        let bytes = args.size.unwrap_or(if present == 0 { DEFAULT_SIZE } else { present });
        let layout = args.regions.plan(bytes)?;
        image::resize(&file, bytes)?;
        File::open(parent_of(path))?.sync_all()?;
        layout
    } else {
        plan_within(args, present)?
    };
    drop(file);
    reactor.block_on(write(&handle, open()?, &backing, layout))
}

#[cfg(not(feature = "spdk"))]
fn format_bdev(_: &Args, _: &str) -> Result<Layout> {
    bail!(crate::spdk::NOT_BUILT)
}

#[cfg(feature = "spdk")]
fn format_bdev(args: &Args, name: &str) -> Result<Layout> {
    use crate::spdk::{SpdkOptions, admission, drive};
    use crate::system::random;

    /// How long a drive across a link may be silent.
    const DRIVE_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(60);

    let spdk = SpdkOptions::of(args.spdk_config.clone(), args.spdk_no_huge);
    let application = spdk.prepare(0, |config| {
        drive::take_drive_settings(config);
        Ok(())
    })?;
    let (module, locks) = (drive::register()?, admission::Locks::default());
    let (args, name, held) = (args.clone(), name.to_owned(), locks.clone());
    let main = async move |app: async_spdk::App| {
        let format = async |device: Rc<dyn Bdev>, backing| {
            refuse_data(&args, app.reactor(), &*device, &backing).await?;
            let layout = plan_within(&args, device.info().size)?;
            write(app.reactor(), device, &backing, layout).await
        };
        let base = Rc::new(module.claim(&app, &name).await?);
        if !bdev_csd::spdk::is_drive(&base) {
            let backing = admission::admit_to_format(&app, &base, Access::ReadWrite, &held).await?;
            return format(base, backing).await;
        }
        let owner = format::Owner { seat: random::number()?, run: random::number()? };
        let remote = drive::attach(&app, module, base.clone(), owner, DRIVE_TIMEOUT).await?;
        let formatted = format(remote.clone(), Backing::of_drive(base)).await;
        remote.leave().await?;
        formatted
    };
    spdk.launch(application, main)
}

async fn refuse_data(
    args: &Args,
    reactor: &Handle,
    device: &dyn Bdev,
    backing: &Backing,
) -> Result<()> {
    if args.force {
        return Ok(());
    }
    let holds = match backing.contents(reactor, device).await? {
        Contents::Csdfs => "a csdfs file system",
        Contents::Other => "data",
        Contents::Blank(_) => return Ok(()),
    };
    bail!("it already holds {holds}; add --force to erase it")
}

/// Lays out a device that has `present` bytes and cannot be lengthened.
fn plan_within(args: &Args, present: u64) -> Result<Layout> {
    let bytes = args.size.unwrap_or(present);
    if bytes > present {
        bail!("it holds only {}; give a smaller --size, or none", HumanBytes(present));
    }
    args.regions.plan(bytes)
}

async fn write(
    reactor: &Handle,
    device: Rc<dyn Bdev>,
    backing: &Backing,
    layout: Layout,
) -> Result<Layout> {
    backing.format(reactor, device, layout).await?;
    backing.warnings().await.iter().for_each(tell);
    Ok(layout)
}
