//! Each writer's large file, which is overwritten in place. A block names its place and version.

use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use format::BLOCK;

use crate::ledger::Ledger;
use crate::way::{Checked, promised};

pub struct Blocks<'a, F> {
    pub ledger: &'a Ledger,
    pub writer: usize,
    pub file: F,
}

pub fn path(writer: usize) -> String {
    format!("{writer}/blocks")
}

/// The kernel splits a long transfer at the pages of its buffer, and a kill or another's read may
/// come between the parts. Those must not fall within a block.
fn aligned(buffer: &mut Vec<u8>, blocks: usize) -> &mut [u8] {
    buffer.resize((blocks + 1) * BLOCK, 0);
    let skipped = buffer.as_ptr().addr().wrapping_neg() % BLOCK;
    &mut buffer[skipped..][..blocks * BLOCK]
}

impl<F: FileExt> Blocks<'_, F> {
    pub fn count(&self) -> usize {
        self.ledger.blocks(self.writer).len()
    }

    fn contents(&self, block: usize, version: u64) -> Vec<u8> {
        let place = (self.writer as u64) << 56 | block as u64;
        [version.to_le_bytes(), (!place).to_le_bytes()].concat().repeat(BLOCK / 16)
    }

    pub fn write(&self, blocks: Range<usize>) -> io::Result<()> {
        let version = self.ledger.books().version.count();
        let promises = &self.ledger.blocks(self.writer)[blocks.clone()];
        let mut buffer = Vec::new();
        let bytes = aligned(&mut buffer, blocks.len());
        for (block, bytes) in blocks.clone().zip(bytes.chunks_mut(BLOCK)) {
            bytes.copy_from_slice(&self.contents(block, version));
        }
        promises.iter().for_each(|promise| promise.tried.set(version));
        self.file.write_all_at(bytes, (blocks.start * BLOCK) as u64)?;
        promises.iter().for_each(|promise| promise.written.set(version));
        Ok(())
    }

    /// Reads and checks blocks that their writer may be changing. Gives their versions.
    pub fn read(&self, blocks: Range<usize>) -> Checked<Vec<u64>> {
        let promises = &self.ledger.blocks(self.writer)[blocks.clone()];
        let oldest: Vec<_> = promises.iter().map(|promise| promise.written.get()).collect();
        let (mut buffer, mut versions) = (Vec::new(), Vec::new());
        let bytes = aligned(&mut buffer, blocks.len());
        match self.file.read_exact_at(bytes, (blocks.start * BLOCK) as u64) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                promised!(false, "{} is too short", path(self.writer))
            }
            read => read?,
        }
        for (nth, (block, found)) in blocks.zip(bytes.chunks(BLOCK)).enumerate() {
            let version = u64::from_le_bytes(*found.first_chunk().unwrap());
            let (allowed, path) = (oldest[nth]..=promises[nth].tried.get(), || path(self.writer));
            promised!(
                found == self.contents(block, version),
                "block {block} of {} is torn or another's",
                path()
            );
            promised!(
                allowed.contains(&version),
                "block {block} of {} has version {version}, not one of {allowed:?}",
                path()
            );
            versions.push(version);
        }
        Ok(versions)
    }

    /// Checks blocks that nobody is writing, and takes what they hold as written.
    pub fn adopt(&self, blocks: Range<usize>) -> Checked {
        let promises = &self.ledger.blocks(self.writer)[blocks.clone()];
        for (promise, version) in promises.iter().zip(self.read(blocks)?) {
            promise.written.set(version);
            promise.tried.set(version);
        }
        Ok(())
    }

    /// Follows an `fsync` that covered these blocks.
    pub fn acknowledge(&self, blocks: impl IntoIterator<Item = usize>) {
        let promises = self.ledger.blocks(self.writer);
        blocks
            .into_iter()
            .for_each(|block| promises[block].durable.set(promises[block].written.get()));
    }
}
