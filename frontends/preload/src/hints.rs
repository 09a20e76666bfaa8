//! What each descriptor number was last seen to be.
//!
//! A number can change its meaning unseen, so nothing here is more than a hint. That is why threads
//! update hints without agreeing, and why every hint but an adoption expires after some uses.

use std::os::fd::RawFd;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;

/// Higher descriptors are left to the kernel.
pub const DESCRIPTORS: usize = 1 << 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Hint {
    Unknown,
    /// Not a file of the mount, and not to be looked at again for so many uses.
    Foreign(u16),
    /// A file of the mount, which the kernel serves for so many more uses.
    Waiting(u16),
    Adopted,
}

const COUNT: u16 = (1 << 14) - 1;

/// Zeros are `Unknown`.
pub struct Hints([AtomicU16; DESCRIPTORS]);

impl Hints {
    #[inline]
    pub fn get(&self, fd: RawFd) -> Hint {
        let Some(word) = self.0.get(fd as usize) else { return Hint::Unknown };
        let word = word.load(Relaxed);
        match word >> 14 {
            0 => Hint::Unknown,
            1 => Hint::Foreign(word & COUNT),
            2 => Hint::Waiting(word & COUNT),
            _ => Hint::Adopted,
        }
    }

    #[inline]
    pub fn set(&self, fd: RawFd, hint: Hint) {
        let value = match hint {
            Hint::Unknown => 0,
            Hint::Foreign(uses) => 1 << 14 | uses & COUNT,
            Hint::Waiting(uses) => 2 << 14 | uses & COUNT,
            Hint::Adopted => 3 << 14,
        };
        if let Some(word) = self.0.get(fd as usize) {
            word.store(value, Relaxed);
        }
    }
}
