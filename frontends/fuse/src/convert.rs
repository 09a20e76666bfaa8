//! Attributes and errors, in FUSE's types.

use std::io;
use std::time::{SystemTime, UNIX_EPOCH};

use format::{BLOCK, Kind, Stat, Time};
use fuser::{Errno, FileAttr, FileType, INodeNo, TimeOrNow};

/// An error without an errno means that the runtime is gone.
pub fn errno(error: io::Error) -> Errno {
    error.raw_os_error().map_or(Errno::ENOTCONN, Errno::from_i32)
}

pub fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Dir => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

pub fn file_attr(Stat { ino, attrs, size }: Stat) -> FileAttr {
    let time = |time: Time| time.to_system().unwrap_or(UNIX_EPOCH);
    FileAttr {
        ino: INodeNo(ino.0),
        size: size.len,
        blocks: size.stored.div_ceil(512),
        atime: time(attrs.atime),
        mtime: time(attrs.mtime),
        ctime: time(attrs.ctime),
        crtime: UNIX_EPOCH,
        kind: file_type(attrs.kind),
        perm: attrs.mode,
        nlink: attrs.nlink,
        uid: attrs.uid,
        gid: attrs.gid,
        rdev: attrs.device,
        blksize: BLOCK as u32,
        flags: 0,
    }
}

pub fn times(asked: [Option<TimeOrNow>; 2]) -> [Option<Time>; 2] {
    let now = SystemTime::now();
    asked.map(|time| match time? {
        TimeOrNow::SpecificTime(time) => Some(time.into()),
        TimeOrNow::Now => Some(now.into()),
    })
}
