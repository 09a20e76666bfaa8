//! What can go wrong in the drive.

use std::io;

use bdev::ReadFault;
use format::transaction::Ring;
use format::{LayoutError, Malformed, SuperblockError};

/// Why the drive could not do something.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The device below failed.
    #[error("the device failed: {0}")]
    Io(#[from] io::Error),
    /// A read has outlasted its retries, and may yet work later.
    #[error("{}", unread(.0, .1))]
    Unread(String, ReadFault),
    /// The device holds no file system that this release can open.
    #[error(transparent)]
    Superblock(#[from] SuperblockError),
    /// The device is smaller than its file system.
    #[error("the device has {has} bytes but its file system needs {needs}: it was cut short")]
    CutShort {
        /// The size of the device.
        has: u64,
        /// The size of the file system.
        needs: u64,
    },
    /// Something on the media is not what was written.
    #[error("{0} is damaged; `csdfs fsck` names the files affected")]
    Damaged(String),
    /// The file system cannot be laid out as asked.
    #[error(transparent)]
    Layout(#[from] LayoutError),
    /// The rings may hold changes.
    #[error("it was not stopped cleanly; serve it and stop it first")]
    Unrecovered,
    /// The request makes no sense in the drive's state.
    #[error("the drive refused a request: {0}")]
    Request(&'static str),
}

fn unread(what: &str, fault: &ReadFault) -> String {
    match fault {
        ReadFault::Failed(_) => format!("{what} {fault}"),
        ReadFault::Corrupt => Error::Damaged(what.into()).to_string(),
    }
}

/// What messages call a transaction.
pub(crate) fn transaction(ring: Ring, index: u64) -> String {
    format!("{} transaction {index}", ring.name())
}

impl Error {
    /// Whether a passing fault of reads could be all that is wrong.
    pub(crate) fn may_pass(&self) -> bool {
        use SuperblockError::{Damaged, NotCsdfs};
        matches!(self, Error::Unread(..) | Error::Superblock(Damaged | NotCsdfs))
    }

    pub(crate) fn damaged_transaction(ring: Ring, index: u64) -> Error {
        Error::Damaged(transaction(ring, index))
    }
}

impl From<Malformed> for Error {
    fn from(Malformed(what): Malformed) -> Error {
        Error::Damaged(format!("a stored {what}"))
    }
}

pub(crate) type Result<T> = std::result::Result<T, Error>;
