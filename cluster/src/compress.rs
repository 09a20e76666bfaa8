//! The compression stage. It gets another thread whenever its queue grows, and idle ones end.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use rustix::thread::{CpuSet, sched_setaffinity};

use crate::chain::Chunk;

/// A queue longer than this gets one more worker.
const LONG_QUEUE: usize = 5;
const IDLE: Duration = Duration::from_secs(2);
/// The most chunks that go by untried after some have not shrunk.
const MOST_SKIPPED: u32 = 32;

/// A chunk that a worker has finished with.
pub struct Compressed {
    /// The epoch in which it was offered.
    pub epoch: u64,
    pub seq: u64,
    /// `None` if it did not shrink.
    pub bytes: Option<Vec<u8>>,
}

/// The plain bytes of a chunk, unless it is malformed.
pub fn inflate(Chunk { head, bytes }: &Chunk) -> Option<Cow<'_, [u8]>> {
    let Some(len) = head.inflated.map(|len| len as usize) else {
        return Some(Cow::Borrowed(bytes));
    };
    lz4_flex::decompress(bytes, len).ok().filter(|plain| plain.len() == len).map(Cow::Owned)
}

pub struct Compressor {
    shared: Arc<Shared>,
    most_workers: usize,
    /// The chunks that are to go by untried.
    skip: u32,
    /// How many will, after the next that does not shrink.
    backoff: u32,
}

struct Shared {
    queue: Mutex<Queue>,
    work: Condvar,
    report: Box<dyn Fn(Compressed) + Send + Sync>,
    cpus: CpuSet,
}

#[derive(Default)]
struct Queue {
    chunks: VecDeque<(u64, Chunk)>,
    workers: usize,
}

impl Compressor {
    pub fn new(cpus: CpuSet, report: impl Fn(Compressed) + Send + Sync + 'static) -> Compressor {
        let report = Box::new(report);
        let shared =
            Arc::new(Shared { queue: Mutex::default(), work: Condvar::new(), report, cpus });
        Compressor { shared, most_workers: cpus.count() as usize, skip: 0, backoff: 0 }
    }

    pub fn workers(&self) -> usize {
        self.shared.queue().workers
    }

    /// Says whether it takes the chunk, whose outcome a worker then reports.
    pub fn offer(&mut self, epoch: u64, chunk: &Chunk) -> bool {
        if self.skip > 0 {
            self.skip -= 1;
            return false;
        }
        let mut queue = self.shared.queue();
        if queue.workers == 0
            || (queue.chunks.len() > LONG_QUEUE && queue.workers < self.most_workers)
        {
            let shared = self.shared.clone();
            let spawned =
                thread::Builder::new().name("csdfs-lz4".into()).spawn(move || shared.serve());
            queue.workers += usize::from(spawned.is_ok());
        }
        if queue.workers > 0 {
            queue.chunks.push_back((epoch, chunk.clone()));
            self.shared.work.notify_one();
        }
        queue.workers > 0
    }

    pub fn note_outcome(&mut self, shrank: bool) {
        self.skip = if shrank { 0 } else { self.backoff };
        self.backoff = if shrank { 0 } else { (2 * self.backoff).clamp(1, MOST_SKIPPED) };
    }
}

impl Shared {
    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn next(&self) -> Option<(u64, Chunk)> {
        let waited =
            self.work.wait_timeout_while(self.queue(), IDLE, |queue| queue.chunks.is_empty());
        let (mut queue, _) = waited.unwrap_or_else(PoisonError::into_inner);
        let next = queue.chunks.pop_front();
        queue.workers -= usize::from(next.is_none());
        next
    }

    fn serve(&self) {
        // If this fails, the worker is only slower, on the CPUs that it has inherited.
        let _ = sched_setaffinity(None, &self.cpus);
        while let Some((epoch, Chunk { head, bytes })) = self.next() {
            let bytes =
                Some(lz4_flex::compress(&bytes)).filter(|less| less.len() < bytes.len() / 16 * 15);
            (self.report)(Compressed { epoch, seq: head.seq, bytes });
        }
    }
}

#[cfg(test)]
mod tests {
    use format::cluster::Run;
    use protocol::cluster::{CHUNK_BYTES, ChunkHead};

    use super::*;

    fn chunk(seq: u64, bytes: Vec<u8>) -> Chunk {
        Chunk { head: ChunkHead { origin: Run(1), seq, inflated: None }, bytes: bytes.into() }
    }

    #[test]
    fn a_long_queue_gets_more_workers_and_every_chunk_comes_back() {
        let (sender, outcomes) = std::sync::mpsc::channel();
        let (mut compressor, zeros) =
            (Compressor::new(CpuSet::new(), move |it| drop(sender.send(it))), vec![0; CHUNK_BYTES]);
        compressor.most_workers = 3;
        // One worker that is stuck.
        compressor.shared.queue().workers = 1;
        let offers = (0..=LONG_QUEUE as u64 + 1)
            .map(|seq| (compressor.offer(1, &chunk(seq, zeros.clone())), compressor.workers()));
        let offers: Vec<_> = offers.collect();
        assert_eq!(offers, [&[(true, 1); LONG_QUEUE + 1][..], &[(true, 2)]].concat());
        for _ in offers {
            let Ok(Compressed { bytes: Some(bytes), .. }) = outcomes.recv() else {
                panic!("zeros shrink")
            };
            assert_eq!(lz4_flex::decompress(&bytes, CHUNK_BYTES).unwrap(), zeros);
        }
    }

    #[test]
    fn what_does_not_shrink_is_tried_less_and_less() {
        let (sender, outcomes) = std::sync::mpsc::channel();
        let mut compressor = Compressor::new(CpuSet::new(), move |it| drop(sender.send(it)));
        let tried = (0..40).filter(|&seq| {
            compressor.offer(1, &chunk(seq, (0..=255).collect())) && {
                assert!(matches!(outcomes.recv(), Ok(Compressed { bytes: None, .. })));
                compressor.note_outcome(false);
                true
            }
        });
        assert_eq!(Vec::from_iter(tried), [0, 1, 3, 6, 11, 20, 37]);
    }
}
