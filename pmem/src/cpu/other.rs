//! On other processors no cache instructions are used, and every fence is an `msync`.
#![allow(unsafe_code)]

/// There is no such value.
#[derive(Clone, Copy)]
pub enum Cpu {}

impl Cpu {
    pub fn detect() -> Option<Cpu> {
        None
    }

    /// # Safety
    /// It cannot be called.
    pub unsafe fn store(self, _: *mut u8, _: &[u8]) {
        match self {}
    }

    pub fn fence(self) {
        match self {}
    }
}

/// Does nothing here.
pub fn prefetch(_bytes: &[u8]) {}
