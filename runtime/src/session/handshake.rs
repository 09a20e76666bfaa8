//! The runtime's side of the handshake, on the acceptor's thread.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bdev::{Budget, Reservation};
use pmem::{Directory, LogFile, Medium, Offer, handover};
use protocol::queue::{Message, REGION_BYTES};
use rustix::event::{EventfdFlags, eventfd};
use tracing::warn;

use super::limits::Limits;
use super::mail::{Arrival, ClientMemory, Permit};
use super::peer;
use crate::ops::permission::Credentials;

/// How long a client may take to map its region.
const HANDSHAKE: Duration = Duration::from_secs(10);

/// The most that the runtime keeps for one client, apart from its region, its log and its files.
const SESSION_BYTES: u64 = 1 << 20;
/// What one client takes of the memory budget, with no hugepages and no persistent log.
pub const CLIENT_BYTES: u64 = REGION_BYTES as u64 + SESSION_BYTES;

/// What every client gets.
pub struct Terms {
    pub limits: Limits,
    pub memory: Budget,
    pub logs: Option<(Directory, usize)>,
    pub liveness: OwnedFd,
}

impl Terms {
    /// The memory that a client takes up.
    pub fn client_bytes(&self) -> u64 {
        (REGION_BYTES + self.logs.as_ref().map_or(0, |&(_, capacity)| capacity)) as u64
    }

    /// Takes a client's share of the memory budget, which hugepages and real persistent memory are
    /// no part of. An eighth of the budget is left for the files that clients open.
    pub fn reserve(&self, offer: &Offer) -> Option<Reservation> {
        let log =
            self.logs.as_ref().filter(|(directory, _)| directory.medium() == Medium::Emulated);
        let own = if offer.hugepages() { SESSION_BYTES } else { CLIENT_BYTES };
        let reservation = self.memory.reserve(own + log.map_or(0, |&(_, bytes)| bytes as u64))?;
        (self.memory.used() <= self.memory.limit() / 8 * 7).then_some(reservation)
    }

    /// A client that finds no room for a log is still served, or a full directory would lock
    /// everybody out. It gets no exclusive lease, so its writes are as durable, only slower.
    fn create_log(&self) -> Option<LogFile> {
        let (directory, capacity) = self.logs.as_ref()?;
        let report = |error: &io::Error| {
            warn!(
                "a client cannot queue writes, for want of a log: {error}; free some space there"
            );
        };
        directory.create_log(*capacity).inspect_err(report).ok()
    }

    /// Ends the handshake. If the client has gone, the acceptor's next poll says so.
    pub fn welcome(&self, socket: &UnixStream, memory: &ClientMemory) {
        let log = memory.log.as_ref().map(|log| log.as_fd());
        let fds: Vec<_> = [self.liveness.as_fd()].into_iter().chain(log).collect();
        let _ = handover::send(socket, Message::Ready, &fds);
    }
}

/// A region that has been offered to a client.
pub struct Proposal {
    pub who: Credentials,
    pub deadline: Instant,
    offer: Offer,
    eventfd: OwnedFd,
}

impl Proposal {
    pub fn make(socket: &UnixStream, who: Credentials, offer: Offer) -> io::Result<Proposal> {
        socket.set_nonblocking(true)?;
        let eventfd = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let message = Message::Offer { hugepages: offer.hugepages() };
        handover::send(socket, message, &[offer.memfd(), eventfd.as_fd()])?;
        Ok(Proposal { who, offer, eventfd, deadline: Instant::now() + HANDSHAKE })
    }

    /// Takes the client's answer, seals its region and, given `terms`, makes its log.
    pub fn conclude(
        self,
        socket: &UnixStream,
        terms: Option<&Terms>,
        permit: impl FnOnce() -> Permit,
    ) -> io::Result<Arrival> {
        let Proposal { who, offer, eventfd, .. } = self;
        if handover::receive(socket)?.0 != Message::Mapped {
            return Err(ErrorKind::InvalidData.into());
        }
        let (hugepages, region) = (offer.hugepages(), offer.seal()?);
        let memory = ClientMemory { region, log: terms.and_then(Terms::create_log).map(Arc::new) };
        let pid = peer::pid(socket);
        Ok(Arrival { who, pid, hugepages, eventfd, memory, permit: permit() })
    }
}
