//! Open files.

use std::ffi::c_int;
use std::fs::TryLockError;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::mem::MaybeUninit;
use std::os::unix::fs::FileExt;

use libc::ssize_t;
use libfs::{File, OpenOptions};

use crate::arguments::{Bytes, ClientPtr, FilePtr, Sink, Text, needed};
use crate::outcome::{count, errno, status};

fn options(flags: c_int) -> io::Result<OpenOptions> {
    use libc::*;
    let known = O_ACCMODE | O_CREAT | O_EXCL | O_TRUNC | O_APPEND | O_SYNC | O_CLOEXEC;
    let (has, access) = (|flag| flags & flag != 0, flags & O_ACCMODE);
    if has(!known) || access == O_ACCMODE || access == O_RDONLY && has(O_APPEND) {
        return Err(errno(EINVAL));
    }
    let mut options = OpenOptions::new();
    options.read(access != O_WRONLY).write(access != O_RDONLY);
    options.create(has(O_CREAT)).create_new(has(O_CREAT) && has(O_EXCL));
    options.append(has(O_APPEND)).truncate(has(O_TRUNC) && !has(O_APPEND)).sync(has(O_SYNC));
    Ok(options)
}

/// Opens a file. `flags` is O_RDONLY, O_WRONLY or O_RDWR, with any of O_CREAT, O_EXCL, O_TRUNC,
/// O_APPEND, O_SYNC, O_DSYNC and O_CLOEXEC. O_CREAT, O_TRUNC and O_APPEND need write access.
#[unsafe(no_mangle)]
extern "C" fn csdfs_open(
    client: ClientPtr,
    path: Text,
    flags: c_int,
    mode: u32,
    file: Option<&mut MaybeUninit<Box<File>>>,
) -> c_int {
    status(|| {
        let file = needed(file)?;
        let opened = options(flags)?.mode(mode).open(needed(client)?, path.get()?)?;
        // As in `std`, the options refuse this pair.
        if flags & libc::O_TRUNC != 0 && flags & libc::O_APPEND != 0 {
            opened.set_len(0)?;
        }
        file.write(opened.into());
        Ok(())
    })
}

/// Closes and frees a file, or does nothing with NULL. Only csdfs_fsync reports a lost write.
#[unsafe(no_mangle)]
extern "C" fn csdfs_close(file: Option<Box<File>>) {
    drop(file);
}

/// Reads at the file's position. The count is short only at the end of the file.
#[unsafe(no_mangle)]
extern "C" fn csdfs_read(file: FilePtr, mut buffer: Sink, len: usize) -> ssize_t {
    count(|| needed(file)?.read(buffer.get(len)?))
}

/// Writes at the file's position, or at its end with O_APPEND. Up to 256 KiB are atomic.
#[unsafe(no_mangle)]
extern "C" fn csdfs_write(file: FilePtr, data: Bytes, len: usize) -> ssize_t {
    count(|| needed(file)?.write(data.get(len)?))
}

/// As pread(2).
#[unsafe(no_mangle)]
extern "C" fn csdfs_pread(file: FilePtr, mut buffer: Sink, len: usize, offset: u64) -> ssize_t {
    count(|| needed(file)?.read_at(buffer.get(len)?, offset))
}

/// As pwrite(2).
#[unsafe(no_mangle)]
extern "C" fn csdfs_pwrite(file: FilePtr, data: Bytes, len: usize, offset: u64) -> ssize_t {
    count(|| needed(file)?.write_at(data.get(len)?, offset))
}

/// As lseek(2), with SEEK_DATA and SEEK_HOLE. Stores the new position unless `position` is NULL.
#[unsafe(no_mangle)]
extern "C" fn csdfs_seek(
    file: FilePtr,
    offset: i64,
    whence: c_int,
    position: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    status(|| {
        let (mut file, start) = (needed(file)?, offset.cast_unsigned());
        let reached = match whence {
            libc::SEEK_SET => file.seek(SeekFrom::Start(start)),
            libc::SEEK_CUR => file.seek(SeekFrom::Current(offset)),
            libc::SEEK_END => file.seek(SeekFrom::End(offset)),
            libc::SEEK_DATA => file.seek_data(start),
            libc::SEEK_HOLE => file.seek_hole(start),
            _ => Err(errno(libc::EINVAL)),
        }?;
        position.map(|position| position.write(reached));
        Ok(())
    })
}

/// Makes the file's contents, attributes and name durable.
#[unsafe(no_mangle)]
extern "C" fn csdfs_fsync(file: FilePtr) -> c_int {
    status(|| needed(file)?.sync_all())
}

/// As ftruncate(2).
#[unsafe(no_mangle)]
extern "C" fn csdfs_ftruncate(file: FilePtr, len: u64) -> c_int {
    status(|| needed(file)?.set_len(len))
}

/// As posix_fallocate(3).
#[unsafe(no_mangle)]
extern "C" fn csdfs_allocate(file: FilePtr, offset: u64, len: u64) -> c_int {
    status(|| needed(file)?.allocate(offset, len))
}

/// Turns a range into a hole, and leaves the file's length as it is.
#[unsafe(no_mangle)]
extern "C" fn csdfs_punch_hole(file: FilePtr, offset: u64, len: u64) -> c_int {
    status(|| needed(file)?.punch_hole(offset, len))
}

/// As flock(2).
#[unsafe(no_mangle)]
extern "C" fn csdfs_flock(file: FilePtr, operation: c_int) -> c_int {
    let at_once = |tried: Result<(), TryLockError>| tried.map_err(io::Error::from);
    status(|| {
        let file = needed(file)?;
        match (operation & !libc::LOCK_NB, operation & libc::LOCK_NB == 0) {
            (libc::LOCK_SH, true) => file.lock_shared(),
            (libc::LOCK_SH, false) => at_once(file.try_lock_shared()),
            (libc::LOCK_EX, true) => file.lock(),
            (libc::LOCK_EX, false) => at_once(file.try_lock()),
            (libc::LOCK_UN, _) => file.unlock(),
            _ => Err(errno(libc::EINVAL)),
        }
    })
}
