//! The calling thread's `errno`, which a call that succeeds must leave alone.
#![allow(unsafe_code)]

use rustix::io::Errno;

fn replace(value: i32) -> i32 {
    // SAFETY: the location is this thread's own.
    unsafe { libc::__errno_location().replace(value) }
}

pub fn preserved<T>(work: impl FnOnce() -> T) -> T {
    let saved = replace(0);
    let result = work();
    replace(saved);
    result
}

/// A result in the form that libc gives it.
pub fn returned(result: Result<usize, Errno>) -> isize {
    result.map(usize::cast_signed).unwrap_or_else(|errno| {
        replace(errno.raw_os_error());
        -1
    })
}
