//! File blocks cached under leases.
//!
//! A block is filed under the lease that it was read under, so the end of a lease needs no sweep:
//! its blocks are never found again, and are the first to be replaced. While the lease lasts they
//! are current, since queued writes go through to them. Bytes past the end of the file are zeros.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard};

use crossbeam_utils::CachePadded;
use format::{BLOCK, BLOCK_BYTES};
use rustc_hash::FxHashMap;

use crate::connection::locked;

const SHARDS: usize = 16;

/// Names one lease among all that this client has had.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Tenure(u64);

type Key = (Tenure, u64);

struct Frame {
    key: Key,
    /// Read since the hand last came by.
    used: bool,
    bytes: Box<[u8]>,
}

#[derive(Default)]
struct Shard {
    index: FxHashMap<Key, usize>,
    frames: Vec<Frame>,
    hand: usize,
}

impl Shard {
    fn find(&mut self, key: Key) -> Option<&mut Frame> {
        Some(&mut self.frames[*self.index.get(&key)?])
    }

    fn insert(&mut self, key: Key, bytes: &[u8], limit: usize) {
        if self.index.contains_key(&key) {
            return;
        }
        if self.frames.len() < limit {
            self.index.insert(key, self.frames.len());
            return self.frames.push(Frame { key, used: false, bytes: bytes.into() });
        }
        loop {
            let at = self.hand;
            self.hand = (at + 1) % limit;
            let frame = &mut self.frames[at];
            if !std::mem::take(&mut frame.used) {
                self.index.remove(&std::mem::replace(&mut frame.key, key));
                self.index.insert(key, at);
                return frame.bytes.copy_from_slice(bytes);
            }
        }
    }
}

pub(crate) struct Blocks {
    shards: [CachePadded<Mutex<Shard>>; SHARDS],
    frames_per_shard: usize,
    tenures: AtomicU64,
}

/// Each block that `len` bytes from `offset` touch, the start within it, and which of the bytes.
fn pieces(offset: u64, len: usize) -> impl Iterator<Item = (u64, usize, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let at = offset + done as u64;
        let within = (at % BLOCK_BYTES) as usize;
        let bytes = done..len.min(done + BLOCK - within);
        done = bytes.end;
        (!bytes.is_empty()).then_some((at / BLOCK_BYTES, within, bytes))
    })
}

impl Blocks {
    pub fn new(limit_bytes: usize) -> Blocks {
        let (shards, tenures) = Default::default();
        Blocks { shards, frames_per_shard: limit_bytes / BLOCK / SHARDS, tenures }
    }

    pub fn is_enabled(&self) -> bool {
        self.frames_per_shard > 0
    }

    pub fn new_tenure(&self) -> Tenure {
        Tenure(self.tenures.fetch_add(1, Ordering::Relaxed))
    }

    /// Any aligned run of blocks is spread evenly, and so are blocks at a stride.
    fn shard(&self, (tenure, block): Key) -> MutexGuard<'_, Shard> {
        let turn = (block / SHARDS as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 60;
        locked(self.shards[((tenure.0 ^ block ^ turn) % SHARDS as u64) as usize].lock())
    }

    /// Fills `into`, asking `otherwise` for each piece whose block is not cached. Gives false as
    /// soon as that does.
    pub fn read(
        &self,
        tenure: Tenure,
        offset: u64,
        into: &mut [u8],
        mut otherwise: impl FnMut(u64, &mut [u8]) -> bool,
    ) -> bool {
        pieces(offset, into.len()).all(|(block, within, bytes)| {
            let (key, at, part) = ((tenure, block), offset + bytes.start as u64, &mut into[bytes]);
            let found = self.shard(key).find(key).map(|frame| {
                part.copy_from_slice(&frame.bytes[within..][..part.len()]);
                frame.used = true;
            });
            found.is_some() || otherwise(at, part)
        })
    }

    /// Passes a write on to those of its blocks that are cached.
    pub fn update(&self, tenure: Tenure, offset: u64, data: &[u8]) {
        for (block, within, bytes) in pieces(offset, data.len()) {
            if let Some(frame) = self.shard((tenure, block)).find((tenure, block)) {
                frame.bytes[within..][..bytes.len()].copy_from_slice(&data[bytes]);
            }
        }
    }

    /// Caches whole blocks, from the one that starts at `offset`.
    pub fn insert(&self, tenure: Tenure, offset: u64, blocks: &[u8]) {
        for (block, bytes) in (offset / BLOCK_BYTES..).zip(blocks.chunks_exact(BLOCK)) {
            self.shard((tenure, block)).insert((tenure, block), bytes, self.frames_per_shard);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bound_holds_and_a_block_in_use_stays() {
        let blocks = Blocks::new(4 * SHARDS * BLOCK);
        let tenure = blocks.new_tenure();
        let has = |block: u64| blocks.read(tenure, block * BLOCK_BYTES, &mut [0], |_, _| false);
        for block in 0..1000 {
            blocks.insert(tenure, block * BLOCK_BYTES, &[1; BLOCK]);
            assert!(has(0));
        }
        assert_eq!((0..1000).filter(|&block| has(block)).count(), 4 * SHARDS);
        assert!(!blocks.read(blocks.new_tenure(), 0, &mut [0], |_, _| false));
    }
}
