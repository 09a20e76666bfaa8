//! Calls that change who the process is, where it is, or what it may do.

use std::ffi::c_char;

use libc::{c_int, c_long, gid_t, pid_t, uid_t};

use crate::adopted::doubt_flags_and_limits;
use crate::process::Process;

/// A connection has the rights of whoever made it, which a process must not keep when it drops them.
pub fn becoming<T>(next: impl FnOnce() -> T) -> T {
    let Some(process) = Process::current() else { return next() };
    let _pass = process.gate.pass();
    process.paths.distrust_for_good();
    process.disconnect();
    next()
}

/// In another root or namespace the socket's path cannot be trusted, and users have other numbers.
pub fn moving<T>(next: impl FnOnce() -> T) -> T {
    let Some(process) = Process::current() else { return next() };
    let _pass = process.gate.pass();
    process.paths.distrust_for_good();
    process.disconnect_for_good();
    next()
}

/// A seccomp filter may end the process for a call that the program itself would never make.
pub fn confining<T>(next: impl FnOnce() -> T) -> T {
    moving(|| {
        if let Some(process) = Process::current().filter(|process| process.is_owner()) {
            process.retire();
        }
        next()
    })
}

pub fn configuring<T>(option: c_int, next: impl FnOnce() -> T) -> T {
    if option == libc::PR_SET_SECCOMP { confining(next) } else { next() }
}

pub fn limiting<T>(resource: c_int, next: impl FnOnce() -> T) -> T {
    let result = next();
    match (resource as _, Process::current()) {
        (libc::RLIMIT_FSIZE, _) => doubt_flags_and_limits(),
        (libc::RLIMIT_AS | libc::RLIMIT_DATA, Some(process)) => process.disconnect(),
        _ => {}
    }
    result
}

interpose! {
    fn setuid | seteuid | setfsuid: (user: uid_t) -> c_int = |next| becoming(next);
    fn setgid | setegid | setfsgid: (group: gid_t) -> c_int = |next| becoming(next);
    fn setreuid | setregid: (real: u32, effective: u32) -> c_int = |next| becoming(next);
    fn setresuid | setresgid: (real: u32, effective: u32, saved: u32) -> c_int =
        |next| becoming(next);
    fn setgroups: (count: usize, groups: *const gid_t) -> c_int = |next| becoming(next);
    fn capset: (header: usize, sets: usize) -> c_int = |next| becoming(next);
    fn initgroups: (user: *const c_char, group: gid_t) -> c_int = |next| {
        // It looks the user up, which takes too long to hold a pass for.
        let result = next();
        becoming(|| result)
    };

    fn chroot: (path: *const c_char) -> c_int = |next| moving(next);
    fn pivot_root: (new: *const c_char, old: *const c_char) -> c_int = |next| moving(next);
    fn unshare: (flags: c_int) -> c_int = |next| moving(next);
    fn setns: (fd: c_int, kind: c_int) -> c_int = |next| moving(next);
    fn prctl: (option: c_int, a: usize, b: usize, c: usize, d: usize) -> c_int =
        |next| configuring(option, next);

    fn setrlimit | setrlimit64: (resource: c_int, limit: usize) -> c_int =
        |next| limiting(resource, next);
    fn prlimit | prlimit64: (pid: pid_t, resource: c_int, new: usize, old: usize) -> c_int =
        |next| if new == 0 { next() } else { limiting(resource, next) };
    fn ulimit: (command: c_int, limit: c_long) -> c_long =
        |next| limiting(libc::RLIMIT_FSIZE as c_int, next);
}
