//! A file that many threads read and write at once, and that can be checked all the same.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use anyhow::{Result, ensure};
use format::{BLOCK, BLOCK_BYTES};

use crate::files::directory::File;
use crate::system::interrupt::Interrupt;

/// Blocks in each transfer of a pass over the whole file.
const PASS_BLOCKS: usize = 64;

/// Each word of a block holds the block's number and its version, under a random pattern.
pub struct Stamped {
    /// No block has more than one writer.
    versions: Vec<AtomicU32>,
    pattern: Vec<u64>,
}

impl Stamped {
    /// Writes `bytes` to `file`, durably.
    pub fn fill(interrupt: Interrupt, file: &dyn File, bytes: u64) -> Result<Stamped> {
        let stamped = Stamped {
            versions: (0..bytes / BLOCK_BYTES).map(|_| AtomicU32::new(0)).collect(),
            pattern: (0..BLOCK / 8).map(|_| fastrand::u64(..)).collect(),
        };
        stamped.pass(interrupt, |first, buffer| {
            (first..)
                .zip(buffer.chunks_mut(BLOCK))
                .for_each(|(block, to)| stamped.renew(block, to));
            Ok(file.write_all_at(buffer, offset(first))?)
        })?;
        file.fsync()?;
        Ok(stamped)
    }

    pub fn blocks(&self) -> usize {
        self.versions.len()
    }

    /// Makes the next contents of `block`.
    pub fn renew(&self, block: usize, bytes: &mut [u8]) {
        let version = self.versions[block].load(Relaxed).wrapping_add(1);
        self.versions[block].store(version, Relaxed);
        let stamp = (block as u64) << 32 | u64::from(version);
        for (word, pattern) in bytes.as_chunks_mut().0.iter_mut().zip(&self.pattern) {
            *word = (pattern ^ stamp).to_le_bytes();
        }
    }

    /// Fails unless `bytes` belong to `block`. While it is being written they may be of any of its
    /// versions, or of several, since the kernel's file systems let a read see part of a write.
    pub fn check(&self, block: usize, bytes: &[u8], being_written: bool) -> Result<()> {
        let (version, ignored) = match being_written {
            true => (0, 32),
            false => (self.versions[block].load(Relaxed), 0),
        };
        let stamp = (block as u64) << 32 | u64::from(version);
        let words = bytes.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word));
        let wrong = words.zip(&self.pattern).fold(0, |all, (word, mask)| all | word ^ mask ^ stamp);
        ensure!(
            bytes.len() == BLOCK && wrong >> ignored == 0,
            "wrong data came back in block {block}; do not trust this device"
        );
        Ok(())
    }

    /// Checks that every block is as it was last written.
    pub fn verify(&self, interrupt: Interrupt, file: &dyn File) -> Result<()> {
        self.pass(interrupt, |first, buffer| {
            file.read_exact_at(buffer, offset(first))?;
            let mut blocks = (first..).zip(buffer.chunks(BLOCK));
            blocks.try_for_each(|(block, bytes)| self.check(block, bytes, false))
        })
    }

    fn pass(
        &self,
        interrupt: Interrupt,
        step: impl Fn(usize, &mut [u8]) -> Result<()>,
    ) -> Result<()> {
        let mut buffer = vec![0; PASS_BLOCKS * BLOCK];
        for first in (0..self.blocks()).step_by(PASS_BLOCKS) {
            interrupt.check()?;
            step(first, &mut buffer[..PASS_BLOCKS.min(self.blocks() - first) * BLOCK])?;
        }
        Ok(())
    }
}

pub fn offset(block: usize) -> u64 {
    block as u64 * BLOCK_BYTES
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_version_may_differ_and_only_while_a_block_is_being_written() {
        let versions = (0..2).map(|_| AtomicU32::new(0)).collect();
        let stamped = Stamped { versions, pattern: (0..512).map(|word| word << 29).collect() };
        let [stale, latest, other] = [0, 0, 1].map(|block| {
            let mut bytes = vec![0; BLOCK];
            stamped.renew(block, &mut bytes);
            bytes
        });
        let passes =
            |bytes: &[u8]| [true, false].map(|racing| stamped.check(0, bytes, racing).is_ok());
        assert_eq!(passes(&latest), [true, true]);
        assert_eq!(passes(&stale), [true, false]);
        assert_eq!(passes(&[&latest[..100], &stale[100..]].concat()), [true, false]);
        for wrong in [&other[..], &[0; BLOCK], &latest[..BLOCK - 8]] {
            assert_eq!(passes(wrong), [false, false]);
        }
    }
}
