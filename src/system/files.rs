//! Questions about the machine's own files that the standard library does not answer.

use std::fs::File;
use std::io;
use std::path::Path;

use rustix::fs::{SeekFrom, StatFs};
use rustix::io::Errno;

const TMPFS_MAGIC: u32 = 0x0102_1994;

/// The directory that holds `path`.
pub fn parent_of(path: &Path) -> &Path {
    match path.parent() {
        Some(parent) if parent.as_os_str().is_empty() => Path::new("."),
        parent => parent.unwrap_or(path),
    }
}

/// The first offset from `offset` on that may hold data, or `None` if only a hole follows.
pub fn data_from(file: &File, offset: u64) -> io::Result<Option<u64>> {
    match rustix::fs::seek(file, SeekFrom::Data(offset)) {
        Ok(data) => Ok(Some(data)),
        Err(Errno::NXIO) => Ok(None),
        // This file system does not tell where its holes are.
        Err(Errno::INVAL | Errno::OPNOTSUPP) => Ok(Some(offset)),
        Err(errno) => Err(errno.into()),
    }
}

pub fn is_tmpfs(file_system: &StatFs) -> bool {
    file_system.f_type as u32 == TMPFS_MAGIC
}
