//! Owned views of memory, which a device can hold for as long as a transfer lasts.
#![allow(unsafe_code)]

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::ops::{Deref, DerefMut, Range};
use std::ptr::NonNull;
use std::rc::{Rc, Weak};
use std::time::Duration;
use std::{fmt, slice};

use reactor::Handle;

/// Where a pooled buffer goes when its last view is dropped.
pub(crate) type FreeList = RefCell<Vec<BufMut>>;

struct Memory {
    start: NonNull<u8>,
    len: usize,
    home: Weak<FreeList>,
    _owner: Rc<dyn Any>,
}

/// A shared, read-only view.
#[derive(Clone)]
pub struct Buf {
    memory: Rc<Memory>,
    start: NonNull<u8>,
    len: usize,
}

/// A view that no other view overlaps, and that may therefore be written.
#[derive(Debug)]
pub struct BufMut(Buf);

impl Buf {
    /// A view of part of this one.
    pub fn slice(&self, range: Range<usize>) -> Buf {
        let part = &self[range];
        // SAFETY: the offset lies within this view, as the indexing above has checked.
        let start = unsafe { self.start.add(part.as_ptr().addr() - self.as_ptr().addr()) };
        Buf { memory: self.memory.clone(), start, len: part.len() }
    }

    /// The bytes, to be changed in place, if there is no other view of the same memory.
    pub fn get_mut(&mut self) -> Option<&mut [u8]> {
        // SAFETY: this is the only view, and it is borrowed exclusively.
        (Rc::strong_count(&self.memory) == 1)
            .then(|| unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), self.len) })
    }
}

impl BufMut {
    /// Wraps memory that `owner` keeps alive.
    ///
    /// # Safety
    /// `start..start + len` must be initialised, writable and valid while `owner` lives, and
    /// nothing else in this process may touch it while a view of it exists. If another process can
    /// write it, its bytes may be copied or checksummed, but not parsed in place.
    pub unsafe fn from_raw(start: NonNull<u8>, len: usize, owner: Rc<dyn Any>) -> BufMut {
        let memory = Rc::new(Memory { start, len, home: Weak::new(), _owner: owner });
        BufMut(Buf { memory, start, len })
    }

    /// Makes this view a buffer of its own, which returns to `home` when it is dropped.
    pub(crate) fn pooled(self, home: Weak<FreeList>) -> BufMut {
        let Buf { start, len, .. } = self.0;
        let memory = Rc::new(Memory { start, len, home, _owner: Rc::new(self) });
        BufMut(Buf { memory, start, len })
    }

    /// Gives up the right to write, for the right to share.
    pub fn freeze(self) -> Buf {
        self.0
    }

    /// Takes the first `len` bytes off the front.
    pub fn split_to(&mut self, len: usize) -> BufMut {
        let front = self.0.slice(0..len);
        // SAFETY: `slice` has checked that `len` is within this view.
        self.0.start = unsafe { self.0.start.add(len) };
        self.0.len -= len;
        BufMut(front)
    }

    /// Undoes [`split_to`](Self::split_to): appends the view that directly follows this one.
    pub fn join(&mut self, next: BufMut) {
        let adjacent = self.as_ptr_range().end == next.as_ptr();
        assert!(adjacent && Rc::ptr_eq(&self.0.memory, &next.0.memory), "views are not adjacent");
        self.0.len += next.len();
    }

    /// Keeps only the first `len` bytes.
    pub fn truncated(mut self, len: usize) -> BufMut {
        assert!(len <= self.0.len, "a view cannot grow");
        self.0.len = len;
        self
    }
}

/// Makes views of memory that is only on loan, without allocating, and tells when they are gone.
pub struct Lender(Rc<Memory>);

impl Default for Lender {
    fn default() -> Lender {
        Lender::keeping(Rc::new(()))
    }
}

impl Lender {
    /// A lender whose views keep `owner` alive.
    pub fn keeping(owner: Rc<dyn Any>) -> Lender {
        let (start, home) = (NonNull::dangling(), Weak::new());
        Lender(Rc::new(Memory { start, len: 0, home, _owner: owner }))
    }

    /// A view of `start..start + len`.
    ///
    /// # Safety
    /// As for [`BufMut::from_raw`], until [`is_repaid`](Self::is_repaid) holds. Memory that others
    /// are reading may be lent if the view is frozen at once and the lender outlives it.
    pub unsafe fn lend(&self, start: NonNull<u8>, len: usize) -> BufMut {
        BufMut(Buf { memory: self.0.clone(), start, len })
    }

    /// Whether every view that was lent, and every view made from one, has been dropped.
    pub fn is_repaid(&self) -> bool {
        Rc::strong_count(&self.0) == 1
    }
}

/// Keeps a buffer while a device fills a view of it. A read that fails does not give its buffer
/// back, so this is how a reader can try again with the same one.
pub struct Escrow {
    held: Rc<Cell<Option<BufMut>>>,
    lender: Lender,
}

impl Default for Escrow {
    fn default() -> Escrow {
        let held = Rc::new(Cell::new(None));
        Escrow { lender: Lender::keeping(held.clone()), held }
    }
}

impl Escrow {
    /// Takes `buffer`, and gives a view of all of it.
    pub fn lend(&mut self, buffer: BufMut) -> BufMut {
        assert!(self.lender.is_repaid(), "a view of the last buffer is still in use");
        let Buf { start, len, .. } = buffer.0;
        self.held.set(Some(buffer));
        // SAFETY: the views keep `held` alive, and nothing takes the buffer out of it or touches
        // its bytes until they are all gone.
        unsafe { self.lender.lend(start, len) }
    }

    /// Gives the buffer back, once every view of it is gone.
    pub async fn reclaim(&mut self, reactor: &Handle) -> BufMut {
        while !self.lender.is_repaid() {
            // A read has failed, and the device still holds a part of its buffer.
            reactor.sleep(Duration::from_millis(1)).await;
        }
        self.held.take().expect("a buffer was lent")
    }
}

impl Drop for Buf {
    fn drop(&mut self) {
        if Rc::strong_count(&self.memory) == 1
            && let Some(home) = self.memory.home.upgrade()
        {
            let Memory { start, len, .. } = *self.memory;
            home.borrow_mut().push(BufMut(Buf { memory: self.memory.clone(), start, len }));
        }
    }
}

impl Deref for Buf {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: `memory` keeps the range alive, and no writable view overlaps it.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl Deref for BufMut {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for BufMut {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: `memory` keeps the range alive, and no other view overlaps it.
        unsafe { slice::from_raw_parts_mut(self.0.start.as_ptr(), self.0.len) }
    }
}

impl fmt::Debug for Buf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Buf({} bytes)", self.len)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn halves_are_written_apart_and_joined() {
        let mut back = crate::allocate(8192).unwrap();
        let mut front = back.split_to(4096);
        front.fill(1);
        back.fill(2);
        front.join(back);
        assert_eq!((front.len(), front[4095], front[4096]), (8192, 1, 2));
    }

    #[test]
    fn a_shared_view_cannot_be_changed() {
        let mut buf = crate::allocate(4096).unwrap().freeze();
        let other = buf.slice(1..2);
        assert!(buf.get_mut().is_none());
        drop(other);
        assert!(buf.get_mut().is_some());
    }

    #[test]
    fn a_loan_lasts_as_long_as_any_part_of_it() {
        let (mut bytes, lender) = ([7u8; 16], super::Lender::default());
        // SAFETY: `bytes` outlives the views and is not otherwise used.
        let view = unsafe { lender.lend(std::ptr::NonNull::from(&mut bytes).cast(), 16) };
        let mut part = view.freeze().slice(4..8);
        assert!(*part == [7; 4] && part.get_mut().is_none() && !lender.is_repaid());
        drop(part);
        assert!(lender.is_repaid());
    }

    #[test]
    #[should_panic(expected = "not adjacent")]
    fn joining_out_of_order_is_refused() {
        let mut back = crate::allocate(8192).unwrap();
        let front = back.split_to(4096);
        back.join(front);
    }
}
