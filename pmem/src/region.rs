//! A mapped region, as either side sees it.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::{io, ptr, slice};

use memmap2::{Advice, MmapOptions, MmapRaw};
use protocol::queue::{Control, LOG, LOG_BYTES, QUEUES, REGION_BYTES, WINDOW_BYTES, window_offset};
use rustix::fs::{SealFlags, fcntl_get_seals, fstat};

use crate::cpu::Cpu;
use crate::{ForkCanary, LogSource, Persistent};

/// Longer writes go to the log through memory. Unless the runtime's core shares a cache with the
/// client's, fetching them from there is three times as fast as from that client's cache.
const STREAMED: usize = 16 << 10;

struct Mapping {
    map: ManuallyDrop<MmapRaw>,
    canary: ForkCanary,
    /// A bit for each window that is lent out, and one for the log.
    lent: AtomicU32,
}

impl Drop for Mapping {
    fn drop(&mut self) {
        if !self.canary.forked() {
            // SAFETY: it is dropped only here.
            unsafe { ManuallyDrop::drop(&mut self.map) };
        }
    }
}

/// A client's region. It is unmapped with the last clone or [`Window`]. A child of `fork` does not
/// have it, and may only drop it.
#[derive(Clone)]
pub struct Region(Arc<Mapping>);

impl Region {
    /// Maps and pre-faults the memfd of an [`Offer`](crate::Offer).
    pub fn map(memfd: BorrowedFd<'_>) -> io::Result<Region> {
        let sealed = fcntl_get_seals(memfd).is_ok_and(|seals| seals.contains(SealFlags::SHRINK));
        if !sealed || usize::try_from(fstat(memfd)?.st_size) != Ok(REGION_BYTES) {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "not a sealed csdfs region"));
        }
        let map = MmapOptions::new().len(REGION_BYTES).map_raw(memfd.as_raw_fd())?;
        // SAFETY: this is the whole mapping, and its users check for a `fork` before they touch it.
        let canary = unsafe { ForkCanary::withholding(map.as_mut_ptr(), map.len())? };
        let region = Region(Arc::new(Mapping {
            map: ManuallyDrop::new(map),
            canary,
            lent: AtomicU32::new(0),
        }));
        region.populate()?;
        Ok(region)
    }

    /// Fills this mapping's page tables, giving an error where a touch would give SIGBUS.
    pub(crate) fn populate(&self) -> io::Result<()> {
        match self.0.map.advise(Advice::PopulateWrite) {
            // Kernels before 5.14 do not know this advice. The pages are allocated all the same,
            // so first touches are only slower.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => Ok(()),
            result => result,
        }
    }

    /// Where the mapping starts.
    pub fn address(&self) -> usize {
        self.0.map.as_ptr().expose_provenance()
    }

    /// The doorbell and the queues.
    #[inline]
    pub fn control(&self) -> &Control {
        fn any_bytes_will_do<T: zerocopy::FromBytes + Sync>(start: *mut u8) -> *const T {
            start.cast()
        }
        // SAFETY: the mapping is page-aligned, outlives the borrow and has room for a `Control`
        // ahead of the windows. That is valid for any bytes and made of atomics only.
        unsafe { &*any_bytes_will_do(self.0.map.as_mut_ptr()) }
    }

    /// The data window of `queue`, unless it is lent out already.
    ///
    /// # Panics
    /// If there is no such queue.
    pub fn window(&self, queue: usize) -> Option<Window> {
        assert!(queue < QUEUES, "no such queue");
        self.lend(queue).map(Window)
    }

    /// The volatile write log, unless it is lent out already.
    pub fn log(&self) -> Option<RegionLog> {
        self.lend(LOG).map(|loan| RegionLog(loan, PhantomData))
    }

    fn lend(&self, part: usize) -> Option<Loan> {
        let lent = self.0.lent.fetch_or(1 << part, Ordering::Acquire);
        (lent & 1 << part == 0).then(|| Loan { region: self.clone(), part })
    }
}

/// This process's only access to a window or to the log.
struct Loan {
    region: Region,
    part: usize,
}

impl Loan {
    #[inline]
    fn start(&self) -> *mut u8 {
        self.region.0.map.as_mut_ptr().wrapping_add(window_offset(self.part))
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        self.region.0.lent.fetch_and(!(1 << self.part), Ordering::Release);
    }
}

/// This process's only access to one queue's data window.
///
/// A correct peer touches the window only in its turn, but a faulty one can do so at any time. The
/// runtime therefore copies these bytes and never parses them in place.
pub struct Window(Loan);

impl Deref for Window {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the window lies within the mapping, which the loan keeps alive, and `lent` makes
        // this the only `Window` over it. The other process can write it too, which is a deliberate
        // race: nothing is concluded from these bytes until they have been copied.
        unsafe { slice::from_raw_parts(self.0.start(), WINDOW_BYTES) }
    }
}

impl DerefMut for Window {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `deref`, and the borrow is exclusive.
        unsafe { slice::from_raw_parts_mut(self.0.start(), WINDOW_BYTES) }
    }
}

/// The write log in a region, which a crash of the machine or the runtime loses. One thread uses it
/// at a time: the client stores into it, and the runtime only reads it.
pub struct RegionLog(Loan, PhantomData<Cell<u8>>);

impl RegionLog {
    #[inline]
    fn at(&self, offset: usize, len: usize) -> *mut u8 {
        assert!(offset <= LOG_BYTES && len <= LOG_BYTES - offset, "outside the log");
        self.0.start().wrapping_add(offset)
    }
}

impl LogSource for RegionLog {
    #[inline]
    fn lend(&self, offset: usize, len: usize) -> Option<&[u8]> {
        // SAFETY: `at` keeps the range within the log, which the loan keeps mapped. Only the
        // runtime borrows from a log, and it never stores into one.
        (offset + len <= LOG_BYTES)
            .then(|| unsafe { slice::from_raw_parts(self.at(offset, len), len) })
    }

    #[inline]
    fn read(&self, offset: usize, into: &mut [u8]) -> io::Result<()> {
        // SAFETY: `at` keeps the range within the log, to which no mutable reference is ever made.
        unsafe {
            ptr::copy_nonoverlapping(self.at(offset, into.len()), into.as_mut_ptr(), into.len())
        };
        Ok(())
    }
}

impl Persistent for RegionLog {
    fn capacity(&self) -> usize {
        LOG_BYTES
    }

    #[inline]
    fn store(&self, offset: usize, bytes: &[u8]) {
        let to = self.at(offset, bytes.len());
        if let Some(cpu) = (bytes.len() >= STREAMED).then(Cpu::detect).flatten() {
            // SAFETY: as below.
            unsafe { cpu.store(to, bytes) };
            return cpu.fence();
        }
        // SAFETY: as for `read`; and this type is not `Sync`, so no other thread is in either.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), to, bytes.len()) };
    }

    /// Publishing the head is all that ordinary stores need.
    #[inline]
    fn fence(&self) -> io::Result<()> {
        Ok(())
    }
}
