//! The reads of one plan, their buffers and their data.

use std::io;
use std::time::Duration;

use bdev::{BufMut, Io, Pool, ReadFault};
use format::Pointer;

use super::memory::Claim;
use super::plan::{BUFFER_BYTES, BUFFERS};
use super::walk::Pick;
use crate::media::Media;

/// Files that are to be scanned together.
pub struct Batch {
    pub pick: Pick,
    pub origin: Origin,
    /// `None` until the reads have begun, and again while the query is parked.
    reads: Option<Vec<Read>>,
    /// The buffers that those were the first to use.
    buffers: usize,
    /// The last piece that had to be read again, with its bytes if that went well.
    mended: Option<(Pointer, Option<Vec<u8>>)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// Whole files, which count only if they have not changed by the time they are read.
    Walk,
    /// The first file goes on from the offset `start`, and the last stops at the offset `end`.
    Runtime { start: u64, end: u64 },
}

struct Read {
    /// The device offset of its first byte.
    address: u64,
    io: Option<Io<BufMut>>,
    data: Result<BufMut, io::ErrorKind>,
}

/// One query's transfer buffers, which it cuts to size.
pub struct Buffers {
    pool: Pool,
    /// What is left of the buffer that was taken last.
    rest: Option<BufMut>,
    _claim: Claim,
}

impl Buffers {
    pub const BYTES: usize = BUFFERS * BUFFER_BYTES;

    /// `claim` covers [`Buffers::BYTES`].
    pub fn new(media: &Media, claim: Claim) -> io::Result<Buffers> {
        let pool = Pool::new(media.device.clone(), BUFFER_BYTES, BUFFERS)?;
        Ok(Buffers { pool, rest: None, _claim: claim })
    }

    /// Also says whether it began another buffer.
    fn take(&mut self, len: usize) -> (BufMut, bool) {
        self.rest.take_if(|rest| rest.len() < len);
        let begins = self.rest.is_none();
        (self.rest.get_or_insert_with(|| self.pool.take()).split_to(len), begins)
    }
}

impl Batch {
    pub fn new(pick: Pick, origin: Origin) -> Batch {
        Batch { pick, origin, reads: None, buffers: 0, mended: None }
    }

    pub fn has_begun(&self) -> bool {
        self.reads.is_some()
    }

    pub fn buffers(&self) -> usize {
        self.buffers
    }

    /// Begins the reads. Adds the time that the device takes to accept them to `spent`.
    pub async fn read(&mut self, media: &Media, buffers: &mut Buffers, spent: &mut Duration) {
        let mut reads = Vec::with_capacity(self.pick.plan.reads.len());
        for run in &*self.pick.plan.reads {
            if !reads.is_empty() {
                media.reactor.breathe().await;
            }
            let (into, begins) = buffers.take(run.bytes() as usize);
            self.buffers += usize::from(begins);
            let (address, began) = (run.start.offset(), media.reactor.now());
            let io = Some(media.device.read(address, into));
            *spent += media.reactor.now() - began;
            reads.push(Read { address, io, data: Err(io::ErrorKind::WouldBlock) });
        }
        self.reads = Some(reads);
    }

    /// Drops the data, which will have to be read again.
    pub fn unread(&mut self) {
        (self.reads, self.buffers, self.mended) = (None, 0, None);
    }

    /// Whether the device is still at work on any of the reads.
    pub fn is_in_flight(&mut self) -> bool {
        !self.reads.iter_mut().flatten().all(|read| {
            if let Some(result) = read.io.as_mut().and_then(Io::try_take) {
                read.io = None;
                read.data = result.map_err(|error| error.kind());
            }
            read.io.is_none()
        })
    }

    pub async fn wait(&mut self) {
        for read in self.reads.iter_mut().flatten() {
            if let Some(io) = read.io.take() {
                read.data = io.await.map_err(|error| error.kind());
            }
        }
    }

    /// The bytes from the start of a stored piece to the end of the read that holds it.
    pub fn bytes_from(&self, pointer: Pointer) -> Result<&[u8], ReadFault> {
        let reads = self.reads.as_deref().expect("a batch is read before it is scanned");
        let after = reads.partition_point(|read| read.address <= pointer.address());
        let Read { address, data, .. } = &reads[after - 1];
        let data = data.as_ref().map_err(|&kind| ReadFault::Failed(kind.into()))?;
        Ok(&data[(pointer.address() - address) as usize..])
    }

    /// Reads by itself a piece that has met `fault`, so that its neighbours cannot fail it.
    pub async fn mend(&mut self, media: &Media, pointer: Pointer, fault: ReadFault) {
        let piece = media.reread_piece(pointer, fault).await;
        self.mended = Some((pointer, piece.ok().map(|piece| piece.to_vec())));
    }

    /// What [`mend`](Self::mend) got, if its last call was for this piece.
    pub fn mended(&self, pointer: Pointer) -> Option<Option<&[u8]>> {
        let mended = self.mended.as_ref().filter(|(mended, _)| *mended == pointer);
        mended.map(|(_, piece)| piece.as_deref())
    }
}
