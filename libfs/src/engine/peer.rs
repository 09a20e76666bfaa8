//! The runtime as a client sees it: whether it is still there, and how to get its attention.

use std::io::{self, ErrorKind};
use std::ops::DerefMut;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use pmem::Persistent;
use protocol::cluster::PATIENCE;
use protocol::queue::{Board, Control};
use rustix::io::Errno;

/// How long a client sleeps between looks at a horizon that has passed.
const HORIZON_POLL: Duration = Duration::from_millis(2);

/// All that the client's logic needs of the operating system: the memory that it shares with a
/// runtime, news of that runtime's life, clocks, and ways to wait.
pub trait Transport {
    /// The data window of one queue.
    type Window: DerefMut<Target = [u8]>;
    /// The memory of the write log.
    type Log: Persistent;
    /// What [`spin`](Self::spin) remembers of the earlier waits on one queue.
    type SpinHistory: Default;

    /// The doorbell, the queues and the board.
    fn control(&self) -> &Control;
    /// The window of a queue. Each is asked for once.
    fn window(&self, queue: usize) -> Self::Window;

    /// Whether this process is a child of the one that connected, and so lacks the shared memory.
    fn is_forked(&self) -> bool;
    /// Whether the runtime still holds its device. Every operation asks, so this has to be cheap.
    fn is_alive(&self) -> bool;
    /// Whether the runtime has closed the connection, or announced that it is leaving.
    fn has_hung_up(&self) -> bool;
    /// Closes the connection from this side.
    fn hang_up(&self);
    /// Wakes a runtime that sleeps, and says whether the signal could be sent.
    fn wake(&self) -> bool;

    /// The monotonic clock, with which commands are stamped.
    fn monotonic_time(&self) -> Duration;
    /// The clock that also counts a suspension, on which a cluster's leases run out.
    fn boot_time(&self) -> Duration;

    /// Calls `poll` until it gives something, or until sleeping seems cheaper than polling.
    fn spin<R>(
        &self,
        history: &mut Self::SpinHistory,
        poll: impl FnMut() -> Option<R>,
    ) -> Option<R>;
    /// Sleeps while a shared `word` holds `expected`. It may return early, and it must return from
    /// time to time, so that the caller can notice a runtime that has died.
    fn wait_on(&self, word: &AtomicU32, expected: u32);
    /// Sleeps for about `time`.
    fn sleep(&self, time: Duration);
    /// Lets the client's other threads run.
    fn yield_now(&self);
}

/// The runtime at the other end of a transport. Once it is lost, it stays lost.
pub(crate) struct Peer<T> {
    transport: T,
    /// No outstanding command will complete.
    lost: AtomicBool,
}

/// The error of every call once the runtime is lost.
#[cold]
pub(crate) fn gone() -> io::Error {
    let text = "the csdfs runtime has stopped or dropped this client; start it and try again";
    io::Error::new(ErrorKind::NotConnected, text)
}

impl<T: Transport> Peer<T> {
    pub fn new(transport: T) -> Peer<T> {
        Peer { transport, lost: false.into() }
    }

    pub fn transport(&self) -> &T {
        &self.transport
    }

    pub fn control(&self) -> &Control {
        self.transport.control()
    }

    pub fn board(&self) -> &Board<AtomicU32> {
        &self.control().board
    }

    pub fn is_forked(&self) -> bool {
        self.transport.is_forked()
    }

    /// Fails unless the runtime still serves this process.
    #[inline]
    pub fn check(&self) -> io::Result<()> {
        if self.is_forked() {
            let text = "a csdfs client does not survive fork; connect again in the child";
            return Err(io::Error::new(ErrorKind::NotConnected, text));
        }
        let served = self.transport.is_alive() && !self.board().is_dismissed();
        if served && !self.lost.load(Relaxed) { Ok(()) } else { Err(gone()) }
    }

    /// Fails unless the runtime has honoured its leases up to this moment.
    #[inline]
    pub fn confirm(&self) -> io::Result<()> {
        if self.control().signs.horizon() != 0 {
            self.await_horizon()?;
        }
        if self.transport.is_alive() { Ok(()) } else { Err(gone()) }
    }

    /// A node that is paused or cut off cannot revoke its clients' leases, so each client compares
    /// its clock with the horizon, the time until which the node vouches for them. A horizon that
    /// has passed moves on only if the cluster never went on without the node.
    #[inline(never)]
    fn await_horizon(&self) -> io::Result<()> {
        loop {
            let horizon = Duration::from_nanos(self.control().signs.horizon());
            let Some(late) = self.transport.boot_time().checked_sub(horizon) else { return Ok(()) };
            self.check()?;
            if late > PATIENCE {
                return Err(Errno::IO.into());
            }
            self.transport.sleep(HORIZON_POLL);
        }
    }

    /// Gives the connection up. Hanging up lets a runtime that is still there close its files.
    #[cold]
    pub fn lose(&self) -> io::Error {
        if !self.has_hung_up() {
            self.transport.hang_up();
        }
        self.mark_lost();
        gone()
    }

    /// Notes that the runtime has said that it is leaving.
    pub fn mark_lost(&self) {
        self.lost.store(true, Relaxed);
    }

    pub fn has_hung_up(&self) -> bool {
        self.lost.load(Relaxed) || !self.transport.is_alive() || self.transport.has_hung_up()
    }

    /// Wakes a runtime that has said that it sleeps.
    pub fn wake(&self) -> io::Result<()> {
        if self.transport.wake() { Ok(()) } else { Err(self.lose()) }
    }
}
