//! This node's changes, from when they are made until every node has applied them.

use std::collections::VecDeque;
use std::rc::Rc;

use protocol::cluster::{CHUNK_BYTES, Change};
use reactor::Event;

/// Changes that travel together.
pub struct Chunk {
    /// Encoded [`Change`]s.
    pub bytes: Vec<u8>,
    /// What they count against the watermarks: the memory or the space that they take.
    pub weight: u64,
}

#[derive(Default)]
pub struct Outbox {
    pub open: Vec<u8>,
    /// The weight of `open` beyond its length.
    extra: u64,
    /// Some effects in it await their [`Change::End`].
    pub unended: bool,
    /// One of those is on a directory entry.
    pub has_entry: bool,
    cut: VecDeque<Chunk>,
    /// Of the chunks that have been cut and not acknowledged.
    weight: u64,
    /// Writers wait from the high watermark until the weight has fallen to half of it.
    high: u64,
    full: bool,
    /// Notified when `open` gets its first change, and when a chunk is cut.
    pub news: Rc<Event>,
}

impl Outbox {
    pub fn new(high: u64) -> Outbox {
        Outbox { high, ..Outbox::default() }
    }

    pub fn is_full(&self) -> bool {
        self.full
    }

    pub fn has_cut(&self) -> bool {
        !self.cut.is_empty()
    }

    pub fn weight(&self) -> u64 {
        self.weight + self.open.len() as u64 + self.extra
    }

    pub fn push(&mut self, change: Change<'_>, extra: u64) {
        if self.open.is_empty() {
            self.news.notify();
        }
        change.encode(&mut self.open);
        self.extra += extra;
    }

    /// Adds a change after which a chunk may end, unless an operation is under way.
    pub fn push_alone(&mut self, change: Change<'_>) {
        self.push(change, 0);
        self.full |= self.weight() >= self.high;
        if !self.unended && (self.full || self.open.len() >= CHUNK_BYTES) {
            self.close();
            self.news.notify();
        }
    }

    fn close(&mut self) {
        let next = Vec::with_capacity(self.open.len() / 8 * 9 + 256);
        let bytes = std::mem::replace(&mut self.open, next);
        let weight = bytes.len() as u64 + std::mem::take(&mut self.extra);
        self.weight += weight;
        self.cut.push_back(Chunk { bytes, weight });
    }

    /// The next chunk: one that is full, or if `all` whatever there is.
    pub fn take(&mut self, all: bool) -> Option<Chunk> {
        if all && self.cut.is_empty() && !self.open.is_empty() {
            self.close();
        }
        self.cut.pop_front()
    }

    /// Says whether writers may go on again.
    pub fn acknowledge(&mut self, weight: u64) -> bool {
        self.weight -= weight;
        let relieved = self.full && self.weight() <= self.high / 2;
        self.full &= !relieved;
        relieved
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writers_wait_from_the_high_watermark_down_to_the_low() {
        let (mut outbox, mut chunks) = (Outbox::new(4 * CHUNK_BYTES as u64), Vec::new());
        while !outbox.is_full() {
            outbox.open.extend([0; CHUNK_BYTES / 4]);
            outbox.push_alone(Change::End(None));
            chunks.extend(outbox.take(false));
        }
        let relieved =
            chunks.iter().map(|chunk| (outbox.acknowledge(chunk.weight), outbox.is_full()));
        assert_eq!(
            Vec::from_iter(relieved),
            [(false, true), (false, true), (true, false), (false, false)]
        );
        assert_eq!(outbox.weight(), 0);
    }
}
