//! Noticing `fork` without a system call.
#![allow(unsafe_code)]

use std::io;

use memmap2::MmapMut;
use rustix::mm::{Advice, madvise};

/// Tells the process that made it from that process's children, who inherit a region's mapping
/// but must leave its queues alone.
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

    /// Whether this process is a child of the one that made the canary.
    #[inline]
    pub fn forked(&self) -> bool {
        // SAFETY: the byte is mapped. The read is volatile because `fork` changes it unseen.
        unsafe { self.0.as_ptr().read_volatile() == 0 }
    }
}
