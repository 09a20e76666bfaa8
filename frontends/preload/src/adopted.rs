//! Reads, writes and syncs on a descriptor that libfs serves.
//!
//! The offset stays in the kernel, where stdio, raw system calls and other processes share it. Each
//! method gives `None`, having changed nothing, to leave the call to the kernel.

use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::sync::Mutex;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32};

use libfs::frontend::{self, Ticket};
use libfs::{Client, File, Metadata};
use rustix::fs::{OFlags, SeekFrom, fcntl_getfl, seek};
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

use crate::buffers::Buffers;
use crate::mount::KernelFd;
use crate::private_fds;

/// What libfs appends in one piece.
const ATOMIC_APPEND: usize = 256 << 10;
/// Calls near the largest offset have errors and signals of their own.
const FAR: u64 = 1 << 62;

/// A counter that is raised whenever a descriptor's flags or the process's limits may have changed.
static EPOCH: AtomicU32 = AtomicU32::new(0);

pub fn invalidate_flags_and_limits() {
    EPOCH.fetch_add(1, Release);
}

pub type Outcome = Option<Result<usize, Errno>>;

pub struct Adopted {
    client: Client,
    file: File,
    kernel_fd: KernelFd,
    ticket: Ticket,
    /// What [`frontend::closes`] and `EPOCH` were before the descriptor was last looked at.
    seen: (u32, u32),
    flags: OFlags,
    size_is_limited: bool,
    /// The length, owner and group that the kernel last reported.
    shown: Mutex<Option<(u64, u32, u32)>>,
    lost: AtomicBool,
}

impl Adopted {
    pub fn new(client: &Client, kernel_fd: KernelFd) -> Option<Adopted> {
        let ticket = kernel_fd.ticket()?;
        let adopted = Adopted {
            client: client.clone(),
            file: frontend::adopt(client, ticket).ok()?,
            kernel_fd,
            ticket,
            seen: (0, 0),
            flags: OFlags::empty(),
            size_is_limited: true,
            shown: Mutex::default(),
            lost: false.into(),
        };
        adopted.confirm(|| Some(kernel_fd))
    }

    fn readings(&self) -> (u32, u32) {
        (frontend::closes(&self.file), EPOCH.load(Acquire))
    }

    /// Whether the descriptor surely is what it was.
    #[inline]
    pub fn is_current(&self) -> bool {
        self.readings() == self.seen
    }

    /// Whether the connection has turned out to be gone.
    pub fn is_lost(&self) -> bool {
        self.lost.load(Relaxed)
    }

    /// Keeps the adoption if the descriptor that `look` finds is still the same.
    pub fn confirm(mut self, look: impl FnOnce() -> Option<KernelFd>) -> Option<Adopted> {
        self.seen = self.readings();
        (look()?.ticket()? == self.ticket).then_some(())?;
        self.flags = fcntl_getfl(self.kernel_fd.fd()).ok()?;
        self.size_is_limited = getrlimit(Resource::Fsize).current.is_some();
        Some(self)
    }

    /// Tells the kernel the file's length, which it may now have no other occasion to learn.
    pub fn hand_back(self) {
        if self.is_current() {
            self.kernel_fd.refresh();
        }
    }

    pub fn count_call(&self) {
        frontend::count_call(&self.client);
    }

    /// A failure changes nothing, and the kernel is left to give its own account of it.
    fn checked<T>(&self, result: io::Result<T>) -> Option<T> {
        let note = |error: &io::Error| {
            self.lost.fetch_or(error.kind() == ErrorKind::NotConnected, Relaxed);
        };
        result.inspect_err(note).ok()
    }

    /// Moves the offset atomically, without a FUSE request, and gives where it was.
    fn advance(&self, step: i64) -> Option<u64> {
        seek(self.kernel_fd.fd(), SeekFrom::Current(step)).ok()?.checked_add_signed(-step)
    }

    fn give_back(&self, unused: usize) {
        if unused > 0 {
            self.advance(-(unused as i64));
        }
    }

    fn fill(&self, into: &Buffers, limit: usize, offset: u64) -> Option<usize> {
        (offset < FAR).then_some(())?;
        into.scatter(limit, |part, done| self.checked(self.file.read_at(part, offset + done)))
    }

    pub fn read(&self, into: &Buffers, offset: Option<u64>) -> Outcome {
        if let Some(offset) = offset {
            return self.fill(into, usize::MAX, offset).map(Ok);
        }
        // Taking the range first would move the offset past the end of the file for a moment, and
        // whoever shares it could then skip data or leave a hole.
        let start = self.advance(0)?;
        let len = self.fill(into, usize::MAX, start)?;
        let taken = if len == 0 { start } else { self.advance(len as i64)? };
        if taken == start {
            return Some(Ok(len));
        }
        // Somebody else has taken those bytes.
        let got = self.fill(into, len, taken).filter(|&got| got > 0);
        self.give_back(len - got.unwrap_or(0));
        got.map(Ok)
    }

    pub fn write(&self, from: &Buffers, offset: Option<u64>) -> Outcome {
        if self.size_is_limited || offset.is_some_and(|offset| offset >= FAR) {
            return None;
        }
        // Whoever shares the offset shares the flags, and make(1) for one sets O_APPEND there.
        let flags =
            if offset.is_some() { self.flags } else { fcntl_getfl(self.kernel_fd.fd()).ok()? };
        if ![OFlags::WRONLY, OFlags::RDWR].contains(&(flags & OFlags::ACCMODE)) {
            return None;
        }
        let written = from.gather(|data| match offset {
            _ if flags.contains(OFlags::APPEND) => self.append(data, offset.is_none()).map(Ok),
            Some(offset) => Some(self.put(data, offset)),
            None => {
                let written = self.put(data, self.advance(data.len() as i64)?);
                self.give_back(data.len() - written.unwrap_or(0));
                Some(written)
            }
        })?;
        // O_SYNC includes the bit of O_DSYNC.
        if written.is_ok() && flags.bits() & libc::O_DSYNC as u32 != 0 {
            let synced =
                self.sync().unwrap_or_else(|| rustix::fs::fsync(self.kernel_fd.fd()).map(|()| 0));
            return Some(synced.and(written));
        }
        Some(written)
    }

    /// Whatever libfs does not write, the kernel does or refuses.
    fn put(&self, data: &[u8], offset: u64) -> Result<usize, Errno> {
        let done = self.checked(self.file.write_at(data, offset)).unwrap_or(0);
        if done == data.len() {
            return Ok(done);
        }
        match rustix::io::pwrite(self.kernel_fd.fd(), &data[done..], offset + done as u64) {
            Err(errno) if done == 0 => Err(errno),
            more => Ok(done + more.unwrap_or(0)),
        }
    }

    fn append(&self, data: &[u8], moves_offset: bool) -> Option<usize> {
        // An append cannot be repeated, so it must not start on a connection that is about to end.
        if !private_fds::are_intact() {
            return self.checked(Err(ErrorKind::NotConnected.into()));
        }
        (data.len() <= ATOMIC_APPEND).then_some(())?;
        let (len, end) = self.checked(frontend::append(&self.file, data))?;
        if moves_offset {
            let _ = seek(self.kernel_fd.fd(), SeekFrom::Start(end));
        }
        Some(len)
    }

    /// A failure may be reported only once, so it is not left to a second attempt.
    pub fn sync(&self) -> Outcome {
        let result = self.file.sync_all();
        let errno = result.as_ref().err().and_then(Errno::from_io_error);
        errno.map(Err).or_else(|| self.checked(result).map(|()| Ok(0)))
    }

    /// A new length is left to the kernel, which learns it that way. So is an owner that it has not
    /// shown under the same number, as it may not in a user namespace.
    pub fn metadata(&self) -> Option<Metadata> {
        let found = self.checked(self.file.metadata())?;
        let mut shown = self.shown.lock().ok()?;
        if *shown == Some((found.len(), found.uid(), found.gid())) {
            return Some(found);
        }
        *shown =
            self.kernel_fd.refresh().map(|stat| (stat.st_size as u64, stat.st_uid, stat.st_gid));
        None
    }
}
