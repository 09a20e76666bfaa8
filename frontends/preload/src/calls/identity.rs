//! Calls that change who the process is, where it is, or what it may do.

use std::ffi::c_char;

use libc::{c_int, c_long, gid_t, pid_t, uid_t};

use crate::adopted::invalidate_flags_and_limits;
use crate::paths;
use crate::session::Session;

/// A connection has the rights of whoever made it, which a process must not keep when it drops them.
pub fn changing_credentials<T>(next: impl FnOnce() -> T) -> T {
    let Some(session) = Session::current() else { return next() };
    let _no_handshake = session.hold_off_handshake();
    paths::distrust_for_good();
    session.disconnect();
    next()
}

/// In another root or namespace the socket's path cannot be trusted, and users have other numbers.
pub fn changing_namespace<T>(next: impl FnOnce() -> T) -> T {
    let Some(session) = Session::current() else { return next() };
    let _no_handshake = session.hold_off_handshake();
    paths::distrust_for_good();
    session.disconnect_for_good();
    next()
}

/// A seccomp filter may end the process for a call that the program itself would never make.
pub fn installing_filter<T>(next: impl FnOnce() -> T) -> T {
    changing_namespace(|| {
        if let Some(session) = Session::current() {
            session.disable();
        }
        next()
    })
}

pub fn around_prctl<T>(option: c_int, next: impl FnOnce() -> T) -> T {
    if option == libc::PR_SET_SECCOMP { installing_filter(next) } else { next() }
}

pub fn changing_limit<T>(resource: c_int, next: impl FnOnce() -> T) -> T {
    let result = next();
    match (resource as _, Session::current()) {
        (libc::RLIMIT_FSIZE, _) => invalidate_flags_and_limits(),
        (libc::RLIMIT_AS | libc::RLIMIT_DATA, Some(session)) => session.disconnect(),
        _ => {}
    }
    result
}

interpose! {
    fn setuid | seteuid | setfsuid: (user: uid_t) -> c_int = |next| changing_credentials(next);
    fn setgid | setegid | setfsgid: (group: gid_t) -> c_int = |next| changing_credentials(next);
    fn setreuid | setregid: (real: u32, effective: u32) -> c_int =
        |next| changing_credentials(next);
    fn setresuid | setresgid: (real: u32, effective: u32, saved: u32) -> c_int =
        |next| changing_credentials(next);
    fn setgroups: (count: usize, groups: *const gid_t) -> c_int = |next| changing_credentials(next);
    fn capset: (header: usize, sets: usize) -> c_int = |next| changing_credentials(next);
    fn initgroups: (user: *const c_char, group: gid_t) -> c_int = |next| {
        // It looks the user up, which takes too long to hold off a handshake for.
        let result = next();
        changing_credentials(|| result)
    };

    fn chroot: (path: *const c_char) -> c_int = |next| changing_namespace(next);
    fn pivot_root: (new: *const c_char, old: *const c_char) -> c_int =
        |next| changing_namespace(next);
    fn unshare: (flags: c_int) -> c_int = |next| changing_namespace(next);
    fn setns: (fd: c_int, kind: c_int) -> c_int = |next| changing_namespace(next);
    fn prctl: (option: c_int, a: usize, b: usize, c: usize, d: usize) -> c_int =
        |next| around_prctl(option, next);

    fn setrlimit | setrlimit64: (resource: c_int, limit: usize) -> c_int =
        |next| changing_limit(resource, next);
    fn prlimit | prlimit64: (pid: pid_t, resource: c_int, new: usize, old: usize) -> c_int =
        |next| if new == 0 { next() } else { changing_limit(resource, next) };
    fn ulimit: (command: c_int, limit: c_long) -> c_long =
        |next| changing_limit(libc::RLIMIT_FSIZE as c_int, next);
}
