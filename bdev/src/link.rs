//! The link between host and drive: a device that counts what crosses it.

use std::cell::Cell;
use std::io;
use std::rc::Rc;

use crate::{Bdev, Buf, BufMut, Info, Io, Registration, Vendor};

/// What has crossed a [`Link`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkTraffic {
    /// Commands of every kind, flushes included.
    pub commands: u64,
    /// Flushes.
    pub flushes: u64,
    /// Data sent by writes and vendor commands.
    pub bytes_to_drive: u64,
    /// Data fetched by reads and vendor commands.
    pub bytes_from_drive: u64,
}

/// Forwards everything to the device on its far side.
pub struct Link {
    far: Rc<dyn Bdev>,
    traffic: Cell<LinkTraffic>,
}

impl Link {
    /// Puts a link in front of `far`.
    pub fn new(far: Rc<dyn Bdev>) -> Link {
        Link { far, traffic: Cell::default() }
    }

    /// The totals so far.
    pub fn traffic(&self) -> LinkTraffic {
        self.traffic.get()
    }

    fn count(&self, to_drive: usize, from_drive: usize, flush: bool) {
        self.traffic.update(|sum| LinkTraffic {
            commands: sum.commands + 1,
            flushes: sum.flushes + u64::from(flush),
            bytes_to_drive: sum.bytes_to_drive + to_drive as u64,
            bytes_from_drive: sum.bytes_from_drive + from_drive as u64,
        });
    }
}

impl Bdev for Link {
    fn info(&self) -> Info {
        self.far.info()
    }

    fn read(&self, offset: u64, into: BufMut) -> Io<BufMut> {
        self.count(0, into.len(), false);
        self.far.read(offset, into)
    }

    fn write(&self, offset: u64, parts: &[Buf]) -> Io<()> {
        self.count(parts.iter().map(|part| part.len()).sum(), 0, false);
        self.far.write(offset, parts)
    }

    fn flush(&self) -> Io<()> {
        self.count(0, 0, true);
        self.far.flush()
    }

    fn unmap(&self, offset: u64, len: u64) -> Io<()> {
        self.count(0, 0, false);
        self.far.unmap(offset, len)
    }

    fn vendor(&self, command: Vendor, data: BufMut) -> Io<(u32, BufMut)> {
        let moved = |direction| if command.opcode & direction == 0 { 0 } else { data.len() };
        self.count(moved(1), moved(2), false);
        self.far.vendor(command, data)
    }

    fn vendor_limit(&self) -> usize {
        self.far.vendor_limit()
    }

    fn allocate(&self, len: usize) -> io::Result<BufMut> {
        self.far.allocate(len)
    }

    fn register(&self, address: usize, len: usize, hugepages: bool) -> Option<Registration> {
        self.far.register(address, len, hugepages)
    }
}
