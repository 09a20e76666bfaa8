//! Memory that SPDK's devices can transfer to and from.
#![allow(unsafe_code)]

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::ptr::{self, NonNull};
use std::rc::Rc;

use bdev::{ALIGN, BufMut};
use spdk_sys as sys;

const HUGEPAGE: usize = 2 << 20;
/// What `spdk_vtophys` gives for an address that no device can reach.
const UNMAPPED: u64 = u64::MAX;

pub struct Dma {
    /// The bytes of hugepages that buffers may still take.
    spare: Cell<u64>,
    /// A device reaches memory by its bus address, and not through the CPU.
    pci: bool,
    live: Cell<bool>,
    /// The start and end of each registered mapping that was made elsewhere.
    foreign: RefCell<BTreeMap<usize, usize>>,
}

/// A block of SPDK's heap.
struct Block {
    dma: Rc<Dma>,
    start: NonNull<u8>,
    len: usize,
}

/// Keeps a mapping registered with SPDK.
pub struct RegisteredRange {
    dma: Rc<Dma>,
    address: usize,
    len: usize,
}

impl Dma {
    pub fn new(spare: u64, pci: bool) -> Dma {
        Dma { spare: Cell::new(spare), pci, live: Cell::new(true), foreign: RefCell::default() }
    }

    /// SPDK has ended. What is still allocated or registered stays so until the process ends.
    pub fn end(&self) {
        self.live.set(false);
    }

    pub fn is_live(&self) -> bool {
        self.live.get()
    }

    /// Allocates from SPDK's hugepages, or else registers ordinary memory: clients may have taken
    /// the hugepages that were free at the start.
    pub fn allocate(self: &Rc<Self>, len: usize) -> io::Result<BufMut> {
        let whole = len.max(1).checked_next_multiple_of(ALIGN).ok_or(io::ErrorKind::OutOfMemory)?;
        if let Some(block) = self.take_from_heap(whole) {
            // SAFETY: the block is zeroed, at least `len` long, and known to nothing else.
            return Ok(unsafe { BufMut::from_raw(block.start, len, Rc::new(block)) });
        }
        let mut memory = bdev::allocate(whole)?;
        let start = NonNull::from(&mut *memory).cast::<u8>();
        let registered = self.register(start.addr().get(), whole, false).ok_or_else(|| {
            let text = "no hugepages are left for transfer buffers; raise vm.nr_hugepages";
            io::Error::new(io::ErrorKind::OutOfMemory, text)
        })?;
        // SAFETY: the owner holds the only other view and never uses it. It drops the
        // registration first.
        Ok(unsafe { BufMut::from_raw(start, len, Rc::new((registered, memory))) })
    }

    fn take_from_heap(self: &Rc<Self>, len: usize) -> Option<Block> {
        let left = self.spare.get().checked_sub(len as u64).filter(|_| self.is_live())?;
        let (any_node, flags) = (sys::SPDK_ENV_NUMA_ID_ANY, sys::SPDK_MALLOC_DMA);
        // SAFETY: SPDK is running.
        let start = unsafe { sys::spdk_zmalloc(len, ALIGN, ptr::null_mut(), any_node, flags) };
        // After a failure, asking again would only be slow.
        self.spare.set(if start.is_null() { 0 } else { left });
        Some(Block { dma: self.clone(), start: NonNull::new(start.cast())?, len })
    }

    /// As `register`, for memory that is not from [`allocate`](Self::allocate).
    pub fn register_foreign(
        self: &Rc<Self>,
        address: usize,
        len: usize,
        huge: bool,
    ) -> Option<RegisteredRange> {
        let registered = self.register(address, len, huge)?;
        self.foreign.borrow_mut().insert(address, address + len);
        Some(registered)
    }

    pub fn is_foreign(&self, address: usize) -> bool {
        self.foreign.borrow().range(..=address).next_back().is_some_and(|(_, &end)| address < end)
    }

    /// Registers a mapping, if devices can then reach it.
    fn register(
        self: &Rc<Self>,
        address: usize,
        len: usize,
        huge: bool,
    ) -> Option<RegisteredRange> {
        // SAFETY: SPDK records the range and maps it for devices, but does not touch it.
        if !self.is_live() || unsafe { sys::spdk_mem_register(address as _, len) } != 0 {
            return None;
        }
        let registered = RegisteredRange { dma: self.clone(), address, len };
        // RegisteredRange succeeds even if the mapping fails. Ordinary pages can also move, unless an
        // IOMMU has pinned them, in which case devices use our own addresses.
        let reachable = |page: usize| {
            // SAFETY: this only looks the address up, in a table that exists when PCI is in use.
            let bus_address = unsafe { sys::spdk_vtophys(page as _, ptr::null_mut()) };
            if huge { bus_address != UNMAPPED } else { bus_address == page as u64 }
        };
        let mut pages = (address..address + len).step_by(if huge { HUGEPAGE } else { ALIGN });
        (!self.pci || pages.all(reachable)).then_some(registered)
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        if self.dma.is_live() {
            self.dma.spare.update(|spare| spare + self.len as u64);
            // SAFETY: the block came from `spdk_zmalloc`, and its last view is gone.
            unsafe { sys::spdk_free(self.start.as_ptr().cast()) };
        }
    }
}

impl Drop for RegisteredRange {
    fn drop(&mut self) {
        self.dma.foreign.borrow_mut().remove(&self.address);
        if self.dma.is_live() {
            // SAFETY: exactly this range was registered.
            unsafe { sys::spdk_mem_unregister(self.address as _, self.len) };
        }
    }
}
