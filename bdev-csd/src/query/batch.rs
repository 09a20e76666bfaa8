//! Reading the pieces of neighbouring files with few, large reads.

use bdev::{BufMut, Io, Pool};
use format::{BLOCK, BLOCK_BYTES, Extent, Pointer};

use super::layouts::Source;
use super::walk::Pick;
use crate::media::Media;

/// The longest read. On malloc that is a copy that fits a slice of the reactor and the CPU's cache.
pub const BUFFER_BYTES: usize = 128 << 10;
const RUN_BLOCKS: u64 = (BUFFER_BYTES / BLOCK) as u64;
/// A read takes in this many unwanted blocks rather than end.
const GAP: u64 = 1;

/// Files whose reads have begun.
pub struct Batch {
    pub pick: Pick,
    pub origin: Origin,
    reads: Vec<Read>,
    /// Of the device.
    pub bytes: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// Whole files, which count only if they have not changed by the time they are read.
    Walk,
    /// The first may go on from the last batch, and the last stops at the offset `end`.
    Runtime { end: u64 },
}

struct Read {
    /// The device offset of its first byte.
    address: u64,
    /// It holds the stored pieces from the last read's up to this one.
    pieces_end: usize,
    io: Option<Io<BufMut>>,
    /// `None` if it has failed.
    data: Option<BufMut>,
}

/// Cuts transfer buffers to size.
#[derive(Default)]
pub struct Cutter(Option<BufMut>);

impl Cutter {
    fn take(&mut self, pool: &Pool, len: usize) -> BufMut {
        self.0.take_if(|rest| rest.len() < len);
        self.0.get_or_insert_with(|| pool.take()).split_to(len)
    }
}

impl Batch {
    pub async fn read(
        media: &Media,
        (pool, cutter): (&Pool, &mut Cutter),
        pick: Pick,
        origin: Origin,
    ) -> Batch {
        let (layouts, mut reads, mut bytes) = (&pick.layouts, Vec::new(), 0);
        let files = &layouts.files[pick.files.clone()];
        let mut next = files.first().map_or(0, |first| first.pieces.start as usize);
        let end = files.last().map_or(0, |last| last.pieces.end as usize);
        while next < end {
            let mut run: Option<Extent> = None;
            for piece in &layouts.pieces[next..end] {
                if let Source::Stored(pointer) = piece.source {
                    let Some(grown) = grow(run, pointer.extent()) else { break };
                    run = Some(grown);
                }
                next += 1;
            }
            let Some(run) = run else { break };
            let (address, into) = (run.start.offset(), cutter.take(pool, run.bytes() as usize));
            bytes += into.len();
            let io = Some(media.device.read(address, into));
            reads.push(Read { address, pieces_end: next, io, data: None });
            if reads.len() % 8 == 0 || run.blocks == RUN_BLOCKS && next < end {
                media.reactor.breathe().await;
            }
        }
        Batch { pick, origin, reads, bytes }
    }

    /// Whether every read has ended.
    pub fn is_read(&mut self) -> bool {
        self.reads.iter_mut().all(|read| {
            if let Some(result) = read.io.as_mut().and_then(Io::try_take) {
                (read.io, read.data) = (None, result.ok());
            }
            read.io.is_none()
        })
    }

    pub async fn wait(&mut self) {
        for read in &mut self.reads {
            if let Some(io) = read.io.take() {
                read.data = io.await.ok();
            }
        }
    }

    /// The bytes from the start of a stored piece to the end of the read that holds it. `read` is
    /// where to look first, and pieces are asked for in order.
    pub fn bytes_from(&self, read: &mut usize, piece: usize, pointer: Pointer) -> Option<&[u8]> {
        while self.reads[*read].pieces_end <= piece {
            *read += 1;
        }
        let Read { address, data, .. } = &self.reads[*read];
        Some(&data.as_ref()?[(pointer.address() - address) as usize..])
    }

    /// The piece after the last that a read holds.
    pub fn pieces_end(&self, read: usize) -> usize {
        self.reads[read].pieces_end
    }
}

/// `run` with `extent` in it, if one read can fetch both.
fn grow(run: Option<Extent>, extent: Extent) -> Option<Extent> {
    let Some(run) = run else { return Some(extent) };
    let offset = extent.start.0.checked_sub(run.start.0).filter(|&at| at <= run.blocks + GAP)?;
    let blocks = run.blocks.max(offset + extent.blocks);
    (blocks * BLOCK_BYTES <= BUFFER_BYTES as u64).then_some(Extent { start: run.start, blocks })
}
