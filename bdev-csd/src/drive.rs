//! The drive as a block device.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use bdev::{Bdev, Buf, BufMut, Handle, Info, Io, Meter, Registration, Vendor};
use format::BLOCK;
use format::command::{FETCH, SEND};

use crate::calls::{Calls, refuse};
use crate::media::Media;
use crate::service::Service;

/// The drive's settings.
#[derive(Clone, Debug)]
pub struct Config {
    /// Memory for pages of the metadata tree.
    pub cache_bytes: usize,
}

impl Default for Config {
    fn default() -> Config {
        Config { cache_bytes: 32 << 20 }
    }
}

/// Passes block I/O to the device below it, and runs vendor commands there.
pub struct Drive {
    media: Rc<Media>,
    shared: Rc<Shared>,
}

struct Shared {
    service: Service,
    calls: RefCell<Calls>,
    meter: Meter,
}

impl Drive {
    /// Allocates the drive's memory. It reads nothing until a runtime opens it.
    pub fn new(reactor: Handle, base: Rc<dyn Bdev>, config: Config) -> io::Result<Drive> {
        let cache_pages = config.cache_bytes / BLOCK;
        let media = Rc::new(Media::new(reactor, base, cache_pages)?);
        let service = Service::new(media.clone(), cache_pages)?;
        let shared = Shared { service, calls: RefCell::new(Calls::new()), meter: Meter::default() };
        Ok(Drive { media, shared: Rc::new(shared) })
    }

    /// The time spent running vendor commands, less their waits for the device.
    pub fn busy(&self) -> Duration {
        self.shared.meter.total()
    }

    fn send(&self, call: u32, dword: u32, part: BufMut) -> Io<(u32, BufMut)> {
        let (io, request) = self.shared.calls.borrow_mut().send(call, dword, part);
        if let Some(request) = request {
            let (shared, reactor) = (self.shared.clone(), self.media.reactor.clone());
            self.media.reactor.spawn(async move {
                let reply = shared.meter.run(&reactor, shared.service.answer(&request)).await;
                shared.calls.borrow_mut().answer(call, reply);
            });
        }
        io
    }
}

impl Bdev for Drive {
    fn info(&self) -> Info {
        self.media.device.info()
    }

    fn read(&self, offset: u64, into: BufMut) -> Io<BufMut> {
        self.media.device.read(offset, into)
    }

    fn write(&self, offset: u64, parts: &[Buf]) -> Io<()> {
        self.media.device.write(offset, parts)
    }

    fn flush(&self) -> Io<()> {
        self.media.flush()
    }

    fn unmap(&self, offset: u64, len: u64) -> Io<()> {
        self.media.device.unmap(offset, len)
    }

    fn vendor(&self, command: Vendor, data: BufMut) -> Io<(u32, BufMut)> {
        match command.opcode {
            SEND => self.send(command.cdw12, command.cdw13, data),
            FETCH => self.shared.calls.borrow().fetch(command.cdw12, command.cdw13, data),
            _ => refuse("unknown vendor opcode"),
        }
    }

    fn allocate(&self, len: usize) -> io::Result<BufMut> {
        self.media.device.allocate(len)
    }

    fn register(&self, address: usize, len: usize, hugepages: bool) -> Option<Registration> {
        self.media.device.register(address, len, hugepages)
    }
}
