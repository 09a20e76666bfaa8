//! Whether the runtime is still there, and getting its attention.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use pmem::{ForkCanary, handover};
use protocol::cluster::PATIENCE;
use protocol::queue::{Board, Control, Message};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{Shutdown, shutdown};
use rustix::time::{ClockId, clock_gettime};

use crate::Client;
use crate::handshake::Admission;

/// One of a connection's two descriptors, in a process whose other code may close it.
pub trait Kept: Send + Sync {
    /// The descriptor, unless its number has been closed or has come to mean something else.
    fn get(&self) -> Option<BorrowedFd<'_>>;
}

impl Kept for OwnedFd {
    fn get(&self) -> Option<BorrowedFd<'_>> {
        Some(self.as_fd())
    }
}

/// Replaces each descriptor of a new client by the duplicate that `keep` makes of it.
pub fn entrust(
    mut client: Client,
    mut keep: impl FnMut(BorrowedFd<'_>) -> io::Result<Box<dyn Kept>>,
) -> io::Result<Client> {
    let connection = Arc::get_mut(&mut client.connection).ok_or(ErrorKind::ResourceBusy)?;
    let Admission { socket, eventfd, .. } = &mut connection.link.runtime;
    for kept in [socket, eventfd] {
        *kept = keep(kept.get().ok_or_else(gone)?)?;
    }
    Ok(client)
}

/// Whether a client's calls still reach a runtime.
pub fn is_served(client: &Client) -> bool {
    client.connection.link.check().is_ok()
}

pub(crate) struct Link {
    runtime: Admission,
    canary: ForkCanary,
    /// No command under way will complete.
    lost: AtomicBool,
    /// The errno with which the runtime stopped, or `None` if it died first.
    stopped: OnceLock<Option<u32>>,
}

#[cold]
fn gone() -> io::Error {
    let text = "the csdfs runtime has stopped or dropped this client; start it and try again";
    io::Error::new(ErrorKind::NotConnected, text)
}

impl Link {
    pub fn new(runtime: Admission) -> io::Result<Link> {
        Ok(Link {
            runtime,
            canary: ForkCanary::new()?,
            lost: false.into(),
            stopped: OnceLock::new(),
        })
    }

    pub fn hugepages(&self) -> bool {
        self.runtime.hugepages
    }

    pub fn control(&self) -> &Control {
        self.runtime.region.control()
    }

    pub fn board(&self) -> &Board<AtomicU32> {
        &self.control().board
    }

    pub fn is_forked(&self) -> bool {
        self.canary.forked()
    }

    /// Comes before any lock is taken, since after `fork` its holder may not exist.
    #[inline]
    pub fn check(&self) -> io::Result<()> {
        if self.is_forked() {
            let text = "a csdfs client does not survive fork; connect again in the child";
            return Err(io::Error::new(ErrorKind::NotConnected, text));
        }
        let served = self.runtime.liveness.is_alive() && !self.board().is_dismissed();
        if served && !self.lost.load(Relaxed) { Ok(()) } else { Err(gone()) }
    }

    /// Follows anything that was done under a lease, since only a live runtime keeps those.
    #[inline]
    pub fn confirm(&self) -> io::Result<()> {
        if self.control().signs.horizon() != 0 {
            self.await_horizon()?;
        }
        if self.runtime.liveness.is_alive() { Ok(()) } else { Err(gone()) }
    }

    /// A node that is paused or cut off cannot end its clients' leases, so they watch the clock. Its
    /// horizon moves on again only if the cluster never went on without it.
    #[inline(never)]
    fn await_horizon(&self) -> io::Result<()> {
        let now = || Duration::try_from(clock_gettime(ClockId::Boottime)).unwrap_or(Duration::MAX);
        loop {
            let horizon = Duration::from_nanos(self.control().signs.horizon());
            match now().checked_sub(horizon) {
                None => return Ok(()),
                Some(late) if late > PATIENCE => return self.check().and(Err(Errno::IO.into())),
                Some(_) => {
                    self.check()?;
                    // Not by way of libc, where a preloaded program's thread could be cancelled.
                    let _ = rustix::thread::nanosleep(&Timespec { tv_sec: 0, tv_nsec: 2_000_000 });
                }
            }
        }
    }

    /// Gives the connection up. Hanging up lets a runtime that is still there close its files.
    #[cold]
    pub fn lose(&self) -> io::Error {
        if !self.has_hung_up() {
            self.hang_up();
        }
        self.lost.store(true, Relaxed);
        gone()
    }

    fn hang_up(&self) {
        if let Some(socket) = self.runtime.socket.get() {
            let _ = shutdown(socket, Shutdown::Both);
        }
    }

    /// After the handshake the runtime uses the socket only to say that it is leaving.
    pub fn has_hung_up(&self) -> bool {
        let Some(socket) = self.runtime.socket.get() else { return true };
        let mut socket = [PollFd::new(&socket, PollFlags::IN)];
        self.lost.load(Relaxed)
            || !self.runtime.liveness.is_alive()
            || poll(&mut socket, Some(&Timespec::default())) == Ok(1)
    }

    /// Wakes a runtime that has said that it sleeps.
    pub fn wake(&self) -> io::Result<()> {
        let signal = |eventfd| rustix::io::write(eventfd, &1u64.to_ne_bytes()).ok();
        self.runtime.eventfd.get().and_then(signal).map(drop).ok_or_else(|| self.lose())
    }

    /// Waits until a runtime that is stopping has let go of its device.
    pub fn await_stop(&self) -> io::Result<()> {
        let outcome = || loop {
            let message = handover::receive(self.runtime.socket.get()?);
            self.lost.store(true, Relaxed);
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

impl Drop for Link {
    fn drop(&mut self) {
        // Closing would not tell the runtime while a forked child holds a copy of the socket.
        if !self.is_forked() {
            self.hang_up();
        }
    }
}
