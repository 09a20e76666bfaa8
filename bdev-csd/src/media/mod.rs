//! The drive's access to the device below it.
//!
//! It owns the buffers for metadata, and the order of writes and flushes that makes a superblock
//! durable. `reread` decides whether a read that goes on failing is put off or given up as damage.

mod reread;

use std::cell::Cell;
use std::collections::VecDeque;
use std::io;
use std::rc::Rc;

use bdev::{Bdev, Buf, BufMut, Io, Pool, ReadFault, Retrier, SharedFlush};
use format::{BLOCK, DeviceBlock, Extent, Superblock, SuperblockError};
use reactor::Handle;

use crate::error::{Error, Result};

/// The most blocks that [`Media::read_run`] reads.
pub const RUN_BLOCKS: u64 = 64;
/// The most single blocks that are read or written at once.
const DEPTH: usize = 32;
/// How often a device must show no superblock, to be taken for one without.
const BLANK_READS: usize = 6;

pub struct Media {
    pub reactor: Handle,
    pub device: Rc<dyn Bdev>,
    pub retrier: Retrier,
    /// The copy of the superblock that is read to see whether reads work.
    control: Cell<u64>,
    flush: SharedFlush,
    blocks: Pool,
    runs: Pool,
}

impl Media {
    /// Sets aside buffers for `cached_blocks` and for transfers.
    pub fn new(reactor: Handle, device: Rc<dyn Bdev>, cached_blocks: usize) -> io::Result<Media> {
        Ok(Media {
            retrier: Retrier::new(reactor.clone()),
            control: Cell::new(0),
            flush: SharedFlush::new(reactor.clone(), device.clone()),
            blocks: Pool::new(device.clone(), BLOCK, cached_blocks + DEPTH)?,
            runs: Pool::new(device.clone(), RUN_BLOCKS as usize * BLOCK, 1)?,
            reactor,
            device,
        })
    }

    /// A buffer of one block, holding anything.
    pub fn block(&self) -> BufMut {
        self.blocks.take()
    }

    pub fn read_block(&self, at: DeviceBlock) -> Io<BufMut> {
        self.device.read(at.offset(), self.block())
    }

    /// Reads up to [`RUN_BLOCKS`] blocks.
    pub fn read_run(&self, run: Extent) -> Io<BufMut> {
        self.device.read(run.start.offset(), self.runs.take().truncated(run.bytes() as usize))
    }

    /// Reads an extent of any length into ordinary memory. A read that fails is tried again.
    pub async fn read_all(&self, mut extent: Extent) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(extent.bytes() as usize);
        while extent.blocks > 0 {
            let run = extent.take(RUN_BLOCKS);
            bytes.extend_from_slice(&self.retrier.run_unchecked(|| self.read_run(run)).await?);
        }
        Ok(bytes)
    }

    /// Reads scattered blocks in order, several ahead of the caller.
    pub fn read_ahead<I: Iterator<Item = DeviceBlock>>(&self, blocks: I) -> ReadAhead<'_, I> {
        ReadAhead { media: self, blocks, reads: VecDeque::new() }
    }

    /// Writes blocks that are sorted by address, merging neighbours.
    pub async fn write_blocks(&self, blocks: &[(DeviceBlock, Buf)]) -> io::Result<()> {
        let runs = blocks.chunk_by(|a, b| a.0.plus(1) == b.0);
        let runs: Vec<_> = runs.flat_map(|run| run.chunks(RUN_BLOCKS as usize)).collect();
        for group in runs.chunks(DEPTH) {
            let mut writes = Vec::new();
            for run in group {
                let parts: Vec<Buf> = run.iter().map(|(_, block)| block.clone()).collect();
                self.reactor.breathe().await;
                writes.push(self.device.write(run[0].0.offset(), &parts));
            }
            Io::all(writes).await?;
        }
        Ok(())
    }

    pub fn flush(&self) -> Io<()> {
        self.flush.flush()
    }

    /// Makes every later flush report `error`.
    pub fn report_failed_write(&self, error: &Error) {
        self.flush.fail(format!("a write failed: {error}"));
    }

    /// The superblock in force, and what each copy holds.
    pub async fn read_superblock(&self) -> Result<(Superblock, [CopyOfSuperblock; 2])> {
        let has = self.device.info().size;
        if has < DeviceBlock(2).offset() {
            return Err(SuperblockError::NotCsdfs.into());
        }
        // A copy that cannot be read may be the newer one, so that is an error, unlike damage.
        let is_blank =
            |copies: &[CopyOfSuperblock; 2]| *copies == [Err(SuperblockError::NotCsdfs); 2];
        let mut copies = [Err(SuperblockError::NotCsdfs); 2];
        // A blank device is read again too, but is no fault to be counted.
        for _ in 0..BLANK_READS {
            let pair = self.read_all(Extent { start: DeviceBlock(0), blocks: 2 }).await?;
            copies = [0, BLOCK].map(|at| Superblock::decode(&pair[at..]));
            if !is_blank(&copies) {
                self.reread_bad_copies(&mut copies).await;
                break;
            }
        }
        let superblock = Superblock::choose(copies)?;
        match superblock.layout.end().offset() {
            needs if needs > has => Err(Error::CutShort { has, needs }),
            _ => Ok((superblock, copies)),
        }
    }

    async fn reread_bad_copies(&self, copies: &mut [CopyOfSuperblock; 2]) {
        for (block, copy) in (0..).map(DeviceBlock).zip(copies) {
            let read = async || {
                let bytes = self.read_block(block).await?;
                Superblock::decode(&bytes).map_err(|_| ReadFault::Corrupt)
            };
            if let Err(SuperblockError::Damaged | SuperblockError::NotCsdfs) = copy {
                *copy = self.retrier.after(ReadFault::Corrupt, read).await.map_or(*copy, Ok);
            }
        }
    }

    /// Makes all earlier writes durable, and then `superblock`.
    ///
    /// Both copies are written every time. If one lagged, damage to the other would bring back a
    /// state whose blocks have been reused.
    pub async fn write_superblock(&self, superblock: &Superblock) -> io::Result<()> {
        let mut block = self.block();
        superblock.encode(&mut block);
        let block = block.freeze();
        self.flush().await?;
        self.device.write(0, &[block.clone(), block]).await?;
        self.flush().await
    }
}

pub type CopyOfSuperblock = std::result::Result<Superblock, SuperblockError>;

pub struct ReadAhead<'a, I> {
    media: &'a Media,
    blocks: I,
    reads: VecDeque<Io<BufMut>>,
}

impl<I: Iterator<Item = DeviceBlock>> ReadAhead<'_, I> {
    pub async fn next(&mut self) -> Option<io::Result<BufMut>> {
        let more = self.blocks.by_ref().take(DEPTH - self.reads.len());
        self.reads.extend(more.map(|at| self.media.read_block(at)));
        Some(self.reads.pop_front()?.await)
    }
}
