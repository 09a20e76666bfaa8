//! Results as C gets them.

use std::cell::RefCell;
use std::ffi::{CString, c_char, c_int};
use std::io::{self, ErrorKind};

thread_local! {
    static LAST: RefCell<CString> = RefCell::default();
}

pub fn errno(number: c_int) -> io::Error {
    io::Error::from_raw_os_error(number)
}

#[cold]
fn failed(error: &io::Error) -> c_int {
    let text = CString::new(error.to_string().replace('\0', "")).unwrap_or_default();
    // A thread that is exiting has nowhere to keep it.
    let _ = LAST.try_with(|last| last.replace(text));
    -error.raw_os_error().unwrap_or(match error.kind() {
        ErrorKind::NotConnected => libc::ENOTCONN,
        ErrorKind::NotFound => libc::ENOENT,
        ErrorKind::ConnectionRefused => libc::ECONNREFUSED,
        ErrorKind::PermissionDenied => libc::EACCES,
        ErrorKind::InvalidInput => libc::EINVAL,
        ErrorKind::InvalidData => libc::EBADMSG,
        ErrorKind::QuotaExceeded => libc::EDQUOT,
        ErrorKind::TimedOut => libc::ETIMEDOUT,
        ErrorKind::WouldBlock => libc::EAGAIN,
        ErrorKind::OutOfMemory => libc::ENOMEM,
        _ => libc::EIO,
    })
}

pub fn status(work: impl FnOnce() -> io::Result<()>) -> c_int {
    work().map_or_else(|error| failed(&error), |()| 0)
}

pub fn count(work: impl FnOnce() -> io::Result<usize>) -> isize {
    work().map_or_else(|error| failed(&error) as isize, usize::cast_signed)
}

/// Describes this thread's last failure, with its remedy if there is one. The text lasts until the
/// thread's next failure.
#[unsafe(no_mangle)]
extern "C" fn csdfs_last_error() -> *const c_char {
    LAST.try_with(|last| last.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}
