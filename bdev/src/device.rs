//! The one trait behind which every device sits.

use std::any::Any;
use std::io;

use crate::{Buf, BufMut, Io};

/// What a device says of itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Info {
    /// Names the device for people, such as `malloc:1G` or a path.
    pub name: String,
    /// Capacity in bytes.
    pub size: u64,
    /// The contents end with the process.
    pub volatile: bool,
}

/// An NVMe vendor-specific I/O command, less its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Vendor {
    /// 0x80 or above. The low two bits give the direction: 1 to the device, 2 from it.
    pub opcode: u8,
    /// Command dword 12.
    pub cdw12: u32,
    /// Command dword 13.
    pub cdw13: u32,
    /// Command dwords 14 and 15, which name the sender's session with a drive across a link.
    pub session: u64,
}

impl Vendor {
    /// The most data that one command carries: SPDK's default for NVMe-oF, which never splits one.
    pub const MAX_DATA: usize = 128 << 10;
}

/// Keeps memory registered with a device until it is dropped.
pub type Registration = Box<dyn Any>;

/// A block device, owned by one reactor.
///
/// An operation starts when its method is called and runs to its end even if the returned future
/// is dropped. Operations in flight are unordered. Offsets, lengths and buffer addresses of reads
/// and writes are multiples of [`ALIGN`](crate::ALIGN); a device splits whatever is too large for
/// it and queues whatever it has no room for.
pub trait Bdev {
    /// Describes the device.
    fn info(&self) -> Info;

    /// Fills `into` from `offset` and hands it back.
    fn read(&self, offset: u64, into: BufMut) -> Io<BufMut>;

    /// Writes `parts` end to end from `offset`.
    fn write(&self, offset: u64, parts: &[Buf]) -> Io<()>;

    /// Makes durable every write that completed before this call.
    fn flush(&self) -> Io<()>;

    /// Says that a range holds nothing of value. It may then read as anything. A device that would
    /// gain nothing from knowing ignores this.
    fn unmap(&self, _offset: u64, _len: u64) -> Io<()> {
        Io::ready(Ok(()))
    }

    /// Runs a vendor command that sends or fills `data`. Gives completion dword 0 and the buffer.
    fn vendor(&self, _command: Vendor, _data: BufMut) -> Io<(u32, BufMut)> {
        Io::ready(Err(io::Error::new(io::ErrorKind::Unsupported, "not a computational drive")))
    }

    /// The most data that a vendor command to this device may carry.
    fn vendor_limit(&self) -> usize {
        Vendor::MAX_DATA
    }

    /// Allocates pre-faulted memory, holding anything, that the device can transfer to and from.
    fn allocate(&self, len: usize) -> io::Result<BufMut> {
        crate::allocate(len)
    }

    /// Lets the device transfer to and from a mapping made elsewhere, such as a client's region.
    /// Gives `None` if it cannot, and transfers must then go through memory from `allocate`.
    /// Drop the registration after the last transfer and before the mapping.
    fn register(&self, _address: usize, _len: usize, _hugepages: bool) -> Option<Registration> {
        Some(Box::new(()))
    }
}

/// Refuses a transfer that is misaligned or runs past the end of a device of `size` bytes.
pub fn check_range(size: u64, offset: u64, len: usize) -> io::Result<()> {
    let aligned = (offset | len as u64).is_multiple_of(crate::ALIGN as u64);
    if aligned && offset.checked_add(len as u64).is_some_and(|end| end <= size) {
        return Ok(());
    }
    let text = format!("{len} bytes at {offset} are not whole blocks of a {size}-byte device");
    Err(io::Error::new(io::ErrorKind::InvalidInput, text))
}
