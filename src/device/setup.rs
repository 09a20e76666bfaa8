//! What `csdfs serve` does to its device before it recovers it: it may format it, or grow it.

use std::rc::Rc;

use anyhow::{Context, Result, anyhow, bail};
use bdev::{Access, Bdev};
use bdev_csd::Contents;
use format::Layout;
use reactor::Handle;

use super::backing::Backing;
use super::layout::{Regions, describe};
use super::name::DeviceName;
use super::open::SALVAGE_HINT;
use crate::cli::output::printable;

/// The device to serve, and what the user allows to be done to it.
pub struct Setup {
    pub name: DeviceName,
    pub read_only: bool,
    pub mkfs: bool,
    pub grow: bool,
    pub regions: Regions,
    /// The arguments with which `csdfs mkfs` would reach the device, for messages.
    pub mkfs_arguments: Vec<String>,
}

impl Setup {
    /// How the device is opened and locked.
    pub fn access(&self) -> Access {
        if self.read_only { Access::ReadOnly } else { Access::ReadWrite }
    }

    /// Lays out the device, which has `bytes`.
    pub fn layout(&self, bytes: u64) -> Result<Layout> {
        match self.name {
            DeviceName::Flash(..) => self.regions.for_flash(bytes).plan(bytes),
            _ => self.regions.plan(bytes),
        }
    }

    /// Fails unless `base` holds a file system afterwards. It is formatted only if it is blank, and
    /// only if it is volatile or `--mkfs` was given.
    pub async fn prepare(
        &self,
        reactor: &Handle,
        base: Rc<dyn Bdev>,
        backing: &Backing,
    ) -> Result<()> {
        let (name, info) = (&self.name, base.info());
        let contents = backing.contents(reactor, &*base).await;
        match contents.map_err(|error| anyhow!("cannot read {name}: {error}{SALVAGE_HINT}"))? {
            Contents::Csdfs if self.grow && !self.read_only => {
                grow(reactor, base, backing, self.regions.metadata()).await;
                Ok(())
            }
            Contents::Csdfs => {
                if self.regions.is_chosen() && !self.mkfs && !self.grow {
                    tracing::warn!(
                        "{name} is formatted already, so the options for its layout do nothing"
                    );
                }
                Ok(())
            }
            Contents::Blank(_) if (self.mkfs || info.volatile) && !self.read_only => {
                let formatted =
                    async { backing.format(reactor, base, self.layout(info.size)?).await };
                formatted.await.with_context(|| format!("cannot format {name}"))
            }
            Contents::Blank(_) if self.read_only => {
                bail!("{name} is blank, so there is nothing to read; leave out --read-only")
            }
            Contents::Blank(_) => bail!(
                "{name} is blank, not a csdfs device; format it with `csdfs mkfs {}` or --mkfs",
                shell_words(&self.mkfs_arguments)
            ),
            Contents::Other => bail!(
                "{name} is not a csdfs device and holds other data; check the name, or erase it with \
                 `csdfs mkfs --force {}`",
                shell_words(&self.mkfs_arguments)
            ),
        }
    }
}

/// `words` as they would be typed into a shell.
fn shell_words(words: &[String]) -> String {
    let quoted =
        |word: &String| match word.chars().all(|it| it.is_alphanumeric() || "-_./:".contains(it)) {
            true => word.clone(),
            false => format!("'{}'", printable(word).replace('\'', r"'\''")),
        };
    words.iter().map(quoted).collect::<Vec<_>>().join(" ")
}

/// Grows the file system over all of `base`. A file system that cannot be grown is served as it is,
/// so that `--grow` can stay in a configuration file.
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
