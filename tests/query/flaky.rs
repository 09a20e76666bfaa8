//! A device that gives wrong bytes for the reads that a test chooses, while its media are sound.

use std::cell::RefCell;
use std::io;
use std::ops::Range;
use std::rc::Rc;

use bdev::{Bdev, Buf, BufMut, Info, Io};
use format::BLOCK;
use reactor::Handle;

type Chooser = Box<dyn FnMut(Range<u64>) -> bool>;

pub struct Flaky {
    reactor: Handle,
    device: Rc<dyn Bdev>,
    chooser: RefCell<Option<Chooser>>,
}

impl Flaky {
    pub fn new(reactor: Handle, device: Rc<dyn Bdev>) -> Flaky {
        Flaky { reactor, device, chooser: RefCell::default() }
    }

    /// Asks `chooser` about the blocks of each read, and spoils all of them if it says so.
    pub fn misread_when(&self, chooser: impl FnMut(Range<u64>) -> bool + 'static) {
        self.chooser.replace(Some(Box::new(chooser)));
    }
}

impl Bdev for Flaky {
    fn read(&self, offset: u64, into: BufMut) -> Io<BufMut> {
        let blocks = offset / BLOCK as u64..(offset + into.len() as u64) / BLOCK as u64;
        let is_chosen = self.chooser.borrow_mut().as_mut().is_some_and(|chooser| chooser(blocks));
        let read = self.device.read(offset, into);
        if !is_chosen {
            return read;
        }
        let (done, io) = Io::pending();
        self.reactor.spawn(async move {
            let mut result = read.await;
            result.iter_mut().flat_map(|bytes| bytes.iter_mut()).for_each(|byte| *byte ^= 1);
            done.complete(result);
        });
        io
    }

    fn write(&self, offset: u64, parts: &[Buf]) -> Io<()> {
        self.device.write(offset, parts)
    }

    fn unmap(&self, offset: u64, len: u64) -> Io<()> {
        self.device.unmap(offset, len)
    }

    fn flush(&self) -> Io<()> {
        self.device.flush()
    }

    fn allocate(&self, len: usize) -> io::Result<BufMut> {
        self.device.allocate(len)
    }

    fn info(&self) -> Info {
        self.device.info()
    }
}
