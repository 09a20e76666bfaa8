//! Claiming a file or block device, so that two processes never use it at odds.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use rustix::fs::{FlockOperation, Mode, OFlags, flock, open};
use rustix::io::Errno;

/// A killed process keeps its lock until the kernel has finished the transfers that it left in
/// flight. That protects its successor, which therefore waits this long before it gives up.
const PATIENCE: Duration = Duration::from_secs(2);

/// What the holder of a device may do with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Read it and write it, alone.
    ReadWrite,
    /// Read it, while nobody writes it.
    ReadOnly,
}

/// Opens `path` and locks it for as long as the file stays open.
///
/// A block device is also claimed from the kernel, which keeps out mounts and other readers. One
/// that is in use gives [`ErrorKind::ResourceBusy`].
pub fn lock_device(path: &Path, access: Access) -> io::Result<File> {
    // Looks first, because opening a FIFO would wait for its other end.
    let kind = fs::metadata(path)?.file_type();
    if !kind.is_file() && !kind.is_block_device() {
        return Err(io::Error::new(ErrorKind::InvalidInput, "not a file or a block device"));
    }
    let (mut flags, lock) = match access {
        Access::ReadWrite => (OFlags::RDWR, FlockOperation::NonBlockingLockExclusive),
        Access::ReadOnly => (OFlags::RDONLY, FlockOperation::NonBlockingLockShared),
    };
    flags.set(OFlags::EXCL, kind.is_block_device());
    let deadline = Instant::now() + PATIENCE;
    loop {
        let opened = open(path, flags | OFlags::CLOEXEC, Mode::empty());
        match opened.and_then(|fd| flock(&fd, lock).map(|()| fd)) {
            Err(Errno::BUSY | Errno::WOULDBLOCK) if Instant::now() < deadline => {
                thread::sleep(Duration::from_millis(10));
            }
            Err(Errno::BUSY | Errno::WOULDBLOCK) => {
                let text = "in use by another process; stop that one first";
                return Err(io::Error::new(ErrorKind::ResourceBusy, text));
            }
            result => return Ok(result?.into()),
        }
    }
}
