//! Telling the user, once, why a process that uses the mount stays off the fast path.
//!
//! The program may have put a file of its own on descriptor 2, so the line is written only while that
//! is the very standard error that `csdfs run` had.

use std::fmt::Display;
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Resource, getpid, getrlimit};
use rustix::stdio::stderr;

use crate::mount::Setting;

/// The device and the inode number of the standard error of `csdfs run`.
static STDERR: OnceLock<Setting> = OnceLock::new();
/// A child of `fork` inherits this, so a server does not repeat itself for each worker.
static TOLD: AtomicBool = AtomicBool::new(false);

/// Allows the warning on the standard error that `stderr` describes.
pub fn enable(stderr: Setting) {
    STDERR.get_or_init(|| stderr);
}

/// Only in a critical section.
pub fn tell(obstacle: impl Display) {
    if !TOLD.swap(true, Relaxed) && is_safe_to_write() == Some(true) {
        let pid = getpid().as_raw_pid();
        let line = format!("csdfs: process {pid} runs without the fast path: {obstacle}\n");
        let _ = rustix::io::write(stderr(), line.as_bytes());
    }
}

/// The write must not wait, and must raise neither SIGPIPE nor SIGXFSZ.
fn is_safe_to_write() -> Option<bool> {
    let known = STDERR.get()?;
    let file = rustix::fs::fstat(stderr()).ok()?;
    let is_same = known.number == file.st_dev && known.path() == file.st_ino.to_string().as_bytes();
    let mut polled = [PollFd::from_borrowed_fd(stderr(), PollFlags::OUT)];
    poll(&mut polled, Some(&Timespec::default())).ok()?;
    let is_limited = getrlimit(Resource::Fsize).current.is_some()
        && rustix::fs::FileType::from_raw_mode(file.st_mode).is_file();
    Some(is_same && polled[0].revents() == PollFlags::OUT && !is_limited)
}
