//! This node's changes, from when they are made until every node has applied them.

use std::collections::VecDeque;
use std::rc::Rc;

use format::redo::Effect;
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
    open: Vec<u8>,
    /// The weight of `open` beyond its length.
    extra: u64,
    /// Some effects in it await their [`Change::End`].
    unended: bool,
    /// One of those is on a directory entry.
    has_entry: bool,
    cut: VecDeque<Chunk>,
    /// Of the chunks that have been cut and not acknowledged.
    weight: u64,
    /// Writers wait from the high watermark until the weight has fallen to half of it.
    high: u64,
    full: bool,
    /// Notified when `open` gets its first change, and when a chunk is cut.
    news: Rc<Event>,
}

impl Outbox {
    pub fn new(high: u64) -> Outbox {
        Outbox { high, ..Outbox::default() }
    }

    pub fn is_full(&self) -> bool {
        self.full
    }

    /// Notified when the outbox gets its first change, and when a chunk is full.
    pub fn news(&self) -> Rc<Event> {
        self.news.clone()
    }

    /// Whether [`take`](Self::take) would give a chunk.
    pub fn has_chunk(&self, all: bool) -> bool {
        !self.cut.is_empty() || (all && !self.open.is_empty())
    }

    /// Adds an effect of the running operation, on an inode that may be `nameless`.
    pub(super) fn push_effect(&mut self, effect: Effect<'_>, nameless: bool, extra: u64) {
        self.unended = true;
        self.has_entry |= matches!(effect, Effect::Entry { .. });
        // With an entry goes the last name, which every node has to hear of.
        let change = if nameless && !self.has_entry { Change::OfOrphan } else { Change::Effect };
        self.push(change(effect), extra);
    }

    /// Adds data to the write that has just been pushed.
    pub fn push_data(&mut self, data: &[u8]) {
        self.open.extend_from_slice(data);
    }

    /// Ends the running operation, if it has had any effect.
    pub(super) fn end_operation(&mut self, stamp: u64) {
        if std::mem::take(&mut self.unended) {
            self.has_entry = false;
            self.push_alone(Change::End(Some(stamp)));
        }
    }

    pub fn weight(&self) -> u64 {
        self.weight + self.open.len() as u64 + self.extra
    }

    fn push(&mut self, change: Change<'_>, extra: u64) {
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
