//! File blocks cached under leases.
//!
//! A block is filed under the lease that it was read under, so the end of a lease needs no sweep:
//! its blocks are never found again, and are the first to be replaced. While the lease lasts they
//! are current, since queued writes go through to them. Bytes past the end of the file are zeros.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard};

use crossbeam_utils::CachePadded;
use format::{BLOCK, BLOCK_BYTES};
use pmem::{Frame, Frames};
use rustc_hash::FxHashMap;

use crate::connection::locked;

const SHARDS: usize = 16;

/// Names one lease among all that this client has had.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Tenure(u64);

type Key = (Tenure, u64);

/// The blocks of a shard that share an entry of its index. That keeps the index of a file that is
/// cached whole so small that reading the file does not push it out of the processor's caches.
const GROUP: usize = 16;
/// Marks a place whose frame has been read since the hand last came by.
const USED: u32 = 1 << 31;

/// A block's entry in the index, and its place there. Neighbouring blocks are in other shards.
fn group((tenure, block): Key) -> (Key, usize) {
    let nth = block / SHARDS as u64;
    ((tenure, nth / GROUP as u64), nth as usize % GROUP)
}

#[derive(Default)]
struct Shard {
    /// Each place has the number of a frame plus 1, or 0.
    index: FxHashMap<Key, [u32; GROUP]>,
    frames: Vec<Frame>,
    /// By frame.
    keys: Vec<Key>,
    hand: usize,
}

impl Shard {
    /// The frame of a block, whose place gets `marks`.
    fn find(&mut self, key: Key, marks: u32) -> Option<&mut Frame> {
        let (group, at) = group(key);
        let place = &mut self.index.get_mut(&group)?[at];
        let frame = (*place & !USED).checked_sub(1)?;
        *place |= marks;
        Some(&mut self.frames[frame as usize])
    }

    /// Takes a frame from a block that has not been read of late.
    fn evict(&mut self) -> usize {
        loop {
            let frame = self.hand;
            self.hand = (frame + 1) % self.frames.len();
            let (group, at) = group(self.keys[frame]);
            let places = self.index.get_mut(&group).expect("every frame is in the index");
            if places[at] & USED != 0 {
                places[at] &= !USED;
                continue;
            }
            places[at] = 0;
            if *places == [0; GROUP] {
                self.index.remove(&group);
            }
            return frame;
        }
    }

    /// `more` gives a frame if the shard may grow from that many.
    fn insert(&mut self, key: Key, bytes: &[u8], more: impl FnOnce(usize) -> Option<Frame>) {
        if self.find(key, 0).is_some() {
            return;
        }
        let frame = match more(self.frames.len()) {
            Some(new) => {
                self.frames.push(new);
                self.keys.push(key);
                self.frames.len() - 1
            }
            None if self.frames.is_empty() => return,
            None => self.evict(),
        };
        let (group, at) = group(key);
        self.index.entry(group).or_default()[at] = frame as u32 + 1;
        self.keys[frame] = key;
        self.frames[frame].copy_from_slice(bytes);
    }
}

pub(crate) struct Blocks {
    shards: [CachePadded<Mutex<Shard>>; SHARDS],
    frames_per_shard: usize,
    tenures: AtomicU64,
    frames: Mutex<Frames>,
    /// Whether anything was ever cached. A file's lock orders this for the blocks of that file.
    filled: AtomicBool,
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
        let (shards, tenures, frames, filled) = Default::default();
        let frames_per_shard = (limit_bytes / BLOCK / SHARDS).min(USED as usize - 1);
        Blocks { shards, frames_per_shard, tenures, frames, filled }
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
            let found = self.shard(key).find(key, USED).map(|frame| {
                part.copy_from_slice(&frame[within..][..part.len()]);
            });
            found.is_some() || otherwise(at, part)
        })
    }

    /// Passes a write on to those of its blocks that are cached.
    pub fn update(&self, tenure: Tenure, offset: u64, data: &[u8]) {
        if !self.filled.load(Ordering::Relaxed) {
            return;
        }
        for (block, within, bytes) in pieces(offset, data.len()) {
            if let Some(frame) = self.shard((tenure, block)).find((tenure, block), 0) {
                frame[within..][..bytes.len()].copy_from_slice(&data[bytes]);
            }
        }
    }

    /// Caches whole blocks, from the one that starts at `offset`.
    pub fn insert(&self, tenure: Tenure, offset: u64, blocks: &[u8]) {
        let more =
            |held| (held < self.frames_per_shard).then(|| locked(self.frames.lock()).take())?;
        if !self.filled.load(Ordering::Relaxed) {
            self.filled.store(true, Ordering::Relaxed);
        }
        for (block, bytes) in (offset / BLOCK_BYTES..).zip(blocks.chunks_exact(BLOCK)) {
            self.shard((tenure, block)).insert((tenure, block), bytes, more);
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
