//! Recycled transfer buffers of one size.

use std::io;
use std::rc::Rc;

use crate::buf::FreeList;
use crate::{Bdev, BufMut};

/// Hands out buffers, which come back by themselves when their last view is dropped.
pub struct Pool {
    device: Rc<dyn Bdev>,
    buf_len: usize,
    free: Rc<FreeList>,
}

impl Pool {
    /// Allocates `count` buffers of `buf_len` bytes that `device` can transfer.
    pub fn new(device: Rc<dyn Bdev>, buf_len: usize, count: usize) -> io::Result<Pool> {
        let pool = Pool { device, buf_len, free: Rc::default() };
        pool.grow(count)?;
        Ok(pool)
    }

    /// The length of each buffer.
    pub fn buf_len(&self) -> usize {
        self.buf_len
    }

    /// Takes the buffer returned last, which is the likeliest to be in the CPU's cache. It holds
    /// whatever it held before.
    ///
    /// Callers bound how many buffers they hold. Past the initial count the pool grows, and like
    /// any collection it panics if there is no memory.
    pub fn take(&self) -> BufMut {
        loop {
            if let Some(buf) = self.free.borrow_mut().pop() {
                return buf;
            }
            self.grow((64usize << 10).div_ceil(self.buf_len)).expect("memory for transfer buffers");
        }
    }

    fn grow(&self, count: usize) -> io::Result<()> {
        if count > 0 {
            let mut slab = self.device.allocate(count * self.buf_len)?;
            let bufs =
                (0..count).map(|_| slab.split_to(self.buf_len).pooled(Rc::downgrade(&self.free)));
            self.free.borrow_mut().extend(bufs);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Malloc;

    #[test]
    fn a_buffer_returns_whole_with_its_last_view() {
        let pool = Pool::new(Rc::new(Malloc::new(4096).unwrap()), 8192, 1).unwrap();
        let first = pool.take().freeze();
        let (address, part) = (first.as_ptr(), first.slice(100..200));
        drop(first);
        let second = pool.take();
        assert_ne!(second.as_ptr(), address);
        drop(part);
        let again = pool.take();
        assert_eq!((again.as_ptr(), again.len()), (address, 8192));
    }
}
