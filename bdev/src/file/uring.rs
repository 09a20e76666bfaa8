//! System calls through io_uring.
#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use io_uring::types::{Fd, FsyncFlags};
use io_uring::{IoUring, opcode};

use super::queue::{DEPTH, Engine, Finished};
use super::transfer::Call;
use super::workers;
use reactor::Handle;

pub(super) struct Uring {
    ring: IoUring,
    file: File,
    /// The latest call of each slot.
    calls: Box<[Call; DEPTH]>,
    /// The slots of the calls that the kernel has not taken yet, oldest first.
    unstarted: VecDeque<usize>,
    /// Why the kernel stopped taking calls. The ring is then never entered again.
    broken: Option<i32>,
}

impl Uring {
    pub fn new(reactor: &Handle, file: File) -> io::Result<Uring> {
        let ring = IoUring::new(DEPTH as u32)?;
        // A seccomp filter may allow making a ring and forbid using it.
        ring.submit()?;
        // SAFETY: `ring` owns the descriptor and outlives the borrow.
        reactor.wake_on(unsafe { BorrowedFd::borrow_raw(ring.as_raw_fd()) })?;
        let calls = Box::new([Call::Flush; DEPTH]);
        Ok(Uring { ring, file, calls, unstarted: VecDeque::new(), broken: None })
    }

    fn submit(&mut self) {
        match self.ring.submit().map_err(|error| error.raw_os_error().unwrap_or(libc::EIO)) {
            Ok(taken) => drop(self.unstarted.drain(..taken)),
            Err(libc::EINTR | libc::EAGAIN | libc::EBUSY) => {}
            Err(errno) => self.broken = Some(errno),
        }
    }
}

impl Engine for Uring {
    unsafe fn start(&mut self, slot: usize, call: Call) {
        self.calls[slot] = call;
        self.unstarted.push_back(slot);
        if self.broken.is_some() {
            return;
        }
        let fd = Fd(self.file.as_raw_fd());
        let entry = match call {
            Call::Read(v) => opcode::Readv::new(fd, v.iovecs, v.count).offset(v.offset).build(),
            Call::Write(v) => opcode::Writev::new(fd, v.iovecs, v.count).offset(v.offset).build(),
            Call::Flush => opcode::Fsync::new(fd).flags(FsyncFlags::DATASYNC).build(),
        };
        // SAFETY: the caller keeps the pointers good, and `self` keeps the file open.
        let pushed = unsafe { self.ring.submission().push(&entry.user_data(slot as u64)) };
        pushed.expect("the ring has room for every slot");
    }

    fn has_unstarted(&self) -> bool {
        !self.unstarted.is_empty()
    }

    fn reap(&mut self) -> Option<Finished> {
        if self.has_unstarted() && self.broken.is_none() {
            self.submit();
        }
        if let Some(errno) = self.broken
            && let Some(slot) = self.unstarted.pop_front()
        {
            return Some((slot, Err(io::Error::from_raw_os_error(errno))));
        }
        let entry = self.ring.completion().next()?;
        let slot = entry.user_data() as usize;
        // The kernel cancels a call, without having begun it, if it cannot start a thread for it. That
        // happens while a cgroup has its limit of tasks, and says nothing of the device. Blocking the
        // reactor is then better than failing a write.
        if entry.result() == -libc::ECANCELED {
            // SAFETY: the caller of `start` keeps the pointers good until this returns.
            return Some((slot, unsafe { workers::run(&self.file, self.calls[slot]) }));
        }
        let result = usize::try_from(entry.result());
        let result = result.map_err(|_| io::Error::from_raw_os_error(-entry.result()));
        Some((slot, result))
    }
}
