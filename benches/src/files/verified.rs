//! A file whose every block can be checked against what was last written to it.

use std::ops::{Deref, DerefMut};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use format::{BLOCK, BLOCK_BYTES};

use crate::files::directory::File;
use crate::system::interrupt::Interrupt;

/// Blocks in each transfer of a pass over the whole file.
const PASS_BLOCKS: usize = 256;

/// The leading blocks of a file. Times cover the calls alone, not making or checking the data.
pub struct Verified {
    pub file: Box<dyn File>,
    /// How often each block has been written. One that never was is a hole.
    versions: Vec<u32>,
    /// Random, so that no two files have a block in common.
    pattern: Vec<u64>,
    random: fastrand::Rng,
    written: Aligned,
    read: Aligned,
}

/// A buffer that starts at a block's boundary, as O_DIRECT demands.
struct Aligned {
    bytes: Vec<u8>,
    start: usize,
}

impl Aligned {
    fn new(len: usize) -> Aligned {
        let bytes = vec![0; len + BLOCK];
        Aligned { start: bytes.as_ptr().align_offset(BLOCK), bytes }
    }
}

impl Deref for Aligned {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.start..]
    }
}

impl DerefMut for Aligned {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.start..]
    }
}

impl Verified {
    /// Makes the empty `file` `len` bytes long, and tracks the first `active` of them.
    pub fn new(file: Box<dyn File>, len: u64, active: u64) -> Result<Verified> {
        file.set_len(len)?;
        let mut random = fastrand::Rng::new();
        Ok(Verified {
            file,
            versions: vec![0; (active / BLOCK_BYTES) as usize],
            pattern: (0..BLOCK / 8).map(|_| random.u64(..)).collect(),
            random,
            written: Aligned::new(PASS_BLOCKS * BLOCK),
            read: Aligned::new(PASS_BLOCKS * BLOCK),
        })
    }

    pub fn random_block(&mut self) -> usize {
        self.random.usize(..self.versions.len())
    }

    /// Writes new contents to `count` blocks from `first`, then calls fsync if `sync` is set.
    pub fn write(&mut self, first: usize, count: usize, sync: bool) -> Result<Duration> {
        self.versions[first..][..count].iter_mut().for_each(|version| *version += 1);
        self.make_expected(first, count);
        let began = Instant::now();
        self.file.write_all_at(&self.written[..count * BLOCK], (first * BLOCK) as u64)?;
        if sync {
            self.file.fsync()?;
        }
        Ok(began.elapsed())
    }

    /// Reads `count` blocks from `first`, and fails unless they are right.
    pub fn read(&mut self, first: usize, count: usize) -> Result<Duration> {
        let (offset, len) = (first * BLOCK, count * BLOCK);
        let began = Instant::now();
        self.file.read_exact_at(&mut self.read[..len], offset as u64)?;
        let elapsed = began.elapsed();
        self.make_expected(first, count);
        ensure!(
            self.read[..len] == self.written[..len],
            "wrong data came back in the {len} bytes at offset {offset}; do not trust this device"
        );
        Ok(elapsed)
    }

    /// Writes every block, durably.
    pub fn fill(&mut self, interrupt: Interrupt) -> Result<()> {
        self.pass(interrupt, |file, first, count| file.write(first, count, false))?;
        Ok(self.file.fsync()?)
    }

    /// Checks every block.
    pub fn verify(&mut self, interrupt: Interrupt) -> Result<()> {
        self.pass(interrupt, Verified::read)
    }

    fn pass(
        &mut self,
        interrupt: Interrupt,
        step: fn(&mut Self, usize, usize) -> Result<Duration>,
    ) -> Result<()> {
        let blocks = self.versions.len();
        (0..blocks).step_by(PASS_BLOCKS).try_for_each(|first| {
            interrupt.check()?;
            step(self, first, PASS_BLOCKS.min(blocks - first)).map(drop)
        })
    }

    fn make_expected(&mut self, first: usize, count: usize) {
        for (block, bytes) in (first..first + count).zip(self.written.chunks_exact_mut(BLOCK)) {
            let version = self.versions[block];
            let stamp = (block as u64) << 32 | u64::from(version);
            let mask = if version == 0 { 0 } else { u64::MAX };
            for (word, pattern) in bytes.as_chunks_mut().0.iter_mut().zip(&self.pattern) {
                *word = ((pattern ^ stamp) & mask).to_le_bytes();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    #[test]
    fn stale_misplaced_and_damaged_blocks_are_noticed() {
        let raw = tempfile::tempfile().unwrap();
        let mut file = Verified::new(Box::new(raw.try_clone().unwrap()), 1 << 20, 1 << 20).unwrap();
        let contents = |block: u64| {
            let mut bytes = vec![0; BLOCK];
            raw.read_exact_at(&mut bytes, block * BLOCK_BYTES).unwrap();
            bytes
        };
        file.write(0, 2, false).unwrap();
        let stale = contents(0);
        file.write(0, 2, true).unwrap();
        file.read(0, 4).unwrap();
        let mut damaged = contents(0);
        damaged[BLOCK - 1] ^= 1;
        for wrong in [stale, contents(1), damaged, contents(3)] {
            raw.write_all_at(&wrong, 0).unwrap();
            assert!(file.read(0, 1).unwrap_err().to_string().contains("wrong data"));
        }
    }
}
