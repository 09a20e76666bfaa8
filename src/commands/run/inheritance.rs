//! Hands a program exactly what this process was started with, and a few more variables.
//!
//! Before `main`, Rust's runtime ignores SIGPIPE and opens /dev/null over any closed standard
//! descriptor. So those are noted earlier still.
#![allow(unsafe_code)]

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::OnceLock;
use std::{env, io, mem, ptr};

struct Inheritance {
    sigpipe: libc::sighandler_t,
    closed: [bool; 3],
}

static INHERITANCE: OnceLock<Inheritance> = OnceLock::new();

extern "C" fn note() {
    // SAFETY: both calls only ask, and zeros are a valid action.
    INHERITANCE.get_or_init(|| unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(libc::SIGPIPE, ptr::null(), &mut action);
        let closed = [0, 1, 2].map(|fd| libc::fcntl(fd, libc::F_GETFD) < 0);
        Inheritance { sigpipe: action.sa_sigaction, closed }
    });
}

#[used]
#[unsafe(link_section = ".init_array")]
static NOTE: extern "C" fn() = note;

/// Whether the program will find descriptor 0, 1 or 2 closed.
pub fn lacks_standard_descriptor() -> bool {
    INHERITANCE.get().is_some_and(|inherited| inherited.closed.contains(&true))
}

/// Returns only if the program cannot be run.
pub fn exec(command: &[OsString], variables: Vec<(&str, OsString)>) -> io::Error {
    let threads = std::fs::read_dir("/proc/self/task").map_or(1, Iterator::count);
    assert_eq!(threads, 1, "the environment is changed only while there is no other thread");
    let restore = || {
        if let Some(Inheritance { sigpipe, closed }) = INHERITANCE.get() {
            // SAFETY: the action is to ignore or the default, and the flag matters only to exec.
            unsafe {
                libc::signal(libc::SIGPIPE, *sigpipe);
                for fd in (0..3).filter(|&fd| closed[fd as usize]) {
                    libc::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC);
                }
            }
        }
        Ok(())
    };
    // SAFETY: there is one thread, and no fork. `Command::env` would reorder the environment.
    unsafe {
        variables.into_iter().for_each(|(name, value)| env::set_var(name, value));
        Command::new(&command[0]).args(&command[1..]).pre_exec(restore).exec()
    }
}
