//! The connection's own two descriptors, in a table that belongs to the program.
//!
//! They lie at high numbers. A call of the program that names one has the connection closed first,
//! and so finds the number free. A raw system call can still close one unseen, so each is checked
//! before every use.
#![allow(unsafe_code)]

use std::io;
use std::ops::RangeInclusive;
use std::os::fd::{BorrowedFd, IntoRawFd, RawFd};
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;

use libfs::frontend::GuardedFd;
use rustix::io::{Errno, fcntl_dupfd_cloexec};
use rustix::process::{Resource, getrlimit};

use crate::raw::raw_syscall;

/// Any higher, and the kernel's table would be noticeably slower to copy at each `fork`.
const CEILING: u64 = 4096;
/// With a lower limit the program needs every descriptor itself.
const FLOOR: u64 = 128;
const NONE: RawFd = -1;

/// A description's signal for `O_ASYNC` serves as a tag. An eventfd has no inode of its own to
/// know it by, and no program asks for this signal.
const TAG: usize = libc::SIGKILL as usize;
const F_SETSIG: usize = 10;
const F_GETSIG: usize = 11;

static NUMBERS: [AtomicI32; 2] = [const { AtomicI32::new(NONE) }; 2];

fn fcntl(fd: RawFd, command: usize, value: usize) -> usize {
    // SAFETY: neither of the two commands takes a pointer.
    unsafe { raw_syscall(libc::SYS_fcntl, [fd as usize, command, value, 0, 0, 0]) as usize }
}

fn is_tagged(fd: RawFd) -> bool {
    fcntl(fd, F_GETSIG, 0) == TAG
}

fn close(number: &AtomicI32) {
    let fd = number.load(Relaxed);
    if fd != NONE && is_tagged(fd) {
        // SAFETY: the descriptor is ours, and its number is forgotten.
        unsafe { rustix::io::close(fd) };
    }
    number.store(NONE, Relaxed);
}

struct PrivateFd(&'static AtomicI32);

impl GuardedFd for PrivateFd {
    fn get(&self) -> Option<BorrowedFd<'_>> {
        let fd = self.0.load(Relaxed);
        // SAFETY: it has just been seen to be open and ours.
        is_tagged(fd).then(|| unsafe { BorrowedFd::borrow_raw(fd) })
    }
}

impl Drop for PrivateFd {
    fn drop(&mut self) {
        close(self.0);
    }
}

/// Duplicates `fd` out of the program's way. The caller holds the handshake lock exclusively.
pub fn duplicate(fd: BorrowedFd<'_>) -> io::Result<Box<dyn GuardedFd>> {
    let top = getrlimit(Resource::Nofile).current.map_or(CEILING, |limit| limit.min(CEILING));
    let number = NUMBERS.iter().find(|number| number.load(Relaxed) == NONE);
    let number = number.filter(|_| top >= FLOOR).ok_or(Errno::MFILE)?;
    // Shells take the last few for themselves.
    let high = fcntl_dupfd_cloexec(fd, top as RawFd - 16)?.into_raw_fd();
    fcntl(high, F_SETSIG, TAG);
    number.store(high, Relaxed);
    Ok(Box::new(PrivateFd(number)))
}

#[inline]
pub fn any_within(range: &RangeInclusive<RawFd>) -> bool {
    NUMBERS.iter().map(|number| number.load(Relaxed)).any(|fd| fd != NONE && range.contains(&fd))
}

pub fn are_intact() -> bool {
    NUMBERS.iter().all(|number| is_tagged(number.load(Relaxed)))
}

/// Closes both in a child, whose copy of the socket would keep its parent's client alive.
pub fn close_inherited() {
    NUMBERS.iter().for_each(close);
}
