//! `stat` and its kin. `statx` tells things that only the kernel knows, and is always left to it.

use std::ffi::{CStr, c_char};

use libc::{AT_EMPTY_PATH, AT_NO_AUTOMOUNT, AT_SYMLINK_NOFOLLOW, c_int};
use libfs::Metadata;

use crate::hints::Hint;
use crate::session::Session;
use crate::{buffers, paths};

type Stat = libc::stat;

/// The values of `_STAT_VER` that mean the kernel's own `struct stat`.
const VERSIONS: &[c_int] = if cfg!(target_arch = "x86_64") { &[0, 1] } else { &[0] };

fn deliver(session: &Session, found: &Metadata, to: *mut Stat) -> Option<()> {
    // SAFETY: zeros are valid for every field.
    let mut stat: Stat = unsafe { std::mem::zeroed() };
    stat.st_dev = session.mount().device();
    stat.st_ino = found.ino();
    stat.st_rdev = found.rdev();
    stat.st_mode = found.mode();
    stat.st_nlink = found.nlink() as _;
    stat.st_uid = found.uid();
    stat.st_gid = found.gid();
    stat.st_size = found.len() as _;
    stat.st_blocks = found.blocks() as _;
    stat.st_blksize = 4096;
    stat.st_atime = found.atime();
    stat.st_atime_nsec = found.atime_nsec();
    stat.st_mtime = found.mtime();
    stat.st_mtime_nsec = found.mtime_nsec();
    stat.st_ctime = found.ctime();
    stat.st_ctime_nsec = found.ctime_nsec();
    // SAFETY: the program has handed the memory over.
    unsafe { buffers::deliver(to, stat) }
}

/// `path` has to be empty, if there is one.
fn of_descriptor(fd: c_int, path: Option<*const c_char>, to: *mut Stat) -> Option<c_int> {
    let session = Session::current()?;
    session.vacate(fd..=fd);
    (session.descriptors().hint(fd) == Hint::Adopted).then_some(())?;
    session.serve(fd, |file| {
        // SAFETY: the program has handed the string over.
        path.is_none_or(|path| unsafe { buffers::path(path) } == Some(b"")).then_some(())?;
        deliver(session, &file.metadata()?, to).map(|()| 0)
    })
}

fn of_path(
    path: *const c_char,
    follow: bool,
    to: *mut Stat,
    next: impl FnOnce() -> c_int,
) -> c_int {
    let Some(session) = paths::is_enabled().then(Session::current).flatten() else { return next() };
    // SAFETY: the program has handed the string over.
    let probed = || unsafe { buffers::path(path) };
    if paths::look_up(session, probed, follow, |found| deliver(session, found, to)).is_some() {
        return 0;
    }
    let result = next();
    if result == 0 {
        // SAFETY: the kernel has just read it as a string.
        paths::note_lookup(session, unsafe { CStr::from_ptr(path) }.to_bytes());
    }
    result
}

fn at(
    fd: c_int,
    path: *const c_char,
    to: *mut Stat,
    flags: c_int,
    next: impl FnOnce() -> c_int,
) -> c_int {
    match flags & !AT_NO_AUTOMOUNT {
        AT_EMPTY_PATH => of_descriptor(fd, Some(path), to).unwrap_or_else(next),
        0 => of_path(path, true, to, next),
        AT_SYMLINK_NOFOLLOW => of_path(path, false, to, next),
        _ => next(),
    }
}

fn knows(version: c_int) -> bool {
    VERSIONS.contains(&version)
}

interpose! {
    fn fstat | fstat64: (fd: c_int, to: *mut Stat) -> c_int =
        |next| of_descriptor(fd, None, to).unwrap_or_else(next);
    fn stat | stat64: (path: *const c_char, to: *mut Stat) -> c_int =
        |next| of_path(path, true, to, next);
    fn lstat | lstat64: (path: *const c_char, to: *mut Stat) -> c_int =
        |next| of_path(path, false, to, next);
    fn fstatat | fstatat64: (fd: c_int, path: *const c_char, to: *mut Stat, flags: c_int) -> c_int =
        |next| at(fd, path, to, flags, next);

    fn __fxstat | __fxstat64: (version: c_int, fd: c_int, to: *mut Stat) -> c_int =
        |next| knows(version).then(|| of_descriptor(fd, None, to)).flatten().unwrap_or_else(next);
    fn __xstat | __xstat64: (version: c_int, path: *const c_char, to: *mut Stat) -> c_int =
        |next| if knows(version) { of_path(path, true, to, next) } else { next() };
    fn __lxstat | __lxstat64: (version: c_int, path: *const c_char, to: *mut Stat) -> c_int =
        |next| if knows(version) { of_path(path, false, to, next) } else { next() };
    fn __fxstatat | __fxstatat64:
        (version: c_int, fd: c_int, path: *const c_char, to: *mut Stat, flags: c_int) -> c_int =
        |next| if knows(version) { at(fd, path, to, flags, next) } else { next() };
}
