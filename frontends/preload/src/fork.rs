//! State that a child of `fork` does not inherit.
//!
//! It lies in memory that the kernel wipes on `fork`, so no child sees a lock that one of its
//! parent's threads held, or its parent's connection. A child of libc's `fork` is given a new state.
//! Any other child finds none, and leaves every call to the kernel.
#![allow(unsafe_code)]

use std::mem::MaybeUninit;
use std::ptr::null_mut;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr};

/// Room for a value. Zeros mean that there is none.
pub struct Place<T> {
    is_filled: AtomicBool,
    value: MaybeUninit<T>,
}

/// A global that is empty in a child until it is set again there.
pub struct ForkLocal<T>(AtomicPtr<Place<T>>);

impl<T: Sync> ForkLocal<T> {
    pub const fn new() -> Self {
        ForkLocal(AtomicPtr::new(null_mut()))
    }

    #[inline]
    pub fn get(&self) -> Option<&'static T> {
        // SAFETY: `set` published the place, which stays mapped and is valid as zeros.
        let place = unsafe { self.0.load(Acquire).as_ref() }?;
        // SAFETY: the flag is set after the value is written, and is wiped with it.
        place.is_filled.load(Acquire).then(|| unsafe { place.value.assume_init_ref() })
    }

    /// # Safety
    /// `place` is zeros, is wiped on `fork` and is never unmapped. No other thread can reach it.
    pub unsafe fn set(&self, place: *mut Place<T>, value: T) {
        // SAFETY: the caller's promise.
        unsafe {
            (&raw mut (*place).value).write(MaybeUninit::new(value));
            (*place).is_filled.store(true, Release);
        }
        self.0.store(place, Release);
    }
}

/// The process that some state was made for. A child of `vfork` shares that state but not the
/// descriptors, so it may use and invalidate what is known, but must not add to it.
#[derive(Clone, Copy)]
pub struct Owner(rustix::process::Pid);

impl Owner {
    pub fn this_process() -> Owner {
        Owner(rustix::process::getpid())
    }

    /// Whether the caller is that process. It costs a system call.
    pub fn is_caller(self) -> bool {
        rustix::process::getpid() == self.0
    }
}
