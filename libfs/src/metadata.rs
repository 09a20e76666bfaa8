//! The attributes of a file, to and from the types of `std`.

use std::fs::Permissions;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::time::SystemTime;

use format::{Kind, SetAttrs, Stat, Time};
use rustix::io::Errno;

/// The type of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileType(Kind);

impl FileType {
    pub(crate) fn new(kind: Kind) -> FileType {
        FileType(kind)
    }

    /// Whether it is a regular file.
    pub fn is_file(&self) -> bool {
        self.0 == Kind::File
    }

    /// Whether it is a directory.
    pub fn is_dir(&self) -> bool {
        self.0 == Kind::Dir
    }

    /// Whether it is a symbolic link.
    pub fn is_symlink(&self) -> bool {
        self.0 == Kind::Symlink
    }

    /// Whether it is a named pipe.
    pub fn is_fifo(&self) -> bool {
        self.0 == Kind::Fifo
    }

    /// Whether it is the name of a socket.
    pub fn is_socket(&self) -> bool {
        self.0 == Kind::Socket
    }

    /// Whether it is a character device.
    pub fn is_char_device(&self) -> bool {
        self.0 == Kind::CharDevice
    }

    /// Whether it is a block device.
    pub fn is_block_device(&self) -> bool {
        self.0 == Kind::BlockDevice
    }
}

/// As [`std::fs::Metadata`], with the methods of its Unix extension.
#[derive(Clone, Debug)]
pub struct Metadata(Stat);

#[expect(clippy::len_without_is_empty, reason = "as in std")]
impl Metadata {
    pub(crate) fn new(stat: Stat) -> Metadata {
        Metadata(stat)
    }

    /// The type.
    pub fn file_type(&self) -> FileType {
        FileType(self.0.attrs.kind)
    }

    /// Whether it is a regular file.
    pub fn is_file(&self) -> bool {
        self.file_type().is_file()
    }

    /// Whether it is a directory.
    pub fn is_dir(&self) -> bool {
        self.file_type().is_dir()
    }

    /// Whether it is a symbolic link.
    pub fn is_symlink(&self) -> bool {
        self.file_type().is_symlink()
    }

    /// The length in bytes; for a directory, the number of entries.
    pub fn len(&self) -> u64 {
        self.0.size.len
    }

    /// The data that is not holes, in units of 512 bytes.
    pub fn blocks(&self) -> u64 {
        self.0.size.stored.div_ceil(512)
    }

    /// `st_mode`: the type and the permission bits.
    pub fn mode(&self) -> u32 {
        self.0.attrs.kind.mode_bits() | u32::from(self.0.attrs.mode)
    }

    /// The mode, in the form that `set_permissions` takes here and in `std`.
    pub fn permissions(&self) -> Permissions {
        Permissions::from_mode(self.mode())
    }

    /// The inode number.
    pub fn ino(&self) -> u64 {
        self.0.ino.0
    }

    /// The number of a device, as `makedev` gives it.
    pub fn rdev(&self) -> u64 {
        self.0.attrs.device.into()
    }

    /// The number of hard links.
    pub fn nlink(&self) -> u64 {
        self.0.attrs.nlink.into()
    }

    /// The owner.
    pub fn uid(&self) -> u32 {
        self.0.attrs.uid
    }

    /// The group.
    pub fn gid(&self) -> u32 {
        self.0.attrs.gid
    }

    /// The last change of the contents.
    pub fn modified(&self) -> io::Result<SystemTime> {
        system_time(self.0.attrs.mtime)
    }

    /// The access time as it was last set. Reading does not change it.
    pub fn accessed(&self) -> io::Result<SystemTime> {
        system_time(self.0.attrs.atime)
    }

    /// [`accessed`](Self::accessed), in seconds since 1970.
    pub fn atime(&self) -> i64 {
        self.0.attrs.atime.secs
    }

    /// The nanoseconds past [`atime`](Self::atime).
    pub fn atime_nsec(&self) -> i64 {
        self.0.attrs.atime.nanos.into()
    }

    /// [`modified`](Self::modified), in seconds since 1970.
    pub fn mtime(&self) -> i64 {
        self.0.attrs.mtime.secs
    }

    /// The nanoseconds past [`mtime`](Self::mtime).
    pub fn mtime_nsec(&self) -> i64 {
        self.0.attrs.mtime.nanos.into()
    }

    /// The last change of the contents or the attributes, in seconds since 1970.
    pub fn ctime(&self) -> i64 {
        self.0.attrs.ctime.secs
    }

    /// The nanoseconds past [`ctime`](Self::ctime).
    pub fn ctime_nsec(&self) -> i64 {
        self.0.attrs.ctime.nanos.into()
    }
}

pub(crate) fn new_mode(permissions: &Permissions) -> SetAttrs {
    SetAttrs { mode: Some((permissions.mode() & 0o7777) as u16), ..SetAttrs::default() }
}

/// Every number that Linux has is the low half of what `makedev` gives.
pub(crate) fn new_device(rdev: u64) -> io::Result<u32> {
    Ok(rdev.try_into().map_err(|_| Errno::INVAL)?)
}

/// As in `chown(2)`, an id of -1 changes nothing.
pub(crate) fn new_owner(uid: Option<u32>, gid: Option<u32>) -> SetAttrs {
    let [uid, gid] = [uid, gid].map(|id| id.filter(|&id| id != u32::MAX));
    SetAttrs { uid, gid, ..SetAttrs::default() }
}

pub(crate) fn new_times(accessed: Option<SystemTime>, modified: Option<SystemTime>) -> SetAttrs {
    SetAttrs {
        atime: accessed.map(Time::from),
        mtime: modified.map(Time::from),
        ..Default::default()
    }
}

fn system_time(time: Time) -> io::Result<SystemTime> {
    Ok(time.to_system().ok_or(Errno::OVERFLOW)?)
}
