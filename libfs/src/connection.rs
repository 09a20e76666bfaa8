//! Running commands on the FD-queues.

use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Mutex, MutexGuard, OnceLock};
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;
use format::queue::{
    Call, Command, Completion, Message, Posted, QUEUES, Span, Submitter, decode_body, encode_body,
};
use pmem::{ForkCanary, Window, handover};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::thread::futex;
use serde::de::DeserializeOwned;

use crate::handshake::{self, Admission};

/// How long a caller polls for its completion before it gives up the core.
const SPIN: Duration = Duration::from_micros(100);
/// Polling is wasted on a slow device, and harmful on the runtime's own core. So each wait that
/// ends in sleep halves the next one's polling, and every so many waits try the full length again.
const RETRY: u32 = 32;
/// Polls between readings of the clock. Most commands finish before the first reading.
const POLLS: u32 = 128;
/// How long a caller sleeps between checks that the runtime is still there.
const NAP: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };

thread_local! {
    /// The queue that this thread used last: likely to be free, polled and in this core's cache.
    static USUAL_QUEUE: Cell<usize> = const { Cell::new(0) };
}

struct QueueEnd {
    index: usize,
    submitter: Submitter,
    window: Window,
    /// Waits in a row that ended in sleep, modulo [`RETRY`].
    sleeps: u32,
}

pub(crate) struct Connection {
    runtime: Admission,
    canary: ForkCanary,
    queues: [CachePadded<Mutex<QueueEnd>>; QUEUES],
    /// Spreads the threads that find every queue taken.
    overflow: CachePadded<AtomicUsize>,
    lost: AtomicBool,
    /// The errno with which the runtime stopped, or `None` if it died first.
    stopped: OnceLock<Option<u32>>,
}

/// A queue that one thread has to itself for the length of an operation.
pub(crate) struct Turn<'a> {
    connection: &'a Connection,
    end: MutexGuard<'a, QueueEnd>,
}

impl Connection {
    pub fn open(socket: &Path) -> io::Result<Connection> {
        let (canary, runtime) = (ForkCanary::new()?, handshake::connect(socket)?);
        let queues = std::array::from_fn(|index| {
            let window = runtime.region.window(index).expect("a new region has lent nothing");
            Mutex::new(QueueEnd { index, submitter: Submitter::new(index), window, sleeps: 0 })
                .into()
        });
        let (overflow, lost, stopped) = Default::default();
        Ok(Connection { runtime, canary, queues, overflow, lost, stopped })
    }

    pub fn hugepages(&self) -> bool {
        self.runtime.hugepages
    }

    /// Comes before any lock is taken, since after `fork` its holder may not exist.
    pub fn check(&self) -> io::Result<()> {
        if self.canary.forked() {
            let text = "a csdfs client does not survive fork; connect again in the child";
            return Err(io::Error::new(ErrorKind::NotConnected, text));
        }
        if self.lost.load(Relaxed) { Err(self.lose()) } else { Ok(()) }
    }

    fn lose(&self) -> io::Error {
        self.lost.store(true, Relaxed);
        let text = "the csdfs runtime has stopped or dropped this client; start it and try again";
        io::Error::new(ErrorKind::NotConnected, text)
    }

    /// After the handshake the runtime uses the socket only to say that it is leaving.
    fn hung_up(&self) -> bool {
        let mut socket = [PollFd::new(&self.runtime.socket, PollFlags::IN)];
        self.lost.load(Relaxed) || poll(&mut socket, Some(&Timespec::default())) == Ok(1)
    }

    /// Takes a free queue, and waits for one only if more threads than queues are in a call.
    pub fn turn(&self) -> io::Result<Turn<'_>> {
        self.check()?;
        let usual = USUAL_QUEUE.get();
        let end = match (usual..QUEUES).chain(0..usual).find_map(|i| self.queues[i].try_lock().ok())
        {
            Some(end) => end,
            None => {
                let queue = &self.queues[self.overflow.fetch_add(1, Relaxed) % QUEUES];
                queue.lock().map_err(|_| self.lose())?
            }
        };
        // The last holder may have given up with its command outstanding.
        self.check()?;
        USUAL_QUEUE.set(end.index);
        Ok(Turn { connection: self, end })
    }

    pub fn call<Reply: DeserializeOwned>(&self, call: Call<'_>) -> io::Result<Reply> {
        let mut turn = self.turn()?;
        let len = encode_body(&call, turn.window()).ok_or(Errno::NAMETOOLONG)?;
        let len = turn.run(Command::Call { body: Span::front(len) })?;
        let reply = turn.window().get(..len as usize).ok_or(Errno::PROTO)?;
        Ok(decode_body(reply).map_err(|_| Errno::PROTO)?)
    }

    /// Asks the runtime to stop, and waits until it has let go of its device.
    pub fn stop(&self) -> io::Result<()> {
        match self.call::<()>(Call::Stop) {
            // Somebody else's stop may have come first, and its outcome is announced to all.
            Err(_) if !self.canary.forked() && self.lost.load(Relaxed) => {}
            result => result?,
        }
        match *self.stopped.get_or_init(|| self.await_stop()) {
            Some(0) => Ok(()),
            Some(errno) => Err(io::Error::from_raw_os_error(errno.cast_signed())),
            None => Err(self.lose()),
        }
    }

    fn await_stop(&self) -> Option<u32> {
        loop {
            let message = handover::receive(&self.runtime.socket);
            self.lost.store(true, Relaxed);
            if let (Message::Stopped { errno }, _) = message.ok()? {
                return Some(errno);
            }
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // Closing would not tell the runtime while a forked child holds a copy of the socket.
        if !self.canary.forked() {
            let _ = self.runtime.socket.shutdown(Shutdown::Both);
        }
    }
}

impl Turn<'_> {
    pub fn window(&mut self) -> &mut [u8] {
        &mut self.end.window
    }

    /// Posts `command` and waits for what it gives.
    pub fn run(&mut self, command: Command) -> io::Result<u64> {
        let runtime = &self.connection.runtime;
        let control = runtime.region.control();
        let queue = &control.queues[self.end.index];
        match self.end.submitter.post(queue, &control.doorbell, command) {
            Posted::Noticed => {}
            Posted::RuntimeAsleep => {
                let signalled = rustix::io::write(&runtime.eventfd, &1u64.to_ne_bytes());
                signalled.map_err(|_| self.connection.lose())?;
            }
            Posted::Full => unreachable!("a turn has one command outstanding"),
        }
        let Some(Completion(outcome)) = self.wait() else {
            if !self.connection.hung_up() {
                // The queue is corrupt. Hanging up lets the runtime close this client's files.
                let _ = runtime.socket.shutdown(Shutdown::Both);
            }
            return Err(self.connection.lose());
        };
        outcome.map_err(|errno| io::Error::from_raw_os_error(errno.get().into()))
    }

    /// Gives `None` if the completion will never come.
    fn wait(&mut self) -> Option<Completion> {
        let queue = &self.connection.runtime.region.control().queues[self.end.index];
        let QueueEnd { submitter, sleeps, .. } = &mut *self.end;
        let mut began = None;
        while began.is_none_or(|began: Instant| began.elapsed() < SPIN / (1 << *sleeps)) {
            for _ in 0..POLLS {
                if let Some(completion) = submitter.reap(queue).ok()? {
                    *sleeps = 0;
                    return Some(completion);
                }
                std::hint::spin_loop();
            }
            began.get_or_insert_with(Instant::now);
        }
        *sleeps = (*sleeps + 1) % RETRY;
        loop {
            submitter.sleep(queue, |word, expected| {
                // However the wait ends, the next step is to look at the queue.
                let _ = futex::wait(word, futex::Flags::empty(), expected, Some(&NAP));
            });
            if let Some(completion) = submitter.reap(queue).ok()? {
                return Some(completion);
            }
            if self.connection.hung_up() {
                return submitter.reap(queue).ok()?;
            }
        }
    }
}
