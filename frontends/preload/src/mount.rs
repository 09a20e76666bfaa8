//! The mount, as the kernel shows it. Nothing here goes through libc, and so back to this library.
#![allow(unsafe_code)]

use std::ffi::OsStr;
use std::os::fd::{BorrowedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::str;

use libfs::frontend::{IOCTL_MAPPED, IOCTL_TICKET, Ticket};
use rustix::fs::{self, AtFlags, FileType, StatxFlags};
use rustix::ioctl::{NoArg, Updater, ioctl};

const LONGEST_PATH: usize = 1024;

/// `NUMBER:PATH`, as `csdfs run` leaves it in the environment.
pub struct Setting {
    pub number: u64,
    bytes: [u8; LONGEST_PATH],
    len: usize,
}

impl Setting {
    pub fn parse(text: &[u8]) -> Option<Setting> {
        let mut fields = text.splitn(2, |&byte| byte == b':');
        let number = str::from_utf8(fields.next()?).ok()?.parse().ok()?;
        let path = fields.next()?;
        let mut bytes = [0; LONGEST_PATH];
        bytes.get_mut(..path.len())?.copy_from_slice(path);
        Some(Setting { number, bytes, len: path.len() })
    }

    pub fn path(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

/// The mount's device number, and its runtime's socket.
pub struct MountInfo(Setting);

impl MountInfo {
    pub fn new(setting: Setting) -> MountInfo {
        MountInfo(setting)
    }

    pub fn device(&self) -> u64 {
        self.0.number
    }

    pub fn socket(&self) -> &Path {
        OsStr::from_bytes(self.0.path()).as_ref()
    }

    /// What `fd` means, if that is a regular file of the mount. No file system is asked.
    pub fn file(&self, fd: RawFd) -> Option<KernelFd> {
        let kernel_fd = (fd >= 0).then_some(KernelFd(fd))?;
        let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        let found = fs::statx(kernel_fd.fd(), c"", flags, StatxFlags::TYPE).ok()?;
        let regular = FileType::from_raw_mode(found.stx_mode.into()).is_file();
        (regular && fs::makedev(found.stx_dev_major, found.stx_dev_minor) == self.device())
            .then_some(kernel_fd)
    }
}

/// The program's descriptor of a file of the mount.
#[derive(Clone, Copy)]
pub struct KernelFd(RawFd);

impl KernelFd {
    pub fn fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the number is not -1, and is used only within calls in which the program named it.
        unsafe { BorrowedFd::borrow_raw(self.0) }
    }

    pub fn ticket(self) -> Option<Ticket> {
        let mut ticket = Ticket::default();
        // SAFETY: the request's number holds the size of a ticket, and FUSE copies no more.
        unsafe { ioctl(self.fd(), Updater::<IOCTL_TICKET, _>::new(&mut ticket)) }.ok()?;
        Some(ticket)
    }

    pub fn announce_mapping(self) {
        // SAFETY: the request has no argument.
        let _ = unsafe { ioctl(self.fd(), NoArg::<IOCTL_MAPPED>::new()) };
    }

    pub fn appends(self) -> bool {
        fs::fcntl_getfl(self.fd()).is_ok_and(|flags| flags.contains(fs::OFlags::APPEND))
    }

    /// Brings up to date the kernel's idea of the file's length, which writes through libfs bypass.
    pub fn refresh(self) -> Option<fs::Stat> {
        fs::fstat(self.fd()).ok()
    }
}
