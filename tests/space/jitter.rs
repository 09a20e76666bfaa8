//! A device whose commands take effect late and out of order.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use bdev::{Bdev, Buf, BufMut, Info, Io};
use reactor::Handle;

pub struct Jitter {
    reactor: Handle,
    base: Rc<dyn Bdev>,
    random: RefCell<fastrand::Rng>,
}

impl Jitter {
    pub fn new(reactor: Handle, base: Rc<dyn Bdev>, seed: u64) -> Jitter {
        Jitter { reactor, base, random: fastrand::Rng::with_seed(seed).into() }
    }

    /// A rare command takes longer than collecting a whole section does.
    fn later<T: 'static>(&self, command: impl FnOnce(&dyn Bdev) -> Io<T> + 'static) -> Io<T> {
        let mut random = self.random.borrow_mut();
        let longest = if random.u32(..400) == 0 { 100_000 } else { 200 };
        let delay = Duration::from_micros(random.u64(..longest));
        let ((done, io), clock, base) = (Io::pending(), self.reactor.clone(), self.base.clone());
        self.reactor.spawn(async move {
            clock.sleep(delay).await;
            done.complete(command(&*base).await);
        });
        io
    }
}

impl Bdev for Jitter {
    fn info(&self) -> Info {
        self.base.info()
    }

    fn read(&self, offset: u64, into: BufMut) -> Io<BufMut> {
        self.later(move |base| base.read(offset, into))
    }

    fn write(&self, offset: u64, parts: &[Buf]) -> Io<()> {
        let parts = parts.to_vec();
        self.later(move |base| base.write(offset, &parts))
    }

    fn flush(&self) -> Io<()> {
        self.later(|base| base.flush())
    }

    /// Wipes the range, so that whoever still reads it finds out.
    fn unmap(&self, offset: u64, len: u64) -> Io<()> {
        self.write(offset, &[bdev::allocate(len as usize).unwrap().freeze()])
    }
}
