//! What is known of a file, in the terms that clients, the runtime and the drive share.

use serde::{Deserialize, Serialize};

use crate::Ino;

/// The type of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[repr(u8)]
pub enum Kind {
    /// A regular file.
    File = 1,
    /// A directory.
    Dir = 2,
    /// A symbolic link.
    Symlink = 3,
}

impl Kind {
    /// The kind that `byte` stands for.
    pub fn from_byte(byte: u8) -> Option<Kind> {
        [Kind::File, Kind::Dir, Kind::Symlink].into_iter().find(|&kind| kind as u8 == byte)
    }
}

/// A time, as seconds from the Unix epoch plus a fraction that counts forward.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time {
    /// Negative before 1970.
    pub secs: i64,
    /// Below 1,000,000,000.
    pub nanos: u32,
}

impl Time {
    /// Whether the fraction is less than a second.
    pub fn is_valid(self) -> bool {
        self.nanos < 1_000_000_000
    }
}

impl From<std::time::Duration> for Time {
    /// The time so long after the Unix epoch.
    fn from(since_epoch: std::time::Duration) -> Time {
        Time { secs: since_epoch.as_secs().cast_signed(), nanos: since_epoch.subsec_nanos() }
    }
}

/// The part of an inode that does not depend on its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attrs {
    /// The type.
    pub kind: Kind,
    /// Permission bits, with set-id and sticky.
    pub mode: u16,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// Hard links, counted as POSIX does. 0 for a file that was unlinked while open.
    pub nlink: u32,
    /// For a directory, the one above it.
    pub parent: Ino,
    /// Last access, as last set. Reads do not change it.
    pub atime: Time,
    /// Last change of the contents.
    pub mtime: Time,
    /// Last change of the contents or the attributes.
    pub ctime: Time,
}

/// How much a file holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Size {
    /// Bytes; for a directory, entries.
    pub len: u64,
    /// Bytes of the main area that the data takes, or will once it is checkpointed.
    pub stored: u64,
}

/// The answer to `stat`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stat {
    /// The inode number.
    pub ino: Ino,
    /// Type, owner, mode and times.
    pub attrs: Attrs,
    /// Length and space taken.
    pub size: Size,
}

/// What a directory entry refers to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Target {
    /// The inode number.
    pub ino: Ino,
    /// That inode's type.
    pub kind: Kind,
}

/// An entry of a directory.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DirEntry {
    /// Any bytes but `/` and NUL.
    pub name: Vec<u8>,
    /// What it names.
    pub target: Target,
}

/// Changes to attributes. `None` leaves one as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SetAttrs {
    /// Permission bits.
    pub mode: Option<u16>,
    /// The owner.
    pub uid: Option<u32>,
    /// The group.
    pub gid: Option<u32>,
    /// The access time.
    pub atime: Option<Time>,
    /// The modification time.
    pub mtime: Option<Time>,
}

/// How to open a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Open {
    /// For reading.
    pub read: bool,
    /// For writing.
    pub write: bool,
    /// Create it if it is missing.
    pub create: bool,
    /// With `create`: fail if it exists.
    pub exclusive: bool,
    /// Empty it.
    pub truncate: bool,
    /// Fail unless it is a directory.
    pub directory: bool,
    /// Fail if it is a symbolic link.
    pub no_follow: bool,
    /// The permission bits of a new file, with the umask already applied.
    pub mode: u16,
}

/// Whether `name` can be the name of a directory entry.
pub fn is_valid_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..")
        && name.len() <= crate::MAX_NAME
        && !name.iter().any(|byte| matches!(byte, 0 | b'/'))
}
