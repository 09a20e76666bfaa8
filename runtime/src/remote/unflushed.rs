//! Writes that the drive has completed and no flush has covered. A drive that restarts may have
//! lost them, and its next flush would succeed all the same.

use std::collections::VecDeque;

use bdev::Buf;

/// The size of the buffers for short commands, which most are.
pub const SHORT: usize = 16 << 10;

/// The memory for them. A writer who finds it taken flushes first.
const BUDGET: usize = 32 << 20;

pub struct Unflushed {
    /// In the order of their completion.
    writes: VecDeque<(u64, Buf)>,
    forgotten: u64,
    memory: usize,
    long_buffer: usize,
}

impl Unflushed {
    pub fn new(long_buffer: usize) -> Unflushed {
        Unflushed { writes: VecDeque::new(), forgotten: 0, memory: 0, long_buffer }
    }

    fn buffer_of(&self, data: &Buf) -> usize {
        if data.len() > SHORT { self.long_buffer } else { SHORT }
    }

    pub fn is_full(&self) -> bool {
        self.memory >= BUDGET
    }

    pub fn add(&mut self, offset: u64, data: Buf) {
        self.memory += self.buffer_of(&data);
        self.writes.push_back((offset, data));
    }

    /// Stands for the writes so far.
    pub fn mark(&self) -> u64 {
        self.forgotten + self.writes.len() as u64
    }

    pub fn forget_before(&mut self, mark: u64) {
        while self.forgotten < mark {
            let (_, data) = self.writes.pop_front().expect("a mark counts writes that were added");
            self.memory -= self.buffer_of(&data);
            self.forgotten += 1;
        }
    }

    /// Up to `count` writes, and the mark that stands for them.
    pub fn oldest(&self, count: usize) -> (Vec<(u64, Buf)>, u64) {
        let writes: Vec<_> = self.writes.iter().take(count).cloned().collect();
        let mark = self.forgotten + writes.len() as u64;
        (writes, mark)
    }
}
