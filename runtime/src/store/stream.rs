//! The queue of data that goes straight to the main area. Its batches are numbered from 1, and are
//! written and flushed in that order.

use std::collections::VecDeque;

use bdev::Buf;
use format::{BLOCK_BYTES, DeviceBlock};

use super::pages::PageVersion;

#[derive(Default)]
pub struct Stream {
    queue: VecDeque<Batch>,
    queued: u64,
    written: u64,
    flushed: u64,
    bytes: u64,
}

#[derive(Default)]
pub struct Batch {
    pub blocks: Vec<(DeviceBlock, Buf)>,
    /// The pages that readers use until `blocks` have been written.
    pub pages: Vec<PageVersion>,
}

impl Stream {
    /// The number of the last batch that has been queued.
    pub fn queued(&self) -> u64 {
        self.queued
    }

    /// The number of the last batch that has been written.
    pub fn written(&self) -> u64 {
        self.written
    }

    pub fn is_durable(&self, batch: u64) -> bool {
        self.flushed >= batch
    }

    /// All the bytes that have been queued since the start.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn has_work(&self) -> bool {
        !self.queue.is_empty()
    }

    pub fn push(&mut self, batch: Batch) {
        self.bytes += batch.blocks.len() as u64 * BLOCK_BYTES;
        self.queued += 1;
        self.queue.push_back(batch);
    }

    pub fn pop(&mut self) -> Option<Batch> {
        self.queue.pop_front()
    }

    /// Notes that the batch which was popped last has been written.
    pub fn mark_written(&mut self) {
        self.written += 1;
        assert_eq!(
            self.written + self.queue.len() as u64,
            self.queued,
            "batches are written in turn"
        );
    }

    pub fn mark_durable(&mut self, batch: u64) {
        assert!(batch <= self.written, "a flush covers only what was written before it");
        self.flushed = self.flushed.max(batch);
    }
}
