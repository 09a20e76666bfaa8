//! The client's end of its write log.

use std::collections::VecDeque;
use std::io;

use format::write_log::Lease;
use format::write_log::{CREDIT_BLOCKS, Entry, HEADER_LEN, SUPERSEDED_AT, data_crc, parts};
use protocol::queue::{Board, Word};

use crate::Persistent;

/// Appends writes to a log, one at a time.
pub struct LogWriter<M> {
    memory: M,
    /// Whether the log outlives a crash, and so needs checksums.
    persistent: bool,
    head: u64,
    /// As last read from the board.
    released: u64,
    /// The end and the blocks of each entry that may not have been applied.
    unapplied: VecDeque<(u64, u64)>,
    unapplied_blocks: u64,
}

/// What became of a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Appended {
    /// It is done, and as durable as the log. Holds its entry.
    Queued(Entry),
    /// The lease was revoked meanwhile. A barrier says whether the entry was applied or skipped, and
    /// nothing more may be appended until then.
    Unsure(Entry),
    /// Nothing was written: the runtime has to apply earlier entries first.
    NoCredit,
    /// Nothing was written: the runtime has to release earlier entries first.
    Full,
}

impl<M: Persistent> LogWriter<M> {
    /// Starts at the beginning of an empty log.
    pub fn new(memory: M, persistent: bool) -> LogWriter<M> {
        let most_entries = usize::try_from(CREDIT_BLOCKS).expect("the credit is small");
        let unapplied = VecDeque::with_capacity(most_entries);
        LogWriter { memory, persistent, head: 0, released: 0, unapplied, unapplied_blocks: 0 }
    }

    /// The end of the last entry.
    pub fn head(&self) -> u64 {
        self.head
    }

    /// The low half of [`head`](Self::head), which is what a word of shared memory holds of it.
    pub fn head_word(&self) -> u32 {
        (self.head & 0xffff_ffff) as u32
    }

    /// The whole position that a word of the board stands for.
    fn widen(&self, word: u32) -> u64 {
        self.head.saturating_sub(self.head_word().wrapping_sub(word).into())
    }

    /// The position before which the runtime has every write. Later entries stay in the log until
    /// the next append at least.
    pub fn applied<W: Word>(&self, board: &Board<W>) -> u64 {
        self.widen(board.applied())
    }

    /// Queues a write under an exclusive lease. It must be one that [`Entry::is_valid`] allows.
    pub fn append<W: Word>(
        &mut self,
        board: &Board<W>,
        lease: Lease,
        offset: u64,
        data: &[u8],
    ) -> io::Result<Appended> {
        let len = u32::try_from(data.len()).expect("a valid entry is far shorter");
        let mut entry = Entry { position: self.head, lease, offset, len, data_crc: 0 };
        let capacity = self.memory.capacity();
        // The runtime's words are read only when what is known of them is not enough.
        if self.unapplied_blocks + entry.blocks() > CREDIT_BLOCKS {
            let applied = self.applied(board);
            while let Some(&(_, blocks)) =
                self.unapplied.front().filter(|&&(end, _)| end <= applied)
            {
                self.unapplied_blocks -= blocks;
                self.unapplied.pop_front();
            }
            if self.unapplied_blocks + entry.blocks() > CREDIT_BLOCKS {
                return Ok(Appended::NoCredit);
            }
        }
        if entry.end() > self.released + capacity as u64 {
            self.released = self.widen(board.released());
            if entry.end() > self.released + capacity as u64 {
                return Ok(Appended::Full);
            }
        }

        for (at, bytes) in parts(capacity, entry.position + HEADER_LEN as u64, data.len()) {
            self.memory.store(at, &data[bytes]);
        }
        entry.data_crc = if self.persistent { data_crc(data, board.salt()) } else { 0 };
        self.memory.store(self.offset_of(entry.position), &entry.encode());
        self.memory.fence()?;

        self.head = entry.end();
        self.unapplied.push_back((self.head, entry.blocks()));
        self.unapplied_blocks += entry.blocks();
        let lease_holds = board.publish(self.head_word(), lease);
        Ok(if lease_holds { Appended::Queued(entry) } else { Appended::Unsure(entry) })
    }

    fn offset_of(&self, position: u64) -> usize {
        usize::try_from(position % self.memory.capacity() as u64).expect("it is below the capacity")
    }

    /// Whether the entry at `position` has not been overwritten.
    pub fn still_holds(&self, position: u64) -> bool {
        self.head <= position + self.memory.capacity() as u64
    }

    /// Tells the runtime that it may skip the entry at `position`, all of whose data has been
    /// covered by later entries that were [`Appended::Queued`].
    pub fn supersede(&self, position: u64) {
        if self.still_holds(position) {
            self.memory.store(self.offset_of(position) + SUPERSEDED_AT, &[1]);
        }
    }

    /// Reads from `skip` bytes into the data of an entry that the log still holds.
    pub fn read(&self, position: u64, skip: usize, into: &mut [u8]) -> io::Result<()> {
        self.memory.read_around(self.memory.capacity(), position + (HEADER_LEN + skip) as u64, into)
    }
}
