//! An FD-queue: two single-producer, single-consumer rings.
//!
//! Neither ring has a shared head or tail. Each side counts in its own memory, and a slot carries
//! the number of its entry, so a poll reads one cache line and nothing that a peer writes is ever
//! used as an index. A client keeps at most a ring's worth of commands outstanding, which leaves
//! room for every completion.

use std::array;
use std::mem::offset_of;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

use super::command::{COMMAND_WORDS, COMPLETION_WORDS};
use super::word::Alone;
use super::{Command, Completion, DEPTH, Doorbell, Violation, Word};
use format::{halves, narrow};

/// A command, and then its timestamp in nanoseconds.
const STAMPED_WORDS: usize = COMMAND_WORDS + 2;

#[derive(zerocopy::FromBytes)]
#[repr(C, align(64))]
struct Slot<W, const N: usize> {
    /// The low 32 bits of the entry's number, counting from 1. Written last.
    number: W,
    words: [W; N],
}

#[derive(zerocopy::FromBytes)]
#[repr(transparent)]
struct Ring<W, const N: usize, const D: usize>([Slot<W, N>; D]);

impl<W: Word, const N: usize, const D: usize> Ring<W, N, D> {
    fn slot(&self, position: u64) -> &Slot<W, N> {
        &self.0[narrow::<_, usize>(position % D as u64)]
    }

    fn put(&self, position: u64, words: [u32; N]) {
        let slot = self.slot(position);
        slot.words.iter().zip(words).for_each(|(word, value)| word.store(value, Relaxed));
        slot.number.store(halves(position + 1)[0], Release);
    }

    fn has(&self, position: u64) -> Result<bool, Violation> {
        let (this_lap, last_lap) = (position + 1, (position + 1).saturating_sub(D as u64));
        match self.slot(position).number.load(Acquire) {
            number if number == halves(this_lap)[0] => Ok(true),
            number if number == halves(last_lap)[0] => Ok(false),
            _ => Err(Violation::Sequence),
        }
    }

    /// Copies the entry out, reading each word once.
    fn get(&self, position: u64) -> Result<Option<[u32; N]>, Violation> {
        let words = &self.slot(position).words;
        Ok(self.has(position)?.then(|| array::from_fn(|index| words[index].load(Relaxed))))
    }
}

impl<W: Default, const N: usize, const D: usize> Default for Ring<W, N, D> {
    fn default() -> Self {
        let slot = |_| Slot { number: W::default(), words: array::from_fn(|_| W::default()) };
        Ring(array::from_fn(slot))
    }
}

/// The shared part of a queue of depth `D`.
#[derive(Default, zerocopy::FromBytes)]
#[repr(C)]
pub struct Queue<W, const D: usize> {
    /// Non-zero while the runtime polls this queue; zero while it is parked.
    polled: Alone<W>,
    /// 1 while the client sleeps on this word for a completion.
    waiting: Alone<W>,
    commands: Ring<W, STAMPED_WORDS, D>,
    completions: Ring<W, COMPLETION_WORDS, D>,
}

const _: () = {
    assert!(size_of::<Slot<AtomicU32, STAMPED_WORDS>>() == 64);
    assert!(size_of::<Slot<AtomicU32, COMPLETION_WORDS>>() == 64);
    assert!(offset_of!(Queue<AtomicU32, DEPTH>, waiting) == 128);
    assert!(offset_of!(Queue<AtomicU32, DEPTH>, commands) == 256);
    assert!(offset_of!(Queue<AtomicU32, DEPTH>, completions) == 4352);
};

/// What became of a command that a client tried to post.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Posted {
    /// The runtime will find it.
    Noticed,
    /// It is posted, but the runtime is asleep and the client must signal the eventfd.
    RuntimeAsleep,
    /// It is not posted: a completion must be reaped first.
    Full,
}

/// The client's end of a queue.
#[derive(Debug)]
pub struct Submitter {
    index: usize,
    posted: u64,
    reaped: u64,
}

impl Submitter {
    /// The end of the queue at `index` in a new region.
    pub fn new(index: usize) -> Submitter {
        Submitter { index, posted: 0, reaped: 0 }
    }

    /// Publishes `command`, along with whatever was written to the window before. `stamp` is
    /// the time on the monotonic clock.
    pub fn post<W: Word, const D: usize>(
        &mut self,
        queue: &Queue<W, D>,
        doorbell: &Doorbell<W>,
        command: Command,
        stamp: Duration,
    ) -> Posted {
        if self.posted - self.reaped == D as u64 {
            return Posted::Full;
        }
        let (mut words, nanos) =
            ([0; STAMPED_WORDS], u64::try_from(stamp.as_nanos()).unwrap_or(u64::MAX));
        words[..COMMAND_WORDS].copy_from_slice(&command.encode());
        words[COMMAND_WORDS..].copy_from_slice(&halves(nanos));
        queue.commands.put(self.posted, words);
        self.posted += 1;
        W::fence();
        if queue.polled.0.load(Relaxed) == 0 && doorbell.summon(self.index) {
            return Posted::RuntimeAsleep;
        }
        Posted::Noticed
    }

    /// Takes the completion of the oldest outstanding command, if it is there.
    pub fn reap<W: Word, const D: usize>(
        &mut self,
        queue: &Queue<W, D>,
    ) -> Result<Option<Completion>, Violation> {
        let words = queue.completions.get(self.reaped)?;
        self.reaped += u64::from(words.is_some());
        Ok(words.map(Completion::decode))
    }

    /// Calls `futex_wait` with a word and the value to sleep on, unless there is something to reap.
    /// It may return early.
    pub fn sleep<W: Word, const D: usize>(
        &self,
        queue: &Queue<W, D>,
        futex_wait: impl FnOnce(&W, u32),
    ) {
        queue.waiting.0.swap(1, Relaxed);
        W::fence();
        if queue.completions.has(self.reaped) == Ok(false) {
            futex_wait(&queue.waiting.0, 1);
        }
        queue.waiting.0.swap(0, Relaxed);
    }
}

/// The runtime's end of a queue, which starts out parked.
#[derive(Debug, Default)]
pub struct Responder {
    taken: u64,
    completed: u64,
}

impl Responder {
    /// Copies the next command out, if there is one, and validates the copy. Its timestamp is
    /// only what the client claims.
    pub fn take<W: Word, const D: usize>(
        &mut self,
        queue: &Queue<W, D>,
    ) -> Result<Option<(Command, Duration)>, Violation> {
        let Some([words @ .., low, high]) = queue.commands.get(self.taken)? else {
            return Ok(None);
        };
        self.taken += 1;
        let stamp = Duration::from_nanos(u64::from(high) << 32 | u64::from(low));
        Ok(Some((Command::decode(words)?, stamp)))
    }

    /// Completes the oldest command taken, and calls `futex_wake` if the client sleeps.
    pub fn complete<W: Word, const D: usize>(
        &mut self,
        queue: &Queue<W, D>,
        completion: Completion,
        futex_wake: impl FnOnce(&W),
    ) {
        queue.completions.put(self.completed, completion.encode());
        self.completed += 1;
        W::fence();
        if queue.waiting.0.load(Relaxed) != 0 {
            queue.waiting.0.swap(0, Relaxed);
            futex_wake(&queue.waiting.0);
        }
    }

    /// Tells the client that the queue is polled, so that it need not use the doorbell.
    pub fn unpark<W: Word, const D: usize>(&self, queue: &Queue<W, D>) {
        queue.polled.0.store(1, Relaxed);
    }

    /// Tries to stop polling the queue. Gives false if there is something to take.
    pub fn park<W: Word, const D: usize>(&self, queue: &Queue<W, D>) -> bool {
        queue.polled.0.store(0, Relaxed);
        W::fence();
        let idle = queue.commands.has(self.taken) == Ok(false);
        if !idle {
            self.unpark(queue);
        }
        idle
    }
}

#[cfg(test)]
mod model;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::queue::Descriptor;

    const STAMP: Duration = Duration::new(7, 9);

    fn sync(number: u64) -> Command {
        Command::Sync { file: Descriptor(number as u32) }
    }

    #[test]
    fn a_full_queue_takes_another_command_only_after_a_reap() {
        let (queue, doorbell) = (Queue::<AtomicU32, 2>::default(), Doorbell::default());
        let (mut client, mut runtime) = (Submitter::new(3), Responder::default());
        let posted = [0, 1, 2].map(|number| client.post(&queue, &doorbell, sync(number), STAMP));
        assert_eq!(posted, [Posted::Noticed, Posted::Noticed, Posted::Full]);
        assert_eq!(doorbell.answer().unwrap().collect::<Vec<_>>(), [3]);
        assert_eq!(runtime.take(&queue), Ok(Some((sync(0), STAMP))));
        runtime.complete(&queue, Completion(Ok(7)), |_| panic!("nobody sleeps"));
        assert_eq!(client.post(&queue, &doorbell, sync(2), STAMP), Posted::Full);
        assert_eq!(client.reap(&queue), Ok(Some(Completion(Ok(7)))));
        assert_eq!(client.post(&queue, &doorbell, sync(2), STAMP), Posted::Noticed);
    }

    #[test]
    fn slot_numbers_wrap_around() {
        let ring = Ring::<AtomicU32, 1, 4>::default();
        let start = u64::from(u32::MAX) - 10;
        (start - 4..start).for_each(|position| ring.put(position, [0]));
        for position in start..start + 20 {
            assert_eq!(ring.get(position), Ok(None));
            ring.put(position, [position as u32]);
            assert_eq!(ring.get(position), Ok(Some([position as u32])));
        }
    }

    #[test]
    fn a_slot_out_of_sequence_is_a_violation_and_prevents_parking() {
        let (queue, mut runtime) = (Queue::<AtomicU32, 2>::default(), Responder::default());
        queue.commands.put(2, [0; STAMPED_WORDS]);
        assert!(!runtime.park(&queue));
        assert_eq!(runtime.take(&queue), Err(Violation::Sequence));
    }
}
