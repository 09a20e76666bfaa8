//! Discarding ranges of a block device. The call blocks, and io_uring has it only from Linux 6.12
//! on, so it has a thread to itself.
#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, JoinHandle};

use rustix::io::Errno;
use rustix::ioctl::{Opcode, Setter, ioctl, opcode};

use crate::{Completer, Io};
use reactor::Handle;

const BLKDISCARD: Opcode = opcode::none(0x12, 119);

pub(super) struct Discarder {
    /// Takes offsets and lengths. Dropping it ends the thread.
    ranges: Option<Sender<[u64; 2]>>,
    results: Receiver<Result<(), Errno>>,
    waiting: VecDeque<Completer<()>>,
    thread: Option<JoinHandle<()>>,
}

impl Discarder {
    pub fn new(reactor: &Handle, device: File) -> io::Result<Discarder> {
        let ((ranges, inbox), (outbox, results)) = (mpsc::channel(), mpsc::channel());
        let bell = reactor.bell()?;
        let thread = thread::Builder::new().name("csdfs-discard".into()).spawn(move || {
            for range in inbox {
                // SAFETY: BLKDISCARD reads two 64-bit numbers, and writes no memory.
                let result = unsafe { ioctl(&device, Setter::<BLKDISCARD, [u64; 2]>::new(range)) };
                outbox.send(result).expect("the receiver outlives the thread");
                bell.ring();
            }
        })?;
        let (ranges, thread) = (Some(ranges), Some(thread));
        Ok(Discarder { ranges, results, waiting: VecDeque::new(), thread })
    }

    pub fn start(&mut self, offset: u64, len: u64) -> Io<()> {
        if self.ranges.as_ref().is_none_or(|ranges| ranges.send([offset, len]).is_err()) {
            return Io::ready(Ok(()));
        }
        let (completer, io) = Io::pending();
        self.waiting.push_back(completer);
        io
    }

    /// Completes the oldest discard, and says whether it had finished.
    pub fn poll(&mut self) -> bool {
        let finished = self.waiting.front().and_then(|_| self.results.try_recv().ok());
        let Some(mut result) = finished else { return false };
        // A device that has no use for discards is not asked again.
        if result == Err(Errno::OPNOTSUPP) {
            (self.ranges, result) = (None, Ok(()));
        }
        self.waiting.pop_front().expect("just looked").complete(result.map_err(Into::into));
        true
    }
}

impl Drop for Discarder {
    /// No discard may outlive the lock, or it could hit the next holder's data.
    fn drop(&mut self) {
        self.ranges = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
