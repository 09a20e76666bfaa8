//! A volatile device in this process's memory.

use std::cell::RefCell;
use std::io;

use crate::device::check_range;
use crate::{Bdev, Buf, BufMut, Info, Io};

/// A device whose operations are copies that finish at once.
pub struct Malloc {
    bytes: RefCell<BufMut>,
}

impl Malloc {
    /// Allocates and pre-faults `size` bytes.
    pub fn new(size: usize) -> io::Result<Malloc> {
        Ok(Malloc { bytes: RefCell::new(crate::allocate(size)?) })
    }
}

impl Bdev for Malloc {
    fn info(&self) -> Info {
        let size = self.bytes.borrow().len() as u64;
        Info { name: "malloc".into(), size, volatile: true }
    }

    fn read(&self, offset: u64, mut into: BufMut) -> Io<BufMut> {
        let (bytes, len) = (self.bytes.borrow(), into.len());
        Io::ready(check_range(bytes.len() as u64, offset, len).map(|()| {
            into.copy_from_slice(&bytes[offset as usize..][..len]);
            into
        }))
    }

    fn write(&self, offset: u64, parts: &[Buf]) -> Io<()> {
        let mut bytes = self.bytes.borrow_mut();
        let len = parts.iter().map(|part| part.len()).sum();
        Io::ready(check_range(bytes.len() as u64, offset, len).map(|()| {
            crate::uncached::gather(
                &mut bytes[offset as usize..],
                parts.iter().map(|part| &**part),
            );
        }))
    }

    fn flush(&self) -> Io<()> {
        Io::ready(Ok(()))
    }
}
