//! Locking a descriptor of the kernel's.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use format::MAX_FILE_SIZE;
use protocol::queue::Lock;
use rustix::fs::{FlockOperation, flock};
use rustix::io::{Errno, retry_on_intr};

pub(crate) fn set_lock(file: &File, Lock { bytes, exclusive }: Lock, wait: bool) -> io::Result<()> {
    let Some((first, last)) = bytes else {
        let operation = match (exclusive, wait) {
            (None, _) => FlockOperation::Unlock,
            (Some(true), true) => FlockOperation::LockExclusive,
            (Some(true), false) => FlockOperation::NonBlockingLockExclusive,
            (Some(false), true) => FlockOperation::LockShared,
            (Some(false), false) => FlockOperation::NonBlockingLockShared,
        };
        return Ok(retry_on_intr(|| flock(file, operation))?);
    };
    let lock = libc::flock {
        l_type: exclusive.map_or(libc::F_UNLCK, |it| if it { libc::F_WRLCK } else { libc::F_RDLCK })
            as _,
        l_whence: libc::SEEK_SET as _,
        l_start: first.cast_signed(),
        l_len: if last == MAX_FILE_SIZE { 0 } else { (last - first + 1).cast_signed() },
        l_pid: 0,
    };
    let command = if wait { libc::F_OFD_SETLKW } else { libc::F_OFD_SETLK };
    Ok(retry_on_intr(|| {
        // SAFETY: both commands only read the `flock`, which outlives the call.
        match unsafe { libc::fcntl(file.as_raw_fd(), command, &raw const lock) } {
            0 => Ok(()),
            _ => Err(Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::IO)),
        }
    })?)
}
