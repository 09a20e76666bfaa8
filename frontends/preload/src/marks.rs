//! What each descriptor number was last seen to be.
//!
//! A mark is only a hint, since a number can change its meaning unseen. That is why threads update
//! marks without agreeing, and why every verdict but an adoption runs out.

use std::os::fd::RawFd;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;

/// Higher descriptors are left to the kernel.
pub const DESCRIPTORS: usize = 1 << 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mark {
    Unknown,
    /// Not a file of the mount, and not to be looked at again for so many uses.
    Foreign(u16),
    /// A file of the mount, which the kernel serves for so many more uses.
    Waiting(u16),
    Adopted,
}

const COUNT: u16 = (1 << 14) - 1;

/// Zeros are `Unknown`.
pub struct Marks([AtomicU16; DESCRIPTORS]);

impl Marks {
    #[inline]
    pub fn get(&self, fd: RawFd) -> Mark {
        let Some(word) = self.0.get(fd as usize) else { return Mark::Unknown };
        let word = word.load(Relaxed);
        match word >> 14 {
            0 => Mark::Unknown,
            1 => Mark::Foreign(word & COUNT),
            2 => Mark::Waiting(word & COUNT),
            _ => Mark::Adopted,
        }
    }

    #[inline]
    pub fn set(&self, fd: RawFd, mark: Mark) {
        let value = match mark {
            Mark::Unknown => 0,
            Mark::Foreign(uses) => 1 << 14 | uses & COUNT,
            Mark::Waiting(uses) => 2 << 14 | uses & COUNT,
            Mark::Adopted => 3 << 14,
        };
        if let Some(word) = self.0.get(fd as usize) {
            word.store(value, Relaxed);
        }
    }
}
