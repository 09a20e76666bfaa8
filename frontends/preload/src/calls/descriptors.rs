//! Calls that close, duplicate or change descriptors. The kernel makes them all.

use std::ffi::c_char;
use std::ops::RangeInclusive;

use libc::{FILE, c_int, c_uint};

use crate::adopted::invalidate_flags_and_limits;
use crate::errno;
use crate::session::Session;

/// An adoption ends first, so that no other thread finds it under a number that it has just opened.
pub fn closing<T>(range: RangeInclusive<c_int>, next: impl FnOnce() -> T) -> T {
    let Some(session) = Session::current() else { return next() };
    let _no_handshake = session.hold_off_handshake();
    session.forget(range);
    next()
}

pub fn using<T>(fd: c_int, next: impl FnOnce() -> T) -> T {
    if let Some(session) = Session::current() {
        session.vacate(fd..=fd);
    }
    next()
}

/// Other threads may go on using `new`, and must not have it adopted again just as it changes.
pub fn duplicating<T>(old: c_int, new: c_int, next: impl FnOnce() -> T) -> T {
    let Some(session) = Session::current() else { return next() };
    closing(new..=new, || {
        session.descriptors().set_aside(new);
        let result = using(old, next);
        session.forget(new..=new);
        result
    })
}

pub fn closing_range<T>(first: c_uint, last: c_uint, flags: c_uint, next: impl FnOnce() -> T) -> T {
    let [first, last] = [first, last].map(|fd| fd.try_into().unwrap_or(c_int::MAX));
    match flags {
        0 => closing(first..=last, next),
        libc::CLOSE_RANGE_CLOEXEC => next(),
        // The thread gets a table of its own, so a number no longer has one meaning.
        _ => super::identity::changing_namespace(next),
    }
}

pub fn around_fcntl<T>(fd: c_int, command: c_int, next: impl FnOnce() -> T) -> T {
    let result = using(fd, next);
    if command == libc::F_SETFL {
        changed_flags(fd);
    }
    result
}

/// Servers set flags on sockets all the time, which must not cost their files anything.
fn changed_flags(fd: c_int) {
    let session = Session::current().filter(|session| session.descriptors().has_adopted());
    if session.is_some_and(|session| session.mount().file(fd).is_some()) {
        invalidate_flags_and_limits();
    }
}

/// libc closes a stream's descriptor without calling `close`. Flushing may block for any length of
/// time, so a handshake is not held off.
fn closing_stream<T>(stream: *mut FILE, next: impl FnOnce() -> T) -> T {
    if let Some(session) = Session::current().filter(|_| !stream.is_null()) {
        // SAFETY: the program vouches for the stream.
        let fd = errno::preserved(|| unsafe { libc::fileno(stream) });
        session.forget(fd..=fd);
    }
    next()
}

interpose! {
    fn close | __close: (fd: c_int) -> c_int = |next| closing(fd..=fd, next);
    fn closefrom: (first: c_int) -> c_int = |next| closing(first..=c_int::MAX, next);
    fn close_range: (first: c_uint, last: c_uint, flags: c_uint) -> c_int =
        |next| closing_range(first, last, flags, next);
    fn dup: (fd: c_int) -> c_int = |next| using(fd, next);
    fn dup2 | __dup2: (old: c_int, new: c_int) -> c_int = |next| duplicating(old, new, next);
    fn dup3: (old: c_int, new: c_int, flags: c_int) -> c_int = |next| duplicating(old, new, next);
    fn fcntl | fcntl64 | __fcntl: (fd: c_int, command: c_int, argument: usize) -> c_int =
        |next| around_fcntl(fd, command, next);

    fn fclose: (stream: *mut FILE) -> c_int = |next| closing_stream(stream, next);
    fn freopen | freopen64:
        (path: *const c_char, mode: *const c_char, stream: *mut FILE) -> *mut FILE =
        |next| closing_stream(stream, next);
    // Mode "a" sets O_APPEND.
    fn fdopen: (fd: c_int, mode: *const c_char) -> *mut FILE =
        |next| around_fcntl(fd, libc::F_SETFL, next);
}
