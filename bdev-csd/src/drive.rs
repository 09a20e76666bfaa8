//! The drive as a block device.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use bdev::{Bdev, Budget, Buf, BufMut, Info, Io, Registration, Vendor, until_deadline};
use format::BLOCK;
use format::Owner;
use format::{Superblock, SuperblockError};
use protocol::command::{FETCH, SEND};
use reactor::{Event, Handle, Meter};

use crate::calls::{Calls, refuse};
use crate::error::{Error, Result};
use crate::media::Media;
use crate::overlay::Overlay;
use crate::service::Service;

/// The drive's settings.
#[derive(Clone, Debug)]
pub struct Config {
    /// Memory for pages of the metadata tree.
    pub cache_bytes: usize,
    /// Memory for queries. A runtime in the same process shares it.
    pub query_memory: Budget,
}

impl Default for Config {
    fn default() -> Config {
        Config { cache_bytes: 32 << 20, query_memory: Budget::new(32 << 20) }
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
    answered: Event,
    meter: Meter,
}

impl Drive {
    /// Allocates the drive's memory. It reads nothing until a runtime opens it.
    pub fn new(reactor: Handle, base: Rc<dyn Bdev>, config: Config) -> io::Result<Drive> {
        let cache_pages = config.cache_bytes / BLOCK;
        let media = Rc::new(Media::new(reactor, base, cache_pages)?);
        let service = Service::new(media.clone(), cache_pages, config.query_memory)?;
        let (answered, meter) = Default::default();
        let shared = Shared { service, calls: RefCell::new(Calls::new()), answered, meter };
        Ok(Drive { media, shared: Rc::new(shared) })
    }

    /// The time spent running vendor commands, less their waits for the device.
    pub fn busy(&self) -> Duration {
        self.shared.meter.total()
    }

    /// Names the runtime for which the file system is opened. Without this it is opened for nobody,
    /// after which no runtime can resume.
    pub fn owned_by(self, owner: Owner) -> Drive {
        self.shared.service.owner.set(owner);
        self
    }

    /// A drive that opens what it can of a damaged file system, and one that it may not write. All
    /// that it gives up is given up in the `overlay` alone.
    pub fn salvaging(reactor: Handle, overlay: Rc<Overlay>, config: Config) -> io::Result<Drive> {
        let drive = Drive::new(reactor, overlay, config)?;
        drive.shared.service.salvaging.set(true);
        Ok(drive)
    }

    /// Carries on for `owner`, who had the file system open when an earlier drive ended.
    pub(crate) fn resume(&self, owner: Owner) {
        self.shared.service.owner.set(owner);
        self.shared.service.resume();
    }

    /// The owner that the media names, and whether it has left. A runtime that resumes `expects` a
    /// file system there.
    pub(crate) async fn last_owner(&self, expects: bool) -> Result<(Owner, bool)> {
        let found = self.superblock(expects).await?.map(|found| (found.owner, found.epoch));
        let (owner, epoch) = found.unwrap_or_default();
        Ok((owner, epoch == 0 || owner == Owner::default()))
    }

    /// Names the owner on the media, if that holds a file system which this release may write. No call
    /// may be running.
    pub(crate) async fn record_owner(&self) -> Result<()> {
        let writable = self.superblock(false).await?.filter(|found| found.check_writable().is_ok());
        let Some(found) = writable else { return Ok(()) };
        let owner = self.shared.service.owner.get();
        Ok(self.media.write_superblock(&Superblock { owner, ..found }).await?)
    }

    async fn superblock(&self, is_expected: bool) -> Result<Option<Superblock>> {
        let is_expected = is_expected && !self.info().volatile;
        let read = async || self.media.read_superblock().await;
        let may_pass =
            |error: &Error| matches!(error, Error::Io(_)) || (is_expected && error.may_pass());
        match until_deadline(&self.media.reactor, read, may_pass).await {
            Err(error @ Error::Io(_)) => Err(error),
            Err(error @ Error::Superblock(SuperblockError::Damaged)) if is_expected => Err(error),
            // Opening says what else is wrong.
            read => Ok(read.ok().map(|(superblock, _)| superblock)),
        }
    }

    pub(crate) async fn finish_calls(&self) {
        self.shared.answered.until(|| !self.shared.calls.borrow().any_running()).await;
    }

    fn send(&self, call: u32, dword: u32, part: BufMut) -> Io<(u32, BufMut)> {
        let (io, request) = self.shared.calls.borrow_mut().send(call, dword, part);
        if let Some(request) = request {
            let (shared, reactor) = (self.shared.clone(), self.media.reactor.clone());
            self.media.reactor.spawn(async move {
                let reply = shared.meter.run(&reactor, shared.service.answer(&request)).await;
                shared.calls.borrow_mut().answer(call, reply);
                shared.answered.notify();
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
