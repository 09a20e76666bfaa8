//! An SPDK bdev behind the block-device trait.
//!
//! Opening a [`Device`] for writing claims the bdev. `inspect` and `layer` describe the stack of
//! bdevs beneath it, and `durability` refuses a stack whose flush cannot be trusted. Each operation
//! becomes a `transfer`, which is cut into pieces. The `queue` submits those in order, through the
//! `channel`, as SPDK has room. A transfer owns its buffers and keeps the bdev open until its last
//! piece has completed, so dropping a future or the device never frees memory that SPDK still uses.

mod channel;
mod durability;
mod inspect;
mod layer;
mod queue;
mod transfer;

use std::cell::Cell;
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use bdev::{Bdev, Buf, BufMut, Info, Io, IoCache, Registration, Vendor, check_range};

use crate::{App, Module};
use channel::Metadata;
use inspect::BdevRef;
use layer::Layer;
pub use layer::{Extent, RedundantArray};
use queue::Queue;
use transfer::Operation;

const CLAIM_RETRIES: usize = 50;

/// What a bdev is like, and how it is used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Traits {
    /// Its block size.
    pub sector_bytes: u32,
    /// The most that it moves in one command, if it has a limit.
    pub max_transfer_bytes: Option<u32>,
    /// It has a write cache, and is sent flushes.
    pub flushes: bool,
    /// It is told of free space.
    pub unmaps: bool,
    /// It is, or is stacked on, an NVMe controller on the PCI bus.
    pub pci: bool,
    /// Its UUID.
    pub uuid: [u8; 16],
}

/// An open SPDK bdev, which nobody else can write. If it is removed, every operation fails.
pub struct Device {
    app: App,
    info: Info,
    stack: Layer,
    traits: Traits,
    longest_flush: u64,
    zero_copy_bytes: Cell<u64>,
    queue: Rc<Queue>,
    ios: IoCache<()>,
    reads: IoCache<BufMut>,
}

impl Device {
    /// Opens the bdev `name` and claims it for `claimant`. Refuses one that would acknowledge a
    /// flush without making writes durable, unless it is plainly volatile.
    pub async fn open(app: &App, name: &str, claimant: Module) -> io::Result<Device> {
        inspect::examined(app).await?;
        // lvol closes its descriptor only some turns after it has finished examining.
        for _ in 0..CLAIM_RETRIES {
            match Device::new(app, name, Some(claimant)) {
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {}
                outcome => return outcome,
            }
            app.reactor().sleep(Duration::from_millis(1)).await;
        }
        Device::new(app, name, Some(claimant))
    }

    /// Opens the bdev `name` only to read it, whoever has claimed it.
    pub fn open_to_read(app: &App, name: &str) -> io::Result<Device> {
        Device::new(app, name, None)
    }

    fn new(app: &App, name: &str, claimant: Option<Module>) -> io::Result<Device> {
        let refuse = |text| io::Error::new(io::ErrorKind::Unsupported, text);
        let found = BdevRef::by_name(app, name)?;
        let (size, stack) = (found.size().map_err(refuse)?, found.layer(app)?);
        let durability = stack.durability(inspect::nvme_flushes()).map_err(refuse)?;
        stack.check_metadata().map_err(refuse)?;
        if let Some(layer) =
            stack.all().iter().find(|layer| layer.details["aio"]["readonly"] == true)
        {
            return Err(refuse(format!(
                "{} is read-only; remove \"readonly\" from it",
                layer.name
            )));
        }
        let (sector_bytes, max_transfer_bytes, uuid) = found.limits();
        let (flushes, unmaps) = (stack.wants_flushes(durability), stack.gains_from_unmap());
        let pci = stack.all().into_iter().flat_map(transports).any(|name| name == "PCIe");
        Ok(Device {
            app: app.clone(),
            queue: Queue::open(app, &stack.name, claimant, metadata_for(app, &stack)?)?,
            info: Info { name: stack.name.clone(), size, volatile: durability.volatile },
            traits: Traits { sector_bytes, max_transfer_bytes, flushes, unmaps, pci, uuid },
            longest_flush: stack.longest_flush(),
            zero_copy_bytes: Cell::default(),
            stack,
            ios: IoCache::default(),
            reads: IoCache::default(),
        })
    }

    /// The properties of the bdev.
    pub fn traits(&self) -> Traits {
        self.traits
    }

    /// The bytes that it has been asked to read into memory given to [`Bdev::register`].
    pub fn zero_copy_bytes(&self) -> u64 {
        self.zero_copy_bytes.get()
    }

    /// The kernel's files and block devices beneath this bdev. SPDK does not lock them.
    pub fn files(&self) -> Vec<PathBuf> {
        let mut files: Vec<_> = self.stack.all().into_iter().filter_map(Layer::file).collect();
        files.sort();
        files.dedup();
        files
    }

    /// Where the bytes in `range` lie, in the bdevs at the bottom of the stack.
    pub fn extents(&self, range: Range<u64>) -> Vec<Extent> {
        self.stack.extents(range.clone(), range.start)
    }

    /// The arrays in the stack, at any depth, whose legs can come to differ.
    pub fn redundant_arrays(&self) -> Vec<RedundantArray> {
        self.stack.redundant_arrays()
    }

    /// The bdevs beneath this one that lie across a fabric, where a flush has to be taken on trust.
    pub fn remote_bdevs(&self) -> Vec<&str> {
        let remote = |layer: &&Layer| transports(layer).any(|name| name != "PCIe");
        self.stack.all().into_iter().filter(remote).map(|layer| layer.name.as_str()).collect()
    }
}

fn metadata_for(app: &App, bdev: &Layer) -> io::Result<Option<Metadata>> {
    let len = transfer::MAX_BYTES / bdev.block_bytes as usize * bdev.metadata_bytes as usize;
    if len == 0 {
        return Ok(None);
    }
    Ok(Some(Metadata { discarded: app.dma().allocate(len)?, zeros: app.dma().allocate(len)? }))
}

/// The transport of each path of an NVMe bdev.
fn transports(layer: &Layer) -> impl Iterator<Item = &serde_json::Value> {
    layer.details["nvme"].as_array().into_iter().flatten().map(|path| &path["trid"]["trtype"])
}

impl Bdev for Device {
    fn info(&self) -> Info {
        self.info.clone()
    }

    fn read(&self, offset: u64, into: BufMut) -> Io<BufMut> {
        if let Err(error) = check_range(self.info.size, offset, into.len()) {
            return Io::ready(Err(error));
        }
        if self.app.dma().is_foreign(into.as_ptr().addr()) {
            self.zero_copy_bytes.update(|bytes| bytes + into.len() as u64);
        }
        let (completer, io) = self.reads.pending();
        self.queue.start(Operation::Read(into, completer), offset, &[]);
        io
    }

    fn write(&self, offset: u64, parts: &[Buf]) -> Io<()> {
        let len = parts.iter().map(|part| part.len()).sum();
        if let Err(error) = check_range(self.info.size, offset, len) {
            return Io::ready(Err(error));
        }
        let (completer, io) = self.ios.pending();
        self.queue.start(Operation::Write(completer), offset, parts);
        io
    }

    fn flush(&self) -> Io<()> {
        if !self.traits.flushes {
            return Io::ready(self.queue.check_present());
        }
        let (completer, io) = self.ios.pending();
        let flush =
            Operation::Flush { len: self.info.size, longest: self.longest_flush, completer };
        self.queue.start(flush, 0, &[]);
        io
    }

    fn unmap(&self, offset: u64, len: u64) -> Io<()> {
        match check_range(self.info.size, offset, len as usize) {
            Ok(()) if self.traits.unmaps && len > 0 => {
                let (completer, io) = self.ios.pending();
                self.queue.start(Operation::Unmap(len, completer), offset, &[]);
                io
            }
            checked => Io::ready(checked),
        }
    }

    fn vendor(&self, command: Vendor, data: BufMut) -> Io<(u32, BufMut)> {
        // Lower opcodes are NVMe's own, and could make a controller overrun the buffer.
        if command.opcode < 0x80
            || data.len() > self.vendor_limit()
            || !data.len().is_multiple_of(4)
        {
            let text = format!("{command:?} with {} bytes is not a vendor command", data.len());
            return Io::ready(Err(io::Error::new(io::ErrorKind::InvalidInput, text)));
        }
        let (completer, io) = Io::pending();
        self.queue.start(Operation::Vendor(command, data, completer), 0, &[]);
        io
    }

    /// Neither SPDK nor a target splits a vendor command.
    fn vendor_limit(&self) -> usize {
        let limit = self.traits.max_transfer_bytes;
        limit.map_or(Vendor::MAX_DATA, |bytes| Vendor::MAX_DATA.min(bytes as usize))
    }

    fn allocate(&self, len: usize) -> io::Result<BufMut> {
        self.app.dma().allocate(len)
    }

    fn register(&self, address: usize, len: usize, hugepages: bool) -> Option<Registration> {
        Some(Box::new(self.app.dma().register_foreign(address, len, hugepages)?))
    }
}
