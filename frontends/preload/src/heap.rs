//! A heap apart from the program's, whose `malloc` may be the very code that called us or that a
//! signal interrupted. It is used only in a critical section.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::ptr::{self, null_mut};
use std::sync::Mutex;

use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous, munmap};

use crate::critical::locked;
use crate::fork::{ForkLocal, Place};

/// Blocks up to this size are powers of two and are reused. Larger ones are mappings.
pub const LARGEST: usize = 1 << 20;
const SMALLEST: usize = 16;
const CHUNK: usize = 256 << 10;
const PAGE: usize = 4096;

/// New, zeroed pages, or null.
pub fn map(len: usize) -> *mut u8 {
    let access = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: the kernel chooses the address, so nothing is replaced.
    unsafe { mmap_anonymous(null_mut(), len, access, MapFlags::PRIVATE) }.unwrap_or_default().cast()
}

/// The blocks of one size.
#[derive(Default)]
struct Class {
    /// The address of a freed block, which starts with that of the next.
    freed: usize,
    unused: std::ops::Range<usize>,
}

/// A child starts with an empty one after `fork`, and abandons the blocks of its parent.
#[derive(Default)]
pub struct Heap([Mutex<Class>; LARGEST.ilog2() as usize + 1]);

static HEAP: ForkLocal<Heap> = ForkLocal::new();

/// Gives this process an empty heap.
///
/// # Safety
/// As for [`ForkLocal::set`].
pub unsafe fn start(place: *mut Place<Heap>) {
    // SAFETY: the caller's promise.
    unsafe { HEAP.set(place, Heap::default()) };
}

fn with_class(layout: Layout, act: impl FnOnce(&mut Class, usize) -> usize) -> *mut u8 {
    let size = layout.size().max(layout.align()).max(SMALLEST).next_power_of_two();
    let Some(heap) = HEAP.get() else { return null_mut() };
    let mut class = locked(heap.0[size.ilog2() as usize].lock());
    ptr::with_exposed_provenance_mut(act(&mut class, size))
}

struct Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

// SAFETY: a block is cut from a mapping at a multiple of its size, so it is aligned to that size or
// to a page, and it is handed out again only after it has been freed.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.align() > PAGE {
            return null_mut();
        }
        if layout.size() > LARGEST {
            return map(layout.size());
        }
        with_class(layout, |class, size| {
            let block = class.freed;
            if block != 0 {
                // SAFETY: `dealloc` left the link there.
                class.freed = unsafe { ptr::with_exposed_provenance::<usize>(block).read() };
                return block;
            }
            if class.unused.is_empty() {
                let start = map(size.max(CHUNK)).expose_provenance();
                if start == 0 {
                    return 0;
                }
                class.unused = start..start + size.max(CHUNK);
            }
            class.unused.start += size;
            class.unused.start - size
        })
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if layout.size() > LARGEST {
            // SAFETY: the block is a whole mapping, which its owner gives up.
            let _ = unsafe { munmap(block.cast(), layout.size()) };
            return;
        }
        with_class(layout, |class, _| {
            // SAFETY: its owner gives the block up, and it is large and aligned enough for a link.
            unsafe { block.cast::<usize>().write(class.freed) };
            class.freed = block.expose_provenance();
            class.freed
        });
    }
}
