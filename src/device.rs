//! Opening and readying a base device, with errors that say what to do.

use std::io;
use std::path::Path;
use std::rc::Rc;

use anyhow::{Context, Result, anyhow, bail};
use bdev::{Access, Bdev, FileDevice};
use bdev_csd::{Contents, Error, Flash};
use format::{Layout, SEGMENT_BYTES, Sizes};
use indicatif::HumanBytes;
use reactor::Handle;

use crate::backing::Backing;
pub use crate::backing::random;
use crate::host::Options;
use crate::output::shown;
use crate::size;

/// The sizes of a new file system's fixed regions.
#[derive(Clone, Copy, clap::Args)]
pub struct Regions {
    /// The staging ring, which takes what fsync makes durable [default: by device size]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    staging: Option<u64>,
    /// The journal ring [default: by device size]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    journal: Option<u64>,
    /// The room for inodes, directories and block maps [default: by device size]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    metadata: Option<u64>,
    /// The unit of garbage collection: 2M, 4M and so on up to 64M [default: by device size]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    section: Option<u64>,
}

impl Regions {
    fn is_chosen(self) -> bool {
        self.staging.or(self.journal).or(self.metadata).or(self.section).is_some()
    }

    /// Lays out a device of `bytes`.
    pub fn plan(self, bytes: u64) -> Result<Layout> {
        let Regions { staging, journal, metadata, section } = self;
        Ok(Layout::plan(bytes, Sizes { staging, journal, metadata, section })?)
    }

    /// Makes a section a superblock by default, or as much of one as leaves room for 64.
    pub fn for_flash(self, bytes: u64) -> Regions {
        let section = 1 << (bytes / 64).clamp(SEGMENT_BYTES, Flash::SUPERBLOCK_BYTES).ilog2();
        Regions { section: self.section.or(Some(section)), ..self }
    }
}

pub fn open(reactor: &Handle, path: &Path, access: Access) -> Result<Rc<FileDevice>> {
    FileDevice::open(reactor, path, access).map_err(|error| cannot_open(path, error))
}

/// Explains why the device at `path` could not be opened and locked.
pub fn cannot_open(path: &Path, error: io::Error) -> anyhow::Error {
    let path = shown(path);
    match error.kind() {
        io::ErrorKind::ResourceBusy => {
            let text = format!("{path} is in use; stop the runtime that serves it, or unmount it");
            io::Error::new(error.kind(), text).into()
        }
        io::ErrorKind::NotFound => {
            anyhow!("{path} does not exist; create it with `csdfs mkfs {path} --size SIZE`")
        }
        _ => anyhow::Error::new(error).context(format!("cannot open {path}")),
    }
}

/// Sees to it that `base` holds a file system. It is formatted only if it is blank, and only if
/// it is volatile or `--mkfs` was given.
pub async fn prepare(
    reactor: &Handle,
    base: Rc<dyn Bdev>,
    backing: &Backing,
    options: &Options,
) -> Result<()> {
    let (name, info) = (&options.device, base.info());
    let contents = backing.contents(reactor, &*base).await;
    match contents.map_err(|error| anyhow!("cannot read {name}: {error}{WAY_OUT}"))? {
        Contents::Csdfs if options.grow && !options.read_only => {
            grow(reactor, base, backing, options.regions.metadata).await;
            Ok(())
        }
        Contents::Csdfs => {
            if options.regions.is_chosen() && !options.mkfs && !options.grow {
                tracing::warn!(
                    "{name} is formatted already, so the options for its layout do nothing"
                );
            }
            Ok(())
        }
        Contents::Blank(_) if (options.mkfs || info.volatile) && !options.read_only => {
            let formatted =
                async { backing.format(reactor, base, options.layout(info.size)?).await };
            formatted.await.with_context(|| format!("cannot format {name}"))
        }
        Contents::Blank(_) if options.read_only => {
            bail!("{name} is blank, so there is nothing to read; leave out --read-only")
        }
        Contents::Blank(_) => bail!(
            "{name} is blank, not a csdfs device; format it with `csdfs mkfs {}` or --mkfs",
            mkfs_arguments(options)
        ),
        Contents::Other => bail!(
            "{name} is not a csdfs device and holds other data; check the name, or erase it with \
             `csdfs mkfs --force {}`",
            mkfs_arguments(options)
        ),
    }
}

/// How `csdfs mkfs` is told of the device that `options` serve.
fn mkfs_arguments(options: &Options) -> String {
    // Only the drive can format a namespace that it shares.
    let drive =
        options.far.drive.as_ref().map(|far| format!("spdk:{}", far.trim_start_matches("spdk:")));
    let mut words = options.spdk.arguments();
    words.push(drive.unwrap_or_else(|| options.device.to_string()));
    let quoted =
        |word: &String| match word.chars().all(|it| it.is_alphanumeric() || "-_./:".contains(it)) {
            true => word.clone(),
            false => format!("'{}'", shown(word).replace('\'', r"'\''")),
        };
    words.iter().map(quoted).collect::<Vec<_>>().join(" ")
}

/// Grows the file system over all of `base` if it can be grown now, and otherwise leaves it for
/// the start to deal with. The option can so stay in a configuration file.
async fn grow(reactor: &Handle, base: Rc<dyn Bdev>, backing: &Backing, metadata: Option<u64>) {
    let found = match bdev_csd::superblock(reactor, base.clone()).await {
        Ok(found) => found,
        Err(reason) => return tracing::warn!("the file system was not grown: {reason}"),
    };
    let (old, bytes) = (found.layout, base.info().size);
    // Formatting leaves less than a section over.
    if bytes < old.end().plus(old.section_blocks()).offset() {
        return;
    }
    let metadata = metadata.filter(|&bytes| bytes > old.metadata.bytes());
    let grown = async {
        backing.allocate().await?;
        anyhow::Ok(bdev_csd::grow(reactor, base, bytes, metadata).await?)
    };
    match grown.await {
        Ok(layout) => tracing::info!(event = "grown", bytes, "grew to {}", describe(&layout)),
        Err(reason) => tracing::warn!("the file system was not grown: {reason:#}"),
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

/// Follows the reason why a device does not start.
pub const WAY_OUT: &str = "; to copy out the files that are intact, serve it with --read-only";

/// Whether [`WAY_OUT`] is worth telling of a device that did not start.
pub async fn may_be_salvaged(reactor: &Handle, device: Rc<dyn Bdev>) -> bool {
    match bdev_csd::superblock(reactor, device).await {
        Ok(found) => found.check_writable().is_ok(),
        Err(error) => !matches!(error, Error::Superblock(_)),
    }
}
