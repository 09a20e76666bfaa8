//! Noticing `fork` without a system call, and keeping shared memory from a child.
#![allow(unsafe_code)]

use std::io;

use memmap2::MmapMut;
use rustix::mm::{Advice, madvise};

/// Tells the process that made it from that process's children, who must leave its regions
/// and logs alone.
pub struct ForkCanary(MmapMut);

impl ForkCanary {
    /// A canary for this process.
    pub fn new() -> io::Result<ForkCanary> {
        let mut page = MmapMut::map_anon(1)?;
        page[0] = 1;
        // SAFETY: the advice covers only this mapping, and zero is a valid value for its byte.
        unsafe { madvise(page.as_mut_ptr().cast(), page.len(), Advice::LinuxWipeOnFork)? };
        Ok(ForkCanary(page))
    }

    /// Keeps children from inheriting a mapping. One that outlived its parent would hold the pages,
    /// which count against the runtime's memory. The canary tells a child that the range is not
    /// its to unmap, for it may have been used again.
    ///
    /// # Safety
    /// The range is one whole mapping, which no child touches.
    pub(crate) unsafe fn withholding(start: *mut u8, len: usize) -> io::Result<ForkCanary> {
        let canary = ForkCanary::new()?;
        // SAFETY: the advice changes nothing in this process.
        unsafe { madvise(start.cast(), len, Advice::LinuxDontFork)? };
        Ok(canary)
    }

    /// Whether this process is a child of the one that made the canary.
    #[inline]
    pub fn forked(&self) -> bool {
        // SAFETY: the byte is mapped. The read is volatile because `fork` changes it unseen.
        unsafe { self.0.as_ptr().read_volatile() == 0 }
    }
}
