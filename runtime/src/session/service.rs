//! What all clients share, and what each has to itself.

use std::cell::{Cell, RefCell};
use std::io;
use std::os::fd::AsFd;
use std::rc::Rc;
use std::sync::Arc;

use bdev::{Bdev, Handle};
use format::queue::Violation;
use tracing::warn;

use super::SessionStatus;
use super::descriptors::Descriptors;
use super::mail::{Arrival, ClientId, Signals};
use super::memory::{Attachment, Bounce};
use crate::{Credentials, Errno, FileSystem, OpenFile};

/// Files of departed clients that are closed in one turn of the reactor.
const CLOSES: usize = 16;

pub struct Service {
    pub reactor: Handle,
    pub fs: FileSystem,
    pub bounce: Bounce,
    pub signals: Arc<Signals>,
    device: Rc<dyn Bdev>,
    status: Box<dyn Fn(SessionStatus) -> String>,
    /// The user that the runtime runs as.
    uid: u32,
    clients: Cell<usize>,
    abandoned: RefCell<Vec<Rc<OpenFile>>>,
}

impl Service {
    pub fn new(
        reactor: Handle,
        fs: FileSystem,
        device: Rc<dyn Bdev>,
        signals: Arc<Signals>,
        status: Box<dyn Fn(SessionStatus) -> String>,
    ) -> io::Result<Service> {
        let (bounce, uid) = (Bounce::new(device.clone())?, rustix::process::geteuid().as_raw());
        let (clients, abandoned) = Default::default();
        Ok(Service { reactor, fs, bounce, signals, device, status, uid, clients, abandoned })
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
    pub descriptors: Descriptors,
    ended: Cell<bool>,
}

impl Session {
    pub fn begin(service: Rc<Service>, client: Arrival) -> io::Result<Session> {
        service.reactor.wake_on(client.eventfd.as_fd())?;
        service.clients.update(|count| count + 1);
        let attachment = Attachment::new(client, &*service.device);
        Ok(Session {
            service,
            attachment,
            descriptors: Descriptors::default(),
            ended: false.into(),
        })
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
        let (clients, hugepages) = (self.service.clients.get(), self.attachment.client.hugepages);
        (self.service.status)(SessionStatus { clients, hugepages })
    }

    /// Whether no more commands are to be taken.
    pub fn has_ended(&self) -> bool {
        self.ended.get()
    }

    pub fn end(&self) {
        if !self.ended.replace(true) {
            self.service.clients.update(|count| count - 1);
            let _ = self.service.reactor.stop_waking_on(self.attachment.client.eventfd.as_fd());
        }
    }

    /// Ends the session of a client that has broken the protocol.
    #[cold]
    pub fn expel(&self, violation: Violation) {
        if !self.has_ended() {
            warn!("dropped a client of user {}: {violation}", self.who().uid);
            self.end();
            self.service.signals.raise();
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.end();
        self.service.abandoned.borrow_mut().extend(self.descriptors.take_all());
    }
}
