//! Running commands on one FD-queue.

use std::io;

use protocol::queue::{
    Call, Command, Completion, Posted, Span, Submitter, decode_body, encode_body,
};
use rustix::io::Errno;
use serde::de::DeserializeOwned;

use super::peer::{Peer, Transport};

/// The most commands that are left to complete by themselves.
const MAX_UNAWAITED: u32 = 16;

/// The client's end of a queue. Where results are nested, the outer error means that the connection
/// is lost, and the inner one is the command's own.
pub struct QueueEnd<T: Transport> {
    window: T::Window,
    ring: Ring,
    spin_history: T::SpinHistory,
}

struct Ring {
    index: usize,
    submitter: Submitter,
    /// How many of the oldest outstanding commands have outcomes that nobody wants.
    unawaited: u32,
}

/// The count of bytes in a completion, which a correct runtime keeps within what was `asked` for.
#[inline]
pub(crate) fn transferred(count: u64, asked: usize) -> io::Result<usize> {
    Ok(usize::try_from(count).ok().filter(|&count| count <= asked).ok_or(Errno::PROTO)?)
}

impl Ring {
    fn reap<T: Transport>(&mut self, peer: &Peer<T>) -> io::Result<Option<io::Result<u64>>> {
        let error = |errno: std::num::NonZeroU16| io::Error::from_raw_os_error(errno.get().into());
        loop {
            let reaped = self.submitter.reap(&peer.control().queues[self.index]);
            match reaped.map_err(|_| peer.lose())? {
                Some(_) if self.unawaited > 0 => self.unawaited -= 1,
                reaped => return Ok(reaped.map(|Completion(outcome)| outcome.map_err(error))),
            }
        }
    }
}

impl<T: Transport> QueueEnd<T> {
    pub(super) fn new(peer: &Peer<T>, index: usize) -> Self {
        QueueEnd {
            window: peer.transport().window(index),
            ring: Ring { index, submitter: Submitter::new(index), unawaited: 0 },
            spin_history: Default::default(),
        }
    }

    pub(super) fn index(&self) -> usize {
        self.ring.index
    }

    pub(crate) fn window(&mut self) -> &mut [u8] {
        &mut self.window
    }

    /// Posts `command` and waits for its outcome.
    pub(super) fn run(&mut self, peer: &Peer<T>, command: Command) -> io::Result<u64> {
        self.post(peer, command)?;
        self.wait(peer)?
    }

    /// Posts a command that leaves the window alone, and whose outcome is of no interest.
    pub(super) fn send(&mut self, peer: &Peer<T>, command: Command) -> io::Result<()> {
        self.post(peer, command)?;
        self.ring.unawaited += 1;
        if self.ring.unawaited == MAX_UNAWAITED { self.drain(peer) } else { Ok(()) }
    }

    /// Waits for every command that was posted by [`send`](Self::send).
    pub(super) fn drain(&mut self, peer: &Peer<T>) -> io::Result<()> {
        let Some(earlier) = self.ring.unawaited.checked_sub(1) else { return Ok(()) };
        self.ring.unawaited = earlier;
        self.wait(peer).map(drop)
    }

    /// Sends `call` through the window, and decodes the reply.
    pub(super) fn call<Reply: DeserializeOwned>(
        &mut self,
        peer: &Peer<T>,
        call: Call<'_>,
    ) -> io::Result<Reply> {
        let len = encode_body(&call, &mut self.window).ok_or(Errno::NAMETOOLONG)?;
        let count = self.run(peer, Command::Call { body: Span::front(len) })?;
        let reply = &self.window[..transferred(count, self.window.len())?];
        Ok(decode_body(reply).map_err(|_| Errno::PROTO)?)
    }

    pub(crate) fn post(&mut self, peer: &Peer<T>, command: Command) -> io::Result<()> {
        // The queue's last user may have given up with its command outstanding.
        peer.check()?;
        let control = peer.control();
        let queue = &control.queues[self.ring.index];
        let stamp = peer.transport().monotonic_time();
        match self.ring.submitter.post(queue, &control.doorbell, command, stamp) {
            Posted::Noticed => Ok(()),
            Posted::RuntimeAsleep => peer.wake(),
            Posted::Full => unreachable!("nobody has more commands outstanding than a queue holds"),
        }
    }

    /// The outcome of the oldest outstanding command, if it has completed.
    pub(crate) fn reap(&mut self, peer: &Peer<T>) -> io::Result<Option<io::Result<u64>>> {
        self.ring.reap(peer)
    }

    /// Waits for the outcome of the oldest outstanding command: first by polling, and then asleep.
    pub(crate) fn wait(&mut self, peer: &Peer<T>) -> io::Result<io::Result<u64>> {
        let transport = peer.transport();
        let poll = || self.ring.reap(peer).transpose();
        if let Some(outcome) = transport.spin(&mut self.spin_history, poll) {
            return outcome;
        }
        loop {
            let queue = &peer.control().queues[self.ring.index];
            self.ring.submitter.sleep(queue, |word, expected| transport.wait_on(word, expected));
            if let Some(outcome) = self.reap(peer)? {
                return Ok(outcome);
            }
            if peer.has_hung_up() {
                return self.reap(peer)?.ok_or_else(|| peer.lose());
            }
        }
    }
}
