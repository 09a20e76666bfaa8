//! The transport to a runtime in another process: shared memory, a socket and an eventfd.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::OnceLock;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

use pmem::{
    ForkCanary, Liveness, LogMapping, LogSource, Persistent, Region, RegionLog, Window, handover,
};
use protocol::queue::{Control, Message};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::{Shutdown, shutdown};
use rustix::thread::futex;
use rustix::time::{ClockId, clock_gettime};

use super::spin::Spinner;
use crate::engine::{Connection, Transport, gone};

/// How long a caller sleeps between checks that the runtime is still there.
const LONGEST_SLEEP: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };

/// One of a connection's two descriptors, in a process whose other code may close it.
pub trait GuardedFd: Send + Sync {
    /// The descriptor, unless its number has been closed or has come to mean something else.
    fn get(&self) -> Option<BorrowedFd<'_>>;
}

impl GuardedFd for OwnedFd {
    fn get(&self) -> Option<BorrowedFd<'_>> {
        Some(self.as_fd())
    }
}

/// What the runtime gives a client that it admits.
pub(super) struct Admission {
    pub socket: OwnedFd,
    pub eventfd: OwnedFd,
    pub region: Region,
    pub liveness: Liveness,
    pub hugepages: bool,
    /// The persistent write log, if the runtime keeps such logs.
    pub log: Option<LogMapping>,
}

/// The [`Transport`] of every real client.
pub struct Socket {
    socket: Box<dyn GuardedFd>,
    region: Region,
    eventfd: Box<dyn GuardedFd>,
    liveness: Liveness,
    hugepages: bool,
    canary: ForkCanary,
    /// The errno with which the runtime stopped, or `None` if it died first.
    stopped: OnceLock<Option<u32>>,
}

impl Admission {
    /// Starts a connection. `guard` may replace each of its two descriptors by a duplicate.
    pub fn into_connection(
        self,
        cache_bytes: usize,
        mut guard: impl FnMut(&mut Box<dyn GuardedFd>) -> io::Result<()>,
    ) -> io::Result<Connection<Socket>> {
        let persistent = self.log.is_some();
        let log = match self.log {
            Some(log) => LogMemory::Persistent(log),
            None => LogMemory::Volatile(self.region.log().expect("a region has one writer")),
        };
        let mut transport = Socket {
            canary: ForkCanary::new()?,
            socket: Box::new(self.socket),
            eventfd: Box::new(self.eventfd),
            region: self.region,
            liveness: self.liveness,
            hugepages: self.hugepages,
            stopped: OnceLock::new(),
        };
        guard(&mut transport.socket)?;
        guard(&mut transport.eventfd)?;
        Ok(Connection::new(transport, log, persistent, cache_bytes))
    }
}

impl Socket {
    /// Whether the shared memory is in hugepages.
    pub(crate) fn hugepages(&self) -> bool {
        self.hugepages
    }

    /// Waits until a runtime that is stopping has let go of its device. Calls `on_leaving` as soon
    /// as the runtime has said or shown that it serves no more commands.
    pub(crate) fn await_stop(&self, on_leaving: impl Fn()) -> io::Result<()> {
        let outcome = || loop {
            let message = handover::receive(self.socket.get()?);
            on_leaving();
            if let (Message::Stopped { errno }, _) = message.ok()? {
                return Some(errno);
            }
        };
        match *self.stopped.get_or_init(outcome) {
            Some(0) => Ok(()),
            Some(errno) => Err(io::Error::from_raw_os_error(errno.cast_signed())),
            None => Err(gone()),
        }
    }
}

impl Transport for Socket {
    type Window = Window;
    type Log = LogMemory;
    type SpinHistory = Spinner;

    #[inline]
    fn control(&self) -> &Control {
        self.region.control()
    }

    fn window(&self, queue: usize) -> Window {
        self.region.window(queue).expect("a queue has one end")
    }

    #[inline]
    fn is_forked(&self) -> bool {
        self.canary.forked()
    }

    #[inline]
    fn is_alive(&self) -> bool {
        self.liveness.is_alive()
    }

    /// After the handshake the runtime uses the socket only to say that it is leaving.
    fn has_hung_up(&self) -> bool {
        let Some(socket) = self.socket.get() else { return true };
        poll(&mut [PollFd::new(&socket, PollFlags::IN)], Some(&Timespec::default())) == Ok(1)
    }

    fn hang_up(&self) {
        if let Some(socket) = self.socket.get() {
            let _ = shutdown(socket, Shutdown::Both);
        }
    }

    fn wake(&self) -> bool {
        self.eventfd.get().is_some_and(|fd| rustix::io::write(fd, &1u64.to_ne_bytes()).is_ok())
    }

    #[inline]
    fn monotonic_time(&self) -> Duration {
        clock_gettime(ClockId::Monotonic).try_into().unwrap_or_default()
    }

    fn boot_time(&self) -> Duration {
        clock_gettime(ClockId::Boottime).try_into().unwrap_or(Duration::MAX)
    }

    #[inline]
    fn spin<R>(&self, spinner: &mut Spinner, poll: impl FnMut() -> Option<R>) -> Option<R> {
        spinner.spin(|| self.control().signs.horizon() != 0, poll)
    }

    fn wait_on(&self, word: &AtomicU32, expected: u32) {
        // However the wait ends, the caller looks at what it is waiting for.
        let _ = futex::wait(word, futex::Flags::empty(), expected, Some(&LONGEST_SLEEP));
    }

    fn sleep(&self, time: Duration) {
        let _ = rustix::thread::nanosleep(&time.try_into().unwrap_or(LONGEST_SLEEP));
    }

    fn yield_now(&self) {
        std::thread::yield_now();
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        // Closing would not tell the runtime while a forked child holds a copy of the socket.
        if !self.is_forked() {
            self.hang_up();
        }
    }
}

/// Where a real client's write log lies.
pub enum LogMemory {
    /// In the shared region.
    Volatile(RegionLog),
    /// In a file of its own, which outlives a crash.
    Persistent(LogMapping),
}

impl LogMemory {
    fn get(&self) -> &dyn Persistent {
        match self {
            LogMemory::Volatile(log) => log,
            LogMemory::Persistent(log) => log,
        }
    }
}

impl LogSource for LogMemory {
    fn read(&self, offset: usize, into: &mut [u8]) -> io::Result<()> {
        self.get().read(offset, into)
    }
}

impl Persistent for LogMemory {
    fn capacity(&self) -> usize {
        self.get().capacity()
    }

    fn store(&self, offset: usize, bytes: &[u8]) {
        self.get().store(offset, bytes);
    }

    fn fence(&self) -> io::Result<()> {
        self.get().fence()
    }
}
