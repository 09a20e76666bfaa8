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

use crate::engine::sync::locked;

const SHARDS: usize = 16;

/// Names one lease among all that this client has had.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Generation(u64);

type Key = (Generation, u64);

/// The blocks of a shard that share an entry of its index. That keeps the index of a file that is
/// cached whole so small that reading the file does not push it out of the processor's caches.
const GROUP: usize = 16;
/// The flag of a frame that has been read since the clock hand last passed it.
const USED: u32 = 1 << 31;

fn remainder(number: u64, divisor: usize) -> usize {
    usize::try_from(number % divisor as u64).expect("it is below the divisor")
}

/// A block's entry in the index, and its place there. Neighbouring blocks are in other shards.
fn group((generation, block): Key) -> (Key, usize) {
    let nth = block / SHARDS as u64;
    ((generation, nth / GROUP as u64), remainder(nth, GROUP))
}

#[derive(Default)]
struct Shard {
    /// Each place has the number of a frame plus 1, or 0.
    index: FxHashMap<Key, [u32; GROUP]>,
    frames: Vec<Frame>,
    /// By frame.
    keys: Vec<Key>,
    /// The clock hand: the next frame that eviction looks at.
    hand: usize,
}

impl Shard {
    /// The frame of a block, whose place gets `flags`.
    fn find(&mut self, key: Key, flags: u32) -> Option<&mut Frame> {
        let (group, at) = group(key);
        let place = &mut self.index.get_mut(&group)?[at];
        let frame = (*place & !USED).checked_sub(1)?;
        *place |= flags;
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
        self.index.entry(group).or_default()[at] =
            u32::try_from(frame + 1).expect("`USED` bounds the frames");
        self.keys[frame] = key;
        self.frames[frame].copy_from_slice(bytes);
    }
}

#[derive(Default)]
pub(crate) struct BlockCache {
    shards: [CachePadded<Mutex<Shard>>; SHARDS],
    frames_per_shard: usize,
    generations: AtomicU64,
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

impl BlockCache {
    pub fn new(limit_bytes: usize) -> BlockCache {
        let frames_per_shard = (limit_bytes / BLOCK / SHARDS).min(USED as usize - 1);
        BlockCache { frames_per_shard, ..BlockCache::default() }
    }

    pub fn is_enabled(&self) -> bool {
        self.frames_per_shard > 0
    }

    pub fn new_generation(&self) -> Generation {
        Generation(self.generations.fetch_add(1, Ordering::Relaxed))
    }

    /// Any aligned run of blocks is spread evenly, and so are blocks at a stride.
    fn shard(&self, (generation, block): Key) -> MutexGuard<'_, Shard> {
        let scramble = (block / SHARDS as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 60;
        locked(self.shards[remainder(generation.0 ^ block ^ scramble, SHARDS)].lock())
    }

    /// Fills `into`, asking `otherwise` for each piece whose block is not cached. Gives false as
    /// soon as that does.
    pub fn read(
        &self,
        generation: Generation,
        offset: u64,
        into: &mut [u8],
        mut otherwise: impl FnMut(u64, &mut [u8]) -> bool,
    ) -> bool {
        pieces(offset, into.len()).all(|(block, within, bytes)| {
            let key = (generation, block);
            let at = offset + bytes.start as u64;
            let part = &mut into[bytes];
            let found = self.shard(key).find(key, USED).map(|frame| {
                part.copy_from_slice(&frame[within..][..part.len()]);
            });
            found.is_some() || otherwise(at, part)
        })
    }

    /// Passes a write on to those of its blocks that are cached.
    pub fn update(&self, generation: Generation, offset: u64, data: &[u8]) {
        if !self.filled.load(Ordering::Relaxed) {
            return;
        }
        for (block, within, bytes) in pieces(offset, data.len()) {
            if let Some(frame) = self.shard((generation, block)).find((generation, block), 0) {
                frame[within..][..bytes.len()].copy_from_slice(&data[bytes]);
            }
        }
    }

    /// Caches whole blocks, from the one that starts at `offset`.
    pub fn insert(&self, generation: Generation, offset: u64, blocks: &[u8]) {
        let more =
            |count| (count < self.frames_per_shard).then(|| locked(self.frames.lock()).take())?;
        if !self.filled.load(Ordering::Relaxed) {
            self.filled.store(true, Ordering::Relaxed);
        }
        for (block, bytes) in (offset / BLOCK_BYTES..).zip(blocks.chunks_exact(BLOCK)) {
            self.shard((generation, block)).insert((generation, block), bytes, more);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bound_holds_and_a_block_in_use_stays() {
        let blocks = BlockCache::new(4 * SHARDS * BLOCK);
        let generation = blocks.new_generation();
        let has = |block: u64| blocks.read(generation, block * BLOCK_BYTES, &mut [0], |_, _| false);
        for block in 0..1000 {
            blocks.insert(generation, block * BLOCK_BYTES, &[1; BLOCK]);
            assert!(has(0));
        }
        assert_eq!((0..1000).filter(|&block| has(block)).count(), 4 * SHARDS);
        assert!(!blocks.read(blocks.new_generation(), 0, &mut [0], |_, _| false));
    }
}
