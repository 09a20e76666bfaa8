//! What is known of a file, in the terms that clients, the runtime and the drive share.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::{Ino, narrow};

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
    /// A named pipe.
    Fifo = 4,
    /// The name of a Unix socket.
    Socket = 5,
    /// A character device.
    CharDevice = 6,
    /// A block device.
    BlockDevice = 7,
}

impl Kind {
    /// Every kind, in the order of their bytes.
    pub const ALL: [Kind; 7] = {
        use Kind::*;
        [File, Dir, Symlink, Fifo, Socket, CharDevice, BlockDevice]
    };

    /// The kind that `byte` stands for.
    pub(crate) fn from_byte(byte: u8) -> Option<Kind> {
        Kind::ALL.into_iter().find(|&kind| kind as u8 == byte)
    }

    /// The type bits of `st_mode`.
    pub fn mode_bits(self) -> u32 {
        [0o10, 0o04, 0o12, 0o01, 0o14, 0o02, 0o06][self as usize - 1] << 12
    }

    /// The kind that the type bits of `mode` stand for.
    pub fn from_mode(mode: u32) -> Option<Kind> {
        Kind::ALL.into_iter().find(|kind| kind.mode_bits() == mode & 0o170_000)
    }

    /// Whether it has a device number.
    pub fn is_device(self) -> bool {
        matches!(self, Kind::CharDevice | Kind::BlockDevice)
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

    /// The same time, if the system can express it.
    pub fn to_system(self) -> Option<SystemTime> {
        let secs = Duration::from_secs(self.secs.unsigned_abs());
        let whole =
            if self.secs < 0 { UNIX_EPOCH.checked_sub(secs) } else { UNIX_EPOCH.checked_add(secs) };
        whole?.checked_add(Duration::from_nanos(self.nanos.into()))
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Time {
        const SECOND: i128 = 1_000_000_000;
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos().cast_signed(),
            Err(before) => -before.duration().as_nanos().cast_signed(),
        };
        let secs = nanos.div_euclid(SECOND).clamp(i64::MIN.into(), i64::MAX.into());
        Time { secs: narrow(secs), nanos: narrow(nanos.rem_euclid(SECOND)) }
    }
}

impl From<Duration> for Time {
    /// The time so long after the Unix epoch.
    fn from(since_epoch: Duration) -> Time {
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
    /// For a device, its number: 12 bits of major between the low 8 and the high 12 of the minor.
    pub device: u32,
    /// Last access, as last set. Reads do not change it.
    pub atime: Time,
    /// Last change of the contents.
    pub mtime: Time,
    /// Last change of the contents or the attributes.
    pub ctime: Time,
    /// In a cluster, names this version of the whole inode: copies with one stamp are the same.
    pub stamp: u64,
}

impl Attrs {
    /// Whether every field is in range.
    pub fn is_valid(&self) -> bool {
        self.mode <= 0o7777 && [self.atime, self.mtime, self.ctime].into_iter().all(Time::is_valid)
    }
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

/// A file to be made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Node<'a> {
    /// Its type.
    pub kind: Kind,
    /// Its permission bits, with the umask already applied.
    pub mode: u16,
    /// Its number, if it is a device.
    pub device: u32,
    /// Its target, if it is a symbolic link.
    pub text: &'a [u8],
}

impl Node<'_> {
    /// One with no number and no target.
    pub fn new(kind: Kind, mode: u16) -> Self {
        Node { kind, mode, device: 0, text: b"" }
    }
}

/// What a rename does about the two names: the flags of `renameat2`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rename {
    /// Fail if the new name is taken.
    pub no_replace: bool,
    /// Swap the two files. It excludes the others.
    pub exchange: bool,
    /// Leave a character device 0:0 at the old name.
    pub whiteout: bool,
}

/// The answer to `statfs`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Capacity {
    /// The bytes that files may fill.
    pub total_bytes: u64,
    /// Those that they do not.
    pub free_bytes: u64,
    /// About how many small files the metadata region holds.
    pub total_files: u64,
    /// About how many more it has room for.
    pub free_files: u64,
}

/// Whether `name` can be the name of a directory entry.
pub fn is_valid_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..")
        && name.len() <= crate::MAX_NAME
        && !name.iter().any(|byte| matches!(byte, 0 | b'/'))
}
