//! What a copy needs of the file system at either end.

use std::ffi::OsString;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

pub use rustix::fs::FileType;

/// The attributes that a copy reads.
#[derive(Clone, Copy)]
pub struct Attrs {
    /// The type and the permission bits.
    pub mode: u32,
    /// The user and the group.
    pub owner: (u32, u32),
    pub len: u64,
    /// Whether it takes less room than its length.
    pub sparse: bool,
    /// Equal for the names of one file. `None` if it has just one.
    pub identity: Option<(u64, u64)>,
    pub accessed: SystemTime,
    pub modified: SystemTime,
}

impl Attrs {
    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.mode)
    }

    pub fn is_dir(&self) -> bool {
        self.kind() == FileType::Directory
    }
}

/// Reads [`Attrs`] from `std`'s metadata or from libfs's, which have their methods in common but
/// no trait.
macro_rules! attrs_of {
    ($file:ident on $device:expr) => {
        Attrs {
            mode: $file.mode(),
            owner: ($file.uid(), $file.gid()),
            len: $file.len(),
            sparse: $file.blocks() * 512 < $file.len(),
            identity: ($file.nlink() > 1).then(|| ($device, $file.ino())),
            accessed: $file.accessed()?,
            modified: $file.modified()?,
        }
    };
}
pub(super) use attrs_of;

/// The source of a copy could not read one file from its media, and may well read the others.
#[derive(Debug, thiserror::Error)]
#[error("it is damaged")]
pub struct Damaged;

/// Marks an error of the source as [`Damaged`] if it is one of the media.
pub fn of_source(error: io::Error) -> anyhow::Error {
    match rustix::io::Errno::from_io_error(&error) {
        Some(rustix::io::Errno::IO) => anyhow::Error::new(error).context(Damaged),
        _ => error.into(),
    }
}

/// A file system. Only `set_mode` follows a final symbolic link.
pub trait Side {
    type File: FileExt;

    fn attrs(&self, path: &Path) -> io::Result<Attrs>;
    /// Adds the names in `dir`, as far as it gets.
    fn names(&self, dir: &Path, names: &mut Vec<OsString>) -> io::Result<()>;
    fn read_link(&self, path: &Path) -> io::Result<PathBuf>;
    fn open(&self, path: &Path) -> io::Result<Self::File>;
    /// The first offset from `offset` on that may hold data; `None` if only a hole follows.
    fn data_from(&self, file: &Self::File, offset: u64) -> io::Result<Option<u64>>;

    /// Whether a runtime is using `path` as its device, all of whose files would be lost with it.
    fn is_served(&self, _path: &Path) -> bool {
        false
    }
    /// Makes a new file that only its owner can open.
    fn create(&self, path: &Path) -> io::Result<Self::File>;
    fn create_dir(&self, path: &Path) -> io::Result<()>;
    fn symlink(&self, target: &Path, path: &Path) -> io::Result<()>;
    fn hard_link(&self, existing: &Path, path: &Path) -> io::Result<()>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove_file(&self, path: &Path) -> io::Result<()>;

    fn set_len(&self, file: &Self::File, len: u64) -> io::Result<()>;
    fn set_owner(&self, path: &Path, owner: (u32, u32)) -> io::Result<()>;
    fn set_mode(&self, path: &Path, mode: u32) -> io::Result<()>;
    fn set_times(&self, path: &Path, accessed: SystemTime, modified: SystemTime) -> io::Result<()>;

    /// Sees to it that no crash lets `file` replace another before its data is there.
    fn order_before_rename(&self, file: &Self::File) -> io::Result<()>;
    /// Makes durable the name `path`, and all that it holds.
    fn make_durable(&self, path: &Path) -> io::Result<()>;
}
