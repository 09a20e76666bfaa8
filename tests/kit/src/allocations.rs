//! An allocator that counts each thread's allocations.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Without it, a binary that left the allocator out would find that nothing allocates.
static IS_INSTALLED: AtomicBool = AtomicBool::new(false);
thread_local!(static ALLOCATIONS: Cell<u64> = const { Cell::new(0) });

/// A binary that calls [`count`] makes this its `#[global_allocator]`.
pub struct Counting;

// SAFETY: both methods pass straight to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if !IS_INSTALLED.load(Relaxed) {
            IS_INSTALLED.store(true, Relaxed);
        }
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(start, layout) }
    }
}

/// This thread's allocations so far.
pub fn count() -> u64 {
    assert!(IS_INSTALLED.load(Relaxed), "Counting is not this binary's global allocator");
    ALLOCATIONS.get()
}
