//! A log file, mapped by the one process that writes it.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::os::fd::BorrowedFd;
use std::{io, ptr};

use rustix::fs::{fstat, fstatfs};
use rustix::io::Errno;
use rustix::mm::{self, Advice, MapFlags, MsyncFlags, ProtFlags};

use crate::cpu::Cpu;
use crate::words::copy_words;
use crate::{ForkCanary, LogSource, Persistent};

/// What `statfs` calls tmpfs and ramfs.
const IN_MEMORY: [i128; 2] = [0x0102_1994, 0x8584_58f6];

/// What a log lies on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Medium {
    /// Persistent memory, mapped directly. A fence makes stores durable.
    Dax,
    /// tmpfs, treated exactly as persistent memory. It outlasts any process, but not the kernel.
    Emulated,
    /// Anything else. A fence is an `msync`.
    File,
}

/// A writable mapping of a whole log. Whoever shrinks the file has this process killed by SIGBUS,
/// so the runtime maps only its own.
pub struct LogMapping {
    start: *mut u8,
    len: usize,
    medium: Medium,
    /// Without it, a fence is an `msync`.
    cpu: Option<Cpu>,
    /// The first byte and the end of what the next `msync` has to cover.
    touched: Cell<Option<(usize, usize)>>,
    /// The kernel reports a failed write-back once and then takes the pages for clean.
    failed: Cell<Option<Errno>>,
    /// With it, a child of `fork` does not have the mapping.
    canary: Option<ForkCanary>,
}

// SAFETY: the mapping belongs to this value, and to no thread.
unsafe impl Send for LogMapping {}

impl LogMapping {
    /// Maps and pre-faults a [`LogFile`](crate::LogFile).
    pub fn map(file: BorrowedFd<'_>) -> io::Result<LogMapping> {
        let len = usize::try_from(fstat(file)?.st_size).map_err(|_| Errno::FBIG)?;
        let mut mapping = LogMapping::untouched(file, len)?;
        // SAFETY: this is the whole mapping, and its users check for a `fork` before they touch it.
        mapping.canary = Some(unsafe { ForkCanary::withholding(mapping.start, len)? });
        // Faulting a file's pages in for writing would have all of them written back.
        let advice = match mapping.medium {
            Medium::Dax | Medium::Emulated => Advice::LinuxPopulateWrite,
            Medium::File => Advice::LinuxPopulateRead,
        };
        // SAFETY: the range is the mapping, whose contents this advice leaves alone.
        match unsafe { mm::madvise(mapping.start.cast(), len, advice) } {
            // Before Linux 5.14 the first touches take the faults.
            Ok(()) | Err(Errno::INVAL) => Ok(mapping),
            Err(errno) => Err(errno.into()),
        }
    }

    /// What `file` lies on. It may be empty.
    pub fn medium_of(file: BorrowedFd<'_>) -> io::Result<Medium> {
        Ok(LogMapping::untouched(file, 1)?.medium)
    }

    fn untouched(file: BorrowedFd<'_>, len: usize) -> io::Result<LogMapping> {
        // The type of `f_type` differs between targets, and a magic number is its low 32 bits.
        let magic = i128::from(fstatfs(file)?.f_type) & 0xffff_ffff;
        let in_memory = IN_MEMORY.contains(&magic);
        let map = |flags| {
            let access = ProtFlags::READ | ProtFlags::WRITE;
            // SAFETY: the kernel chooses the address, so nothing is replaced.
            unsafe { mm::mmap(ptr::null_mut(), len, access, flags, file, 0) }
        };
        let cpu = Cpu::detect();
        // The kernel accepts MAP_SYNC only where flushing the processor's caches is enough.
        let (start, medium) = match cpu.map(|_| map(MapFlags::SHARED_VALIDATE | MapFlags::SYNC)) {
            Some(Ok(start)) => (start, Medium::Dax),
            None | Some(Err(Errno::OPNOTSUPP | Errno::INVAL)) => {
                (map(MapFlags::SHARED)?, if in_memory { Medium::Emulated } else { Medium::File })
            }
            Some(Err(errno)) => return Err(errno.into()),
        };
        Ok(LogMapping {
            start: start.cast(),
            len,
            medium,
            cpu: cpu.filter(|_| medium != Medium::File),
            touched: Cell::new(None),
            failed: Cell::new(None),
            canary: None,
        })
    }

    fn range(&self, offset: usize, len: usize) -> Option<*mut u8> {
        (offset <= self.len && len <= self.len - offset).then(|| self.start.wrapping_add(offset))
    }

    fn msync(&self) -> io::Result<()> {
        if let Some((first, end)) = self.touched.take() {
            let first = first - first % rustix::param::page_size();
            // SAFETY: `store` checked the range, and the mapping starts at a page.
            let synced =
                unsafe { mm::msync(self.start.add(first).cast(), end - first, MsyncFlags::SYNC) };
            self.failed.set(self.failed.get().or(synced.err()));
        }
        self.failed.get().map_or(Ok(()), |errno| Err(errno.into()))
    }
}

impl LogSource for LogMapping {
    fn read(&self, offset: usize, into: &mut [u8]) -> io::Result<()> {
        let from = self.range(offset, into.len()).ok_or(io::ErrorKind::UnexpectedEof)?;
        // SAFETY: the range is within the mapping, to which no reference is ever made.
        unsafe { ptr::copy_nonoverlapping(from, into.as_mut_ptr(), into.len()) };
        Ok(())
    }
}

impl Persistent for LogMapping {
    fn capacity(&self) -> usize {
        self.len
    }

    #[inline]
    fn store(&self, offset: usize, bytes: &[u8]) {
        let to = self.range(offset, bytes.len()).expect("a store lies within its log");
        if let Some(cpu) = self.cpu {
            // SAFETY: the range is within the mapping, to which no reference is ever made.
            return unsafe { cpu.store(to, bytes) };
        }
        // SAFETY: as above.
        unsafe { copy_words(to, bytes) };
        let (first, end) = self.touched.get().unwrap_or((offset, offset));
        self.touched.set(Some((first.min(offset), end.max(offset + bytes.len()))));
    }

    #[inline]
    fn fence(&self) -> io::Result<()> {
        let Some(cpu) = self.cpu else { return self.msync() };
        cpu.fence();
        Ok(())
    }
}

impl Drop for LogMapping {
    fn drop(&mut self) {
        if self.canary.as_ref().is_some_and(ForkCanary::forked) {
            return;
        }
        // SAFETY: this is the whole mapping, and nothing else points into it.
        let _ = unsafe { mm::munmap(self.start.cast(), self.len) };
    }
}
