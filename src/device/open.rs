//! Opening a file or a block device, with errors that say what to do.

use std::io;
use std::path::Path;
use std::rc::Rc;

use anyhow::{Result, anyhow};
use bdev::{Access, Bdev, FileDevice};
use bdev_csd::Error;
use reactor::Handle;

use crate::cli::output::printable;

pub fn open(reactor: &Handle, path: &Path, access: Access) -> Result<Rc<FileDevice>> {
    FileDevice::open(reactor, path, access).map_err(|error| cannot_open(path, error))
}

/// Explains why the device at `path` could not be opened and locked.
pub fn cannot_open(path: &Path, error: io::Error) -> anyhow::Error {
    let path = printable(path);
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

/// The end of a message that says why a device cannot be served.
pub const SALVAGE_HINT: &str = "; to copy out the files that are intact, serve it with --read-only";

/// Whether [`SALVAGE_HINT`] could help with a device that did not start.
pub async fn may_be_salvaged(reactor: &Handle, device: Rc<dyn Bdev>) -> bool {
    match bdev_csd::superblock(reactor, device).await {
        Ok(found) => found.check_writable().is_ok(),
        Err(error) => !matches!(error, Error::Superblock(_)),
    }
}
