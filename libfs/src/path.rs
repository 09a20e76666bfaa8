//! Paths, as the bytes that a call carries.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::io::Errno;

/// The bytes of `path`, if a system call would take them.
pub(crate) fn bytes(path: &impl AsRef<Path>) -> io::Result<&[u8]> {
    match path.as_ref().as_os_str().as_bytes() {
        bytes if bytes.contains(&0) => Err(Errno::INVAL.into()),
        bytes if bytes.len() > format::MAX_PATH => Err(Errno::NAMETOOLONG.into()),
        bytes => Ok(bytes),
    }
}
