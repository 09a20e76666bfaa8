//! Running commands on one FD-queue.

use std::io;
use std::time::{Duration, Instant};

use pmem::{Region, Window};
use protocol::queue::{
    Call, Command, Completion, Posted, Span, Submitter, decode_body, encode_body,
};
use rustix::io::Errno;
use rustix::thread::futex;
use rustix::time::{ClockId, Timespec, clock_gettime};
use serde::de::DeserializeOwned;

use crate::link::Link;

/// How long a caller polls for its completion before it gives up the core.
const SPIN: Duration = Duration::from_micros(100);
/// After this much of that, other threads on the core go first: the runtime may be among them.
const KEEN: Duration = Duration::from_micros(10);
/// The same, while there seem to be none. It outlasts a slice of the runtime's background work.
const KEEN_ALONE: Duration = Duration::from_micros(60);
/// Giving way takes longer than this if another thread has run.
const SWITCH: Duration = Duration::from_micros(3);
/// The most commands that are left to complete by themselves.
const UNAWAITED: u32 = 16;
/// Polling is wasted on a slow device, and harmful on the runtime's own core. So each wait that
/// ends in sleep halves the next one's polling, and every so many waits try the full length again.
const RETRY: u32 = 32;
/// Polls between readings of the clock. Most commands finish before the first reading.
const POLLS: u32 = 128;
/// How long a caller sleeps between checks that the runtime is still there.
pub(crate) const NAP: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };

/// The client's end of a queue. An outer error means that the connection is lost.
pub(crate) struct QueueEnd {
    pub index: usize,
    pub window: Window,
    submitter: Submitter,
    /// Waits in a row that ended in sleep, modulo [`RETRY`].
    sleeps: u32,
    /// Whether another thread took the core when a wait last gave way.
    crowded: bool,
    /// The oldest outstanding commands, whose outcomes nobody wants.
    unawaited: u32,
}

impl QueueEnd {
    pub fn new(region: &Region, index: usize) -> QueueEnd {
        let window = region.window(index).expect("a queue has one end");
        let submitter = Submitter::new(index);
        QueueEnd { index, window, submitter, sleeps: 0, crowded: true, unawaited: 0 }
    }

    /// Posts `command` and waits for what it gives.
    pub fn run(&mut self, link: &Link, command: Command) -> io::Result<u64> {
        self.post(link, command)?;
        self.wait(link)?
    }

    /// Posts a command that leaves the window alone, and whose outcome is of no interest.
    pub fn send(&mut self, link: &Link, command: Command) -> io::Result<()> {
        self.post(link, command)?;
        self.unawaited += 1;
        if self.unawaited == UNAWAITED { self.settle(link) } else { Ok(()) }
    }

    /// Waits for whatever has been sent.
    pub fn settle(&mut self, link: &Link) -> io::Result<()> {
        let Some(earlier) = self.unawaited.checked_sub(1) else { return Ok(()) };
        self.unawaited = earlier;
        self.wait(link).map(drop)
    }

    pub fn call<Reply: DeserializeOwned>(
        &mut self,
        link: &Link,
        call: Call<'_>,
    ) -> io::Result<Reply> {
        let len = encode_body(&call, &mut self.window).ok_or(Errno::NAMETOOLONG)?;
        let len = self.run(link, Command::Call { body: Span::front(len) })?;
        let reply = self.window.get(..len as usize).ok_or(Errno::PROTO)?;
        Ok(decode_body(reply).map_err(|_| Errno::PROTO)?)
    }

    pub fn post(&mut self, link: &Link, command: Command) -> io::Result<()> {
        // The queue's last user may have given up with its command outstanding.
        link.check()?;
        let control = link.control();
        let stamp = clock_gettime(ClockId::Monotonic).try_into().unwrap_or_default();
        match self.submitter.post(&control.queues[self.index], &control.doorbell, command, stamp) {
            Posted::Noticed => Ok(()),
            Posted::RuntimeAsleep => link.wake(),
            Posted::Full => unreachable!("nobody has more commands outstanding than a queue holds"),
        }
    }

    /// What the oldest outstanding command gave, if it has completed.
    pub fn reap(&mut self, link: &Link) -> io::Result<Option<io::Result<u64>>> {
        let error = |errno: std::num::NonZeroU16| io::Error::from_raw_os_error(errno.get().into());
        loop {
            match self
                .submitter
                .reap(&link.control().queues[self.index])
                .map_err(|_| link.lose())?
            {
                Some(_) if self.unawaited > 0 => self.unawaited -= 1,
                reaped => return Ok(reaped.map(|Completion(outcome)| outcome.map_err(error))),
            }
        }
    }

    /// Waits for what the oldest outstanding command gives.
    pub fn wait(&mut self, link: &Link) -> io::Result<io::Result<u64>> {
        let mut began = None;
        while began.is_none_or(|began: Instant| began.elapsed() < SPIN / (1 << self.sleeps)) {
            for _ in 0..POLLS {
                if let Some(outcome) = self.reap(link)? {
                    self.sleeps = 0;
                    return Ok(outcome);
                }
                std::hint::spin_loop();
            }
            let now = Instant::now();
            // In a cluster the wait is for several processes. If giving way has not helped of late, sleep will.
            let keen = match self.crowded {
                true if self.sleeps == 0 && link.control().signs.horizon() != 0 => Duration::ZERO,
                true => KEEN,
                false => KEEN_ALONE,
            };
            if now - *began.get_or_insert(now) >= keen {
                std::thread::yield_now();
                self.crowded = now.elapsed() > SWITCH;
            }
        }
        self.sleeps = (self.sleeps + 1) % RETRY;
        loop {
            self.submitter.sleep(&link.control().queues[self.index], |word, expected| {
                // However the wait ends, the next step is to look at the queue.
                let _ = futex::wait(word, futex::Flags::empty(), expected, Some(&NAP));
            });
            if let Some(outcome) = self.reap(link)? {
                return Ok(outcome);
            }
            if link.has_hung_up() {
                return self.reap(link)?.ok_or_else(|| link.lose());
            }
        }
    }
}
