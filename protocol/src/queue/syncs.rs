//! Notices of the `fsync`s that a client answers by itself. Each makes a version that queries are to
//! see. The runtime does not poll them: it reads them before it does anything that they bear on.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::queue::Descriptor;
use format::write_log::CREDIT_BLOCKS;

/// Enough for a notice after every write that a client can queue.
const SLOTS: u32 = 2048;
const _: () = assert!(SLOTS as u64 == 2 * CREDIT_BLOCKS);

/// A ring in a client's region. Notice *n*, from 1, goes in slot *n* modulo the number of slots.
#[derive(zerocopy::FromBytes)]
#[repr(C, align(128))]
pub struct Syncs {
    /// The number, which is written last, the descriptor and the position.
    slots: [[AtomicU32; 4]; SLOTS as usize],
    /// The number of the last notice that the runtime has read.
    taken: AtomicU32,
}

/// One `fsync`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Notice {
    /// What it was called on.
    pub file: Descriptor,
    /// The low bits of the end of the client's write log.
    pub position: u32,
}

impl Syncs {
    fn slot(&self, number: u32) -> &[AtomicU32; 4] {
        &self.slots[(number % SLOTS) as usize]
    }
}

/// The client's end.
#[derive(Default)]
pub struct SyncWriter {
    posted: u32,
    /// As last read from the ring.
    taken: u32,
    last: Option<Notice>,
}

impl SyncWriter {
    /// Posts a notice, unless the ring is full.
    #[must_use]
    pub fn post(&mut self, syncs: &Syncs, notice: Notice) -> bool {
        let repeat = self.last == Some(notice);
        if repeat || self.posted.wrapping_sub(self.taken) >= SLOTS {
            self.taken = syncs.taken.load(Acquire);
        }
        // Any change that was not queued has had the runtime take the last notice first.
        if repeat && self.taken != self.posted {
            return true;
        }
        if self.posted.wrapping_sub(self.taken) >= SLOTS {
            return false;
        }
        (self.posted, self.last) = (self.posted.wrapping_add(1), Some(notice));
        let [number, file, position, _] = syncs.slot(self.posted);
        file.store(notice.file.0, Relaxed);
        position.store(notice.position, Relaxed);
        number.store(self.posted, Release);
        true
    }
}

/// The runtime's end.
#[derive(Default)]
pub struct SyncReader {
    taken: u32,
}

impl SyncReader {
    /// Takes the notices so far. Whatever the client writes, that is one ring's worth at most.
    pub fn take(&mut self, syncs: &Syncs, mut each: impl FnMut(Notice)) {
        let before = self.taken;
        for _ in 0..SLOTS {
            let next = self.taken.wrapping_add(1);
            let [number, file, position, _] = syncs.slot(next);
            if number.load(Acquire) != next {
                break;
            }
            self.taken = next;
            each(Notice { file: Descriptor(file.load(Relaxed)), position: position.load(Relaxed) });
        }
        if self.taken != before {
            syncs.taken.store(self.taken, Release);
        }
    }
}

#[cfg(test)]
mod tests {
    use zerocopy::FromZeros;

    use super::*;

    #[test]
    fn a_full_ring_refuses_and_an_unread_repeat_takes_no_room() {
        let syncs = Syncs::new_zeroed();
        let (mut writer, mut reader) = (SyncWriter::default(), SyncReader::default());
        let notice = |position| Notice { file: Descriptor(3), position };
        let mut take = || {
            let mut positions = Vec::new();
            reader.take(&syncs, |notice| positions.push(notice.position));
            positions
        };
        for _ in 0..3 {
            assert!((0..2 * SLOTS).all(|count| writer.post(&syncs, notice(count / 2))));
            assert!(!writer.post(&syncs, notice(SLOTS)));
            assert!(take().into_iter().eq(0..SLOTS));
        }
        assert!(writer.post(&syncs, notice(SLOTS - 1)));
        assert_eq!(take(), [SLOTS - 1]);
    }
}
