//! A device that is only read, with whatever is written to it kept in memory. Recovery runs on it
//! as on any other, so what awaits recovery can be read without a write to the media.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;

use bdev::{Bdev, Budget, Buf, BufMut, Info, Io, Pool, Reservation, check_range};
use format::{BLOCK, BLOCK_BYTES, Superblock};
use reactor::Handle;
use rustc_hash::FxHashMap;

use crate::media::RUN_BLOCKS;

const RUN: usize = RUN_BLOCKS as usize * BLOCK;
/// The unreadable blocks that are logged one by one.
const REPORTED: u64 = 16;

/// Never sends a write, a flush or an unmap to the device below it. A block that cannot be read
/// there, or that is past its end, reads as zeros, and so fails its checksum as a damaged one does.
pub struct Overlay {
    reactor: Handle,
    size: u64,
    layers: Rc<Layers>,
    /// For what has been written, if that is limited.
    memory: RefCell<Option<Reservation>>,
}

struct Layers {
    base: Rc<dyn Bdev>,
    base_size: u64,
    /// A read that fails keeps its buffer, so the caller's cannot be given to the device.
    buffers: Pool,
    written: RefCell<FxHashMap<u64, Box<[u8]>>>,
    failures: Cell<u64>,
}

impl Overlay {
    /// Covers `base`. If that has been cut short, this is as large as its file system.
    pub async fn new(reactor: Handle, base: Rc<dyn Bdev>) -> io::Result<Overlay> {
        let (buffers, base_size) = (Pool::new(base.clone(), RUN, 4)?, base.info().size);
        let (written, failures) = Default::default();
        let layers = Rc::new(Layers { base, base_size, buffers, written, failures });
        let mut pair = [0; 2 * BLOCK];
        layers.read(0, &mut pair).await;
        let found = Superblock::choose([0, BLOCK].map(|at| Superblock::decode(&pair[at..])));
        let size = found.map_or(0, |found| found.layout.end().offset()).max(base_size);
        if size > base_size {
            let missing = size - base_size;
            tracing::warn!(event = "cut_short", "the last {missing} bytes of the device are gone");
        }
        Ok(Overlay { reactor, size, layers, memory: RefCell::default() })
    }

    /// Has writes fail once `budget` has no room for them.
    pub fn limit_to(&self, budget: &Budget) {
        self.memory.replace(budget.reserve(0));
    }

    fn make_room(&self, len: usize) -> io::Result<()> {
        let blocks = self.layers.written.borrow().len() + len / BLOCK;
        // Each block has an entry in the table too.
        let bytes = blocks as u64 * (BLOCK_BYTES + 64);
        if self.memory.borrow_mut().as_mut().is_some_and(|memory| !memory.resize(bytes)) {
            let text = "not enough memory to recover without writing; raise --memory or the cgroup's limit";
            return Err(io::Error::new(io::ErrorKind::OutOfMemory, text));
        }
        Ok(())
    }
}

impl Layers {
    async fn read(&self, offset: u64, into: &mut [u8]) {
        for (offset, run) in (offset..).step_by(RUN).zip(into.chunks_mut(RUN)) {
            if self.read_base(offset, run).await.is_ok() {
                continue;
            }
            for (offset, block) in (offset..).step_by(BLOCK).zip(run.chunks_mut(BLOCK)) {
                if let Err(error) = self.read_base(offset, block).await {
                    block.fill(0);
                    self.report(offset, &error);
                }
            }
        }
        let written = self.written.borrow();
        for (index, block) in (offset / BLOCK_BYTES..).zip(into.chunks_mut(BLOCK)) {
            written.get(&index).inspect(|newer| block.copy_from_slice(newer));
        }
    }

    async fn read_base(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        check_range(self.base_size, offset, into.len())?;
        let buffer = self.buffers.take().truncated(into.len());
        into.copy_from_slice(&self.base.read(offset, buffer).await?);
        Ok(())
    }

    fn report(&self, offset: u64, error: &io::Error) {
        if offset < self.base_size && self.failures.replace(self.failures.get() + 1) < REPORTED {
            let block = offset / BLOCK_BYTES;
            tracing::warn!(event = "unreadable", block, "a block is taken as damaged: {error}");
        }
    }
}

impl Bdev for Overlay {
    fn info(&self) -> Info {
        Info { size: self.size, ..self.layers.base.info() }
    }

    fn read(&self, offset: u64, mut into: BufMut) -> Io<BufMut> {
        if let Err(error) = check_range(self.size, offset, into.len()) {
            return Io::ready(Err(error));
        }
        let ((done, io), layers) = (Io::pending(), self.layers.clone());
        self.reactor.spawn(async move {
            layers.read(offset, &mut into).await;
            done.complete(Ok(into));
        });
        io
    }

    fn write(&self, offset: u64, parts: &[Buf]) -> Io<()> {
        let len = parts.iter().map(|part| part.len()).sum();
        Io::ready(check_range(self.size, offset, len).and_then(|()| self.make_room(len)).map(
            |()| {
                let blocks = parts.iter().flat_map(|part| part.chunks(BLOCK)).map(Box::from);
                self.layers.written.borrow_mut().extend((offset / BLOCK_BYTES..).zip(blocks));
            },
        ))
    }

    fn flush(&self) -> Io<()> {
        Io::ready(Ok(()))
    }

    fn allocate(&self, len: usize) -> io::Result<BufMut> {
        self.layers.base.allocate(len)
    }
}
