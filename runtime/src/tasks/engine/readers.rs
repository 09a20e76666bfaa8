//! The reads of file data that are in flight, and reading a piece again after a fault.

use std::cell::Cell;
use std::io;
use std::rc::Rc;

use bdev::{Bdev, Buf, BufMut, Io, Pool, ReadFault, Retrier, RetryCounts};
use format::{BLOCK, DeviceBlock, Pointer, Superblock};
use protocol::status::ReadFaults;
use reactor::{Event, Handle};

use crate::config::MAX_IO;

/// The bounce buffers: enough for two of the longest reads.
const BOUNCES: usize = 2 * (MAX_IO / BLOCK + 1);

/// The reads in flight. Space that a pointer has left is not reused until those that may have
/// seen the old pointer have ended.
pub struct Readers {
    device: Rc<dyn Bdev>,
    /// By `side`: reads that began since the last `drain`, and before it.
    counts: [Cell<u32>; 2],
    side: Cell<usize>,
    ended: Event,
    /// For pieces that cannot go straight to the caller's buffer.
    bounce: Pool,
    bouncing: Cell<usize>,
    retrier: Retrier,
}

impl Readers {
    pub fn new(reactor: Handle, device: Rc<dyn Bdev>) -> io::Result<Readers> {
        Ok(Readers {
            counts: Default::default(),
            side: Cell::new(0),
            ended: Event::default(),
            bouncing: Cell::new(0),
            retrier: Retrier::new(reactor),
            bounce: Pool::new(device.clone(), 2 * BLOCK, BOUNCES)?,
            device,
        })
    }

    /// The runtime's own reads that have gone wrong.
    pub fn faults(&self) -> ReadFaults {
        let RetryCounts { retries, recovered, unrecovered } = self.retrier.counts();
        ReadFaults { retries, recovered, unrecovered }
    }

    /// Runs a read that takes up to `bounces` buffers, once those are free.
    pub async fn during<T>(&self, bounces: usize, read: impl Future<Output = T>) -> T {
        let count = &self.counts[self.side.get()];
        count.update(|count| count + 1);
        self.ended.until(|| self.bouncing.get() + bounces <= BOUNCES).await;
        self.bouncing.update(|taken| taken + bounces);
        let result = read.await;
        self.bouncing.update(|taken| taken - bounces);
        count.update(|count| count - 1);
        self.ended.notify();
        result
    }

    /// Waits for the reads that have begun. One caller at a time.
    pub async fn drain(&self) {
        let old = self.side.replace(1 - self.side.get());
        self.ended.until(|| self.counts[old].get() == 0).await;
    }

    /// Starts to read the blocks that hold a piece into a bounce buffer.
    pub fn bounce(&self, pointer: Pointer) -> Io<BufMut> {
        let extent = pointer.extent();
        self.device
            .read(extent.start.offset(), self.bounce.take().truncated(extent.bytes() as usize))
    }

    /// Reads a piece by itself until it is whole, or the tries are used up. `fault` is what a read
    /// that had it in it has met.
    pub async fn reread(
        &self,
        pointer: Pointer,
        fault: Option<ReadFault>,
    ) -> Result<Buf, ReadFault> {
        let read = async || verify(pointer, self.bounce(pointer).await);
        match fault {
            Some(fault) => self.retrier.after(fault, read).await,
            None => self.retrier.run(read).await,
        }
    }

    /// Whether reads go wrong wherever they are made, judging by the two superblocks.
    pub async fn is_in_outage(&self) -> bool {
        for copy in [0, 1].map(DeviceBlock) {
            let read = self.device.read(copy.offset(), self.bounce.take().truncated(BLOCK));
            if read.await.is_ok_and(|block| Superblock::decode(&block).is_ok()) {
                return false;
            }
        }
        true
    }
}

/// The piece that `pointer` leads to, out of the blocks that hold it.
pub fn verify(pointer: Pointer, blocks: io::Result<BufMut>) -> Result<Buf, ReadFault> {
    let blocks = blocks?.freeze();
    pointer.verify(&blocks).ok_or(ReadFault::Corrupt)?;
    let start = (pointer.address() - pointer.extent().start.offset()) as usize;
    Ok(blocks.slice(start..start + pointer.len()))
}
