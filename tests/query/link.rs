//! A link like a bad network: vendor commands arrive late, and some arrive twice.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use bdev::{Bdev, Buf, BufMut, Info, Io, Vendor};
use reactor::Handle;

pub struct Lossy {
    pub reactor: Handle,
    pub drive: Rc<dyn Bdev>,
    pub random: RefCell<fastrand::Rng>,
}

impl Bdev for Lossy {
    fn vendor(&self, command: Vendor, mut data: BufMut) -> Io<(u32, BufMut)> {
        let (clock, drive, (done, io)) = (self.reactor.clone(), self.drive.clone(), Io::pending());
        // A rare one is overtaken by a whole checkpoint.
        let (sendings, micros) = match self.random.borrow_mut().u32(..200) {
            0 => (1, 20_000),
            draw => (1 + u32::from(draw < 10), draw / 8),
        };
        self.reactor.spawn(async move {
            clock.sleep(Duration::from_micros(micros.into())).await;
            for _ in 1..sendings {
                data = drive.vendor(command, data).await.unwrap().1;
            }
            done.complete(drive.vendor(command, data).await);
        });
        io
    }

    fn read(&self, offset: u64, into: BufMut) -> Io<BufMut> {
        self.drive.read(offset, into)
    }

    fn write(&self, offset: u64, parts: &[Buf]) -> Io<()> {
        self.drive.write(offset, parts)
    }

    fn unmap(&self, offset: u64, len: u64) -> Io<()> {
        self.drive.unmap(offset, len)
    }

    fn flush(&self) -> Io<()> {
        self.drive.flush()
    }

    fn allocate(&self, len: usize) -> io::Result<BufMut> {
        self.drive.allocate(len)
    }

    fn info(&self) -> Info {
        self.drive.info()
    }
}
