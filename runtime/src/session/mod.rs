//! Serving clients: the socket, the regions, and the poller that runs their commands.
//!
//! The door, a thread of its own, does all that can block: it accepts clients, makes their regions
//! and notices when they leave. The dispatcher, a poller on the reactor, drives one lane for each
//! queue in use. `docs/protocol.md` describes what passes between them and a client.

mod descriptors;
mod dispatcher;
mod door;
mod lane;
mod listener;
mod mail;
mod memory;
mod peer;
mod service;
mod worker;

use std::io;
use std::rc::Rc;
use std::sync::Arc;

use bdev::{Bdev, Handle, Poller};

use crate::{Errno, FileSystem};
use dispatcher::Dispatcher;
use door::Door;
pub use listener::{BindError, Hold, Listener};
use mail::Signals;
use service::Service;

/// The most clients at once. Each costs 4 MiB and two of the runtime's descriptors.
const MAX_CLIENTS: usize = 256;

const _: () = assert!(format::queue::WINDOW_BYTES <= crate::MAX_IO);

/// What the sessions add to `csdfs status`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SessionStatus {
    /// Connected clients, the one that asks included.
    pub clients: usize,
    /// Whether the region of the client that asks is in hugepages.
    pub hugepages: bool,
}

/// Serves a file system to the clients that connect to a socket.
pub struct Server {
    dispatcher: Rc<Dispatcher>,
    service: Rc<Service>,
    door: Door,
    hold: Hold,
}

/// Stops a [`Server`] from any thread.
#[derive(Clone)]
pub struct Stopper(Arc<Signals>);

impl Stopper {
    /// Makes [`Server::run`] wind up. It does not wait for that.
    pub fn stop(&self) {
        self.0.stop();
    }
}

impl Server {
    /// Starts to admit clients. `device` is the one that `fs` reads from, and `status` gives the
    /// JSON with which a status request is answered.
    pub fn start(
        reactor: Handle,
        fs: FileSystem,
        device: Rc<dyn Bdev>,
        listener: Listener,
        status: Box<dyn Fn(SessionStatus) -> String>,
    ) -> io::Result<Server> {
        let (signals, hold) = (Signals::new(reactor.bell()?), listener.hold());
        let service = Rc::new(Service::new(reactor.clone(), fs, device, signals.clone(), status)?);
        let (door, inbox) = Door::open(listener, signals, MAX_CLIENTS)?;
        let dispatcher = Rc::new(Dispatcher::new(service.clone(), inbox));
        reactor.add_poller(Rc::downgrade(&(dispatcher.clone() as Rc<dyn Poller>)));
        Ok(Server { dispatcher, service, door, hold })
    }

    /// A way to end [`run`](Self::run).
    pub fn stopper(&self) -> Stopper {
        Stopper(self.service.signals.clone())
    }

    /// Serves until a client or a [`Stopper`] asks for a stop. Then it finishes the commands under
    /// way, closes every file, stops the file system and, unless there is a [`Hold`] on the socket,
    /// removes that.
    pub async fn run(self) -> Result<(), Errno> {
        let Server { dispatcher, service, door, hold } = self;
        dispatcher.drained().await;
        let outcome = service.fs.stop().await;
        drop((dispatcher, service, door));
        hold.announce_on_release(outcome);
        outcome
    }
}
