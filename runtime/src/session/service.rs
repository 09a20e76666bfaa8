//! What all clients share, and what each has to itself.

use std::cell::{Cell, RefCell};
use std::io;
use std::os::fd::AsFd;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use bdev::{Bdev, Event, Handle};
use format::queue::Violation;
use format::status::Connection;
use rustc_hash::FxHashMap;
use rustix::time::{ClockId, clock_gettime};
use tracing::warn;

use super::descriptors::{Allowance, Description, Descriptors};
use super::latency::Stopwatch;
use super::locks::Locks;
use super::mail::{Arrival, ClientId, Signals};
use super::memory::{Attachment, Bounce};
use super::mount::MountPoint;
use super::port::ClientPort;
use super::tickets::Tickets;
use super::{Limits, SessionStatus};
use crate::{Client, Credentials, Errno, FileSystem};

/// Files of departed clients that are closed in one turn of the reactor.
const CLOSES: usize = 16;
/// The most clients that the status lists.
const LISTED: usize = 512;

pub struct Service {
    pub reactor: Handle,
    pub fs: FileSystem,
    pub bounce: Bounce,
    pub signals: Arc<Signals>,
    pub mount: MountPoint,
    pub tickets: Rc<Tickets>,
    pub locks: Rc<Locks>,
    pub stopwatch: Stopwatch,
    /// The monotonic clock, by which clients stamp their commands, when the reactor's was 0.
    pub epoch: Duration,
    device: Rc<dyn Bdev>,
    limits: Limits,
    allowances: RefCell<FxHashMap<u32, Weak<Allowance>>>,
    status: Box<dyn Fn(SessionStatus) -> String>,
    /// The user that the runtime runs as.
    uid: u32,
    clients: RefCell<FxHashMap<u64, Rc<Attachment>>>,
    /// The calls that the preload library made in clients that have gone.
    preloaded_calls: Cell<u64>,
    /// Clients that have gone, and whose queued writes are still being applied.
    leaving: Cell<usize>,
    abandoned: RefCell<Vec<Rc<Description>>>,
}

impl Service {
    pub fn new(
        reactor: Handle,
        fs: FileSystem,
        device: Rc<dyn Bdev>,
        signals: Arc<Signals>,
        limits: Limits,
        mount: MountPoint,
        status: Box<dyn Fn(SessionStatus) -> String>,
    ) -> io::Result<Service> {
        let (bounce, uid) = (Bounce::new(device.clone())?, rustix::process::geteuid().as_raw());
        let monotonic = Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default();
        let epoch = monotonic.saturating_sub(reactor.now());
        let (allowances, clients, leaving, abandoned, tickets, locks, preloaded_calls) =
            Default::default();
        Ok(Service {
            reactor,
            fs,
            bounce,
            signals,
            mount,
            tickets,
            locks,
            stopwatch: Stopwatch::default(),
            preloaded_calls,
            epoch,
            device,
            limits,
            allowances,
            status,
            uid,
            clients,
            leaving,
            abandoned,
        })
    }

    /// Whether it is a node of a cluster.
    pub fn is_node(&self) -> bool {
        crate::replica::peers(&self.fs.0).is_some()
    }

    fn allowance(&self, uid: u32) -> Rc<Allowance> {
        let mut allowances = self.allowances.borrow_mut();
        allowances.retain(|_, allowance| allowance.strong_count() > 0);
        allowances.get(&uid).and_then(Weak::upgrade).unwrap_or_else(|| {
            let new = Rc::new(Allowance::new(self.limits.user_files));
            allowances.insert(uid, Rc::downgrade(&new));
            new
        })
    }

    /// `hugepages` says what backs the region of the client that asks. `only` is its user, if that
    /// is not to learn of the clients of others.
    pub fn status(&self, hugepages: bool, only: Option<u32>) -> String {
        let clients = self.clients.borrow();
        let calls = clients.values().map(|client| client.control().signs.calls());
        let connection = |attachment: &Rc<Attachment>| {
            let (Arrival { who, pid, ticket, .. }, requests) =
                (&attachment.client, attachment.requests.get());
            let mount = self.mount.of(ticket.id).is_some();
            Connection { id: ticket.id.0, pid: *pid, uid: who.uid, requests, mount }
        };
        let mut connections: Vec<_> = clients.values().map(connection).collect();
        connections.retain(|it| only.is_none_or(|uid| it.uid == uid));
        connections.sort_unstable_by_key(|it| (std::cmp::Reverse(it.requests), it.id));
        connections.truncate(LISTED);
        (self.status)(SessionStatus {
            clients: clients.len() - usize::from(self.mount.is_attached()),
            hugepages,
            preloaded_calls: calls.fold(self.preloaded_calls.get(), u64::wrapping_add),
            latency: self.stopwatch.status(),
            connections,
        })
    }

    /// Whether some client that has gone is still being seen out.
    pub fn is_detaching(&self) -> bool {
        self.leaving.get() > 0
    }

    /// Closes a few of the files that clients left open, and says whether there were any.
    pub fn close_abandoned(&self) -> bool {
        let mut abandoned = self.abandoned.borrow_mut();
        let count = abandoned.len();
        abandoned.truncate(count.saturating_sub(CLOSES));
        count > 0
    }
}

/// One client. It lasts until the client has gone and its last command has finished.
pub struct Session {
    pub service: Rc<Service>,
    pub attachment: Rc<Attachment>,
    pub descriptors: Rc<Descriptors>,
    pub queries: super::query::Queries,

    /// The locks that it holds.
    pub locks: Rc<Cell<usize>>,
    /// Those that it has taken for the kernel, in a cluster.
    pub relayed_locks: super::cluster_locks::Relayed,
    /// Its threads that wait for room in its write log.
    wanting_room: Cell<usize>,
    /// The earliest position in the log that one of them waits for.
    room_at: Cell<Option<u64>>,
    room: Event,
    /// Taken only on drop.
    sharing: Option<Client>,
    ended: Cell<bool>,
    /// It ended, and not because the runtime stops.
    died: Cell<bool>,
}

impl Session {
    pub fn begin(service: Rc<Service>, client: Arrival) -> io::Result<Session> {
        let descriptors = Rc::new(Descriptors::new(service.allowance(client.who.uid)));
        let port = Rc::new(ClientPort::new(client.memory.clone(), Rc::downgrade(&descriptors)));

        let session = Session {
            sharing: Some(service.fs.attach(port)),
            descriptors,
            queries: Default::default(),
            attachment: Attachment::new(client, &*service.device),
            service,
            locks: Rc::default(),
            relayed_locks: Default::default(),
            wanting_room: Cell::new(0),
            room_at: Cell::new(None),
            room: Event::default(),
            ended: false.into(),
            died: false.into(),
        };
        session.service.clients.borrow_mut().insert(session.id().0, session.attachment.clone());
        session.attachment.control().signs.set_mounted(session.service.mount.is_expected());
        session.service.reactor.wake_on(session.attachment.client.eventfd.as_fd())?;
        Ok(session)
    }

    /// Its leases and its write log.
    pub fn sharing(&self) -> &Client {
        self.sharing.as_ref().expect("a session is attached until it is dropped")
    }

    /// Drops the client if the runtime has given up on its log.
    pub fn check_log(&self) -> Result<(), Errno> {
        self.sharing().violation().map_or(Ok(()), |violation| Err(self.refuse(violation)))
    }

    /// Drops the client, and gives the error for the command that it is in.
    pub fn refuse(&self, violation: Violation) -> Errno {
        self.expel(violation);
        Errno::PROTO
    }

    /// Applies the writes queued so far, so that the client's next change comes after them.
    pub async fn barrier(&self) -> Result<Option<u64>, Errno> {
        let skipped = self.sharing().barrier().await?;
        self.check_log().map(|()| skipped)
    }

    pub fn wants_room(&self) -> bool {
        self.wanting_room.get() > 0
    }

    /// Wakes those who wait for room, if the log has got that far or is `empty`.
    pub fn offer_room(&self, empty: bool) {
        if self.room_at.get().is_some_and(|at| empty || self.sharing().applied() >= at) {
            self.room_at.set(None);
            self.room.notify();
        }
    }

    /// Waits until half of the queued writes have been applied, at the scheduler's pace, and if
    /// `space` until half of the log is free. The client then has room for a run of writes.
    pub async fn await_room(&self, space: bool) -> Result<(), Errno> {
        let sharing = self.sharing();
        let half = sharing.applied() + sharing.backlog().div_ceil(2);
        self.wanting_room.update(|count| count + 1);
        let done = || sharing.applied() >= half || sharing.peek().is_none() || self.has_ended();
        while !done() {
            self.room_at.update(|at| Some(at.map_or(half, |at| at.min(half))));
            self.room.next().await;
        }
        self.wanting_room.update(|count| count - 1);
        if space && self.attachment.client.memory.log.is_some() {
            sharing.make_room().await?;
        }
        self.check_log()
    }

    pub fn id(&self) -> ClientId {
        self.attachment.client.ticket.id
    }

    pub fn who(&self) -> &Credentials {
        &self.attachment.client.who
    }

    pub fn check_privilege(&self) -> Result<(), Errno> {
        if [0, self.service.uid].contains(&self.who().uid) { Ok(()) } else { Err(Errno::PERM) }
    }

    pub fn status(&self) -> String {
        let only = self.check_privilege().err().map(|_| self.who().uid);
        self.service.status(self.attachment.client.hugepages, only)
    }

    /// Continues one of its commands. At a stop they all finish, for their callers still wait.
    #[inline]
    pub fn resume<T>(&self, command: impl FnOnce() -> T) -> T {
        match self.died.get() {
            true => self.service.fs.for_the_dead(command),
            false => command(),
        }
    }

    /// Whether no more commands are to be taken.
    pub fn has_ended(&self) -> bool {
        self.ended.get()
    }

    pub fn end(&self) {
        if !self.ended.replace(true) {
            self.died.set(!self.service.signals.stopping());
            self.attachment.control().board.dismiss();
            self.room.notify();
            self.service.clients.borrow_mut().remove(&self.id().0);
            let calls = self.attachment.control().signs.calls();
            self.service.preloaded_calls.update(|sum| sum.wrapping_add(calls));
            // Locks mean nothing without the mount, so the runtime ends with it, unless a cluster keeps them.
            if self.service.mount.left(self.id()) && !self.service.is_node() {
                self.service.signals.stop();
            }
            let _ = self.service.reactor.stop_waking_on(self.attachment.client.eventfd.as_fd());
        }
    }

    /// Ends the session of a client that has broken the protocol.
    #[cold]
    pub fn expel(&self, violation: Violation) {
        if !self.has_ended() {
            let (uid, pid) = (self.who().uid, self.attachment.client.pid);
            warn!(
                event = "client_dropped",
                uid, pid, "dropped a client of user {uid}: {violation}"
            );
            self.end();
            self.service.signals.raise();
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.end();
        self.sharing().take_syncs();
        self.service.abandoned.borrow_mut().extend(self.descriptors.take_all());
        let Some(sharing) = self.sharing.take() else { return };
        // The client keeps its place among the limited number until its log is done with.
        let (service, attachment) = (self.service.clone(), self.attachment.clone());
        service.leaving.update(|count| count + 1);
        self.service.reactor.spawn(async move {
            sharing.detach().await;
            service.leaving.update(|count| count - 1);
            drop(attachment);
        });
    }
}
