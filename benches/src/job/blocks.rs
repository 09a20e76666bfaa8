//! Reads and writes in one file.

use std::time::Duration;

use anyhow::Result;
use format::BLOCK_BYTES;
use serde::{Deserialize, Serialize};

use super::Work;
use crate::files::directory::Directory;
use crate::files::verified::Verified;
use crate::system::interrupt::Interrupt;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Transfer {
    Read,
    Write,
    WriteAndSync,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Blocks {
    pub transfer: Transfer,
    /// The length of the file.
    pub bytes: u64,
    /// 1 MiB at a time and in order, over and over, instead of 4 KiB at random.
    pub sequential: bool,
}

const SEQUENTIAL_BLOCKS: usize = 256;

pub struct FileWork {
    job: Blocks,
    file: Verified,
    next: usize,
}

impl Blocks {
    pub(super) fn prepare(self, dir: &Directory, interrupt: Interrupt) -> Result<FileWork> {
        let mut file = Verified::new(dir.create("file")?, self.bytes, self.bytes)?;
        file.fill(interrupt)?;
        Ok(FileWork { job: self, file, next: 0 })
    }
}

impl Work for FileWork {
    fn step(&mut self) -> Result<Duration> {
        let (first, count) = match self.job.sequential {
            true => (self.next, SEQUENTIAL_BLOCKS),
            false => (self.file.random_block(), 1),
        };
        self.next = (first + count) % (self.job.bytes / BLOCK_BYTES) as usize;
        match self.job.transfer {
            Transfer::Read => self.file.read(first, count),
            transfer => self.file.write(first, count, transfer == Transfer::WriteAndSync),
        }
    }

    fn verify(&mut self, interrupt: Interrupt) -> Result<()> {
        self.file.verify(interrupt)
    }
}
