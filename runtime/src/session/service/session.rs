//! What each client has to itself.

use std::cell::Cell;
use std::io;
use std::os::fd::AsFd;
use std::rc::Rc;

use protocol::queue::Violation;
use reactor::Event;
use rustix::io::Errno;
use tracing::warn;

use super::Service;
use crate::ops::permission::Credentials;
use crate::session::cluster_locks::Relayed;
use crate::session::descriptors::Descriptors;
use crate::session::mail::{Arrival, ClientId};
use crate::session::memory::Attachment;
use crate::session::port::ClientPort;
use crate::session::query::Queries;
use crate::tasks::vfs::{Client, FileSystem};

/// One client. It lasts until the client has gone and its last command has finished.
pub struct Session {
    pub service: Rc<Service>,
    /// The file system, with this client as its caller.
    pub fs: FileSystem,
    pub attachment: Rc<Attachment>,
    pub descriptors: Rc<Descriptors>,
    pub queries: Queries,

    /// The locks that it holds.
    pub locks: Rc<Cell<usize>>,
    /// Those that it has taken for the kernel, in a cluster.
    pub relayed_locks: Relayed,
    /// Its threads that wait for room in its write log.
    wanting_room: Cell<usize>,
    /// The earliest position in the log that one of them waits for.
    room_at: Cell<Option<u64>>,
    room: Event,
    /// Taken only on drop.
    sharing: Option<Client>,
    ended: Cell<bool>,
    /// It ended, and not because the runtime stops. At a stop its commands all finish, for their
    /// callers still wait.
    died: Rc<Cell<bool>>,
}

impl Session {
    pub fn begin(service: Rc<Service>, client: Arrival) -> io::Result<Session> {
        let descriptors =
            Rc::new(Descriptors::new(service.allowance(client.who.uid), service.memory.clone()));
        let port = Rc::new(ClientPort::new(client.memory.clone(), Rc::downgrade(&descriptors)));

        let died = Rc::new(Cell::new(false));
        let fs = service.fs.until(died.clone());
        let session = Session {
            sharing: Some(fs.attach(port)),
            fs,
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
            died,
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
        self.attachment.client.permit.id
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
            // Locks mean nothing without the mount, so the runtime ends with it, unless a cluster
            // keeps them.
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
