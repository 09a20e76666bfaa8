//! Calls that rely on the kernel's idea of a file's length, which any process may have outdated.

use std::ffi::c_void;

use libc::{c_int, c_uint, c_ulong, off_t};

use crate::session::Session;

pub fn with_fresh_lengths<T>(fds: &[c_int], next: impl FnOnce() -> T) -> T {
    if let Some(session) = Session::current() {
        for kernel_fd in fds.iter().filter_map(|&fd| session.mount().file(fd)) {
            kernel_fd.refresh();
        }
    }
    next()
}

pub fn mapping<T>(fd: c_int, flags: c_int, next: impl FnOnce() -> T) -> T {
    if let Some(session) = Session::current().filter(|_| flags & libc::MAP_ANONYMOUS == 0)
        && let Some(kernel_fd) = session.mount().file(fd)
    {
        session.descriptors().set_aside(fd);
        kernel_fd.announce_mapping();
        kernel_fd.refresh();
    }
    next()
}

pub fn around_ioctl<T>(fd: c_int, request: c_ulong, next: impl FnOnce() -> T) -> T {
    if request as u32 == libc::FIONREAD as u32 { with_fresh_lengths(&[fd], next) } else { next() }
}

interpose! {
    fn mmap | mmap64:
        (at: *mut c_void, len: usize, access: c_int, flags: c_int, fd: c_int, offset: off_t)
        -> *mut c_void = |next| mapping(fd, flags, next);
    fn sendfile | sendfile64: (to: c_int, from: c_int, offset: *mut off_t, len: usize) -> isize =
        |next| with_fresh_lengths(&[from, to], next);
    fn splice | copy_file_range:
        (from: c_int, at: *mut off_t, to: c_int, to_at: *mut off_t, len: usize, flags: c_uint)
        -> isize = |next| with_fresh_lengths(&[from, to], next);
    fn ioctl: (fd: c_int, request: c_ulong, argument: usize) -> c_int =
        |next| around_ioctl(fd, request, next);
}
