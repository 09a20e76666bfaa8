//! The reads of one plan, and their data.

use std::time::Duration;

use bdev::{BufMut, Io, Pool};
use format::Pointer;

use super::walk::Pick;
use crate::media::Media;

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
    /// Adds the time that the device takes to accept the reads to `spent`.
    pub async fn read(
        media: &Media,
        (pool, cutter): (&Pool, &mut Cutter),
        pick: Pick,
        origin: Origin,
        spent: &mut Duration,
    ) -> Batch {
        let (mut reads, mut bytes) = (Vec::with_capacity(pick.plan.reads.len()), 0);
        for run in &*pick.plan.reads {
            if !reads.is_empty() {
                media.reactor.breathe().await;
            }
            let (address, into) = (run.start.offset(), cutter.take(pool, run.bytes() as usize));
            bytes += into.len();
            let began = media.reactor.now();
            let io = Some(media.device.read(address, into));
            *spent += media.reactor.now() - began;
            reads.push(Read { address, io, data: None });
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

    /// The bytes from the start of a stored piece to the end of the read that holds it.
    pub fn bytes_from(&self, pointer: Pointer) -> Option<&[u8]> {
        let after = self.reads.partition_point(|read| read.address <= pointer.address());
        let Read { address, data, .. } = &self.reads[after - 1];
        Some(&data.as_ref()?[(pointer.address() - address) as usize..])
    }
}
