//! The transfers that the kernel has, and those that wait for their turn.
#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::time::Duration;
use std::{io, thread};

use super::transfer::{Call, Transfer};

/// The most calls in flight.
pub(super) const DEPTH: usize = 128;

/// The result of the call that was started with a slot's number.
pub(super) type Finished = (usize, io::Result<usize>);

/// A way to make system calls without waiting for them.
pub(super) trait Engine {
    /// Starts `call`, at the latest in the next `reap`. At most [`DEPTH`] are unfinished at once.
    ///
    /// # Safety
    /// The call's pointers must stay good until `reap` has given its result.
    unsafe fn start(&mut self, slot: usize, call: Call);

    /// Whether a call awaits the next `reap` to start.
    fn has_unstarted(&self) -> bool;

    /// Takes the result of one call, if any has finished.
    fn reap(&mut self) -> Option<Finished>;
}

pub(super) struct Queue {
    engine: Box<dyn Engine>,
    slots: Vec<Option<Transfer>>,
    free: Vec<usize>,
    waiting: VecDeque<Transfer>,
}

impl Queue {
    pub fn new(engine: Box<dyn Engine>) -> Queue {
        let slots = (0..DEPTH).map(|_| None).collect();
        Queue { engine, slots, free: (0..DEPTH).collect(), waiting: VecDeque::new() }
    }

    pub fn push(&mut self, transfer: Transfer) {
        match self.free.pop() {
            Some(slot) => self.start(slot, transfer),
            None => self.waiting.push_back(transfer),
        }
    }

    fn start(&mut self, slot: usize, transfer: Transfer) {
        let call = self.slots[slot].insert(transfer).next_call();
        // SAFETY: the transfer stays in its slot until the result is reaped, even on drop.
        unsafe { self.engine.start(slot, call) };
    }

    /// Completes what has finished, and says whether there was anything.
    pub fn poll(&mut self) -> bool {
        let mut worked = false;
        while let Some((slot, result)) = self.engine.reap() {
            worked = true;
            let transfer = self.slots[slot].take().expect("a result for a call in flight");
            match transfer.advance(result).or_else(|| self.waiting.pop_front()) {
                Some(next) => self.start(slot, next),
                None => self.free.push(slot),
            }
        }
        worked
    }

    pub fn has_unstarted(&self) -> bool {
        self.engine.has_unstarted()
    }
}

impl Drop for Queue {
    /// Runs every transfer to its end, since the kernel uses their memory until then.
    fn drop(&mut self) {
        while self.free.len() < DEPTH {
            if !self.poll() {
                thread::sleep(Duration::from_micros(100));
            }
        }
    }
}
