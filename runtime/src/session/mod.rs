//! Serving clients: the socket, the regions, and the poller that runs their commands.
//!
//! The door, a thread of its own, does all that can block: it accepts clients, makes their regions
//! and notices when they leave. The dispatcher, a poller on the reactor, drives a lane for each
//! queue and write log in use, in the order that the scheduler gives. `docs/protocol.md` describes what passes between them and a client.

mod admission;
mod calls;
mod cluster_locks;
mod descriptors;
mod dispatcher;
mod door;
mod lane;
mod latency;
mod limits;
mod listener;
mod locks;
mod log_lane;
mod mail;
mod memory;
mod mount;
mod peer;
mod port;
mod query;
mod runner;
mod scheduler;
mod service;
mod tickets;
mod worker;

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::time::Duration;

use bdev::{Bdev, Budget};
use futures_lite::future;
use pmem::{Directory, Lifeline};
use reactor::{Handle, Poller};

use crate::{Errno, FileSystem};
pub use admission::CLIENT_BYTES;
use admission::Terms;
use dispatcher::Dispatcher;
pub use door::ASSURED_OPERATORS;
use door::Door;
pub use limits::Limits;
pub use listener::{BindError, Hold, Listener};
use mail::{News, Signals};
pub use scheduler::Policy;
use service::Service;

const _: () = assert!(protocol::queue::WINDOW_BYTES <= crate::MAX_IO);

/// How a [`Server`] treats its clients.
#[derive(Clone, Default)]
pub struct Options {
    /// Which of their requests goes first.
    pub scheduler: Policy,
    /// What they may take up.
    pub limits: Limits,
    /// The memory for their regions, their logs and the files that they have open.
    pub memory: Budget,
    /// Where their persistent write logs go, and the size of each. It must be the directory that
    /// the file system was started with.
    pub logs: Option<(Directory, usize)>,
    /// Where a client is going to mount the file system. It is stopped when that client leaves.
    pub mount: Option<std::path::PathBuf>,
}

/// What the sessions add to `csdfs status`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SessionStatus {
    /// Connected clients, the one that asks included and the mount left out.
    pub clients: usize,
    /// Whether the region of the client that asks is in hugepages.
    pub hugepages: bool,
    /// The calls that the preload library has kept from the kernel, as its clients claim.
    pub preloaded_calls: u64,
    /// How long requests have taken.
    pub latency: protocol::latency::Latencies,
    /// The clients that have sent the most, first.
    pub connections: Vec<protocol::status::Connection>,
}

/// Serves a file system to the clients that connect to a socket.
pub struct Server {
    /// First, so that clients stop trusting their caches before anything lets go of the device.
    lifeline: Lifeline,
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

/// Gets a [`Server`]'s status from any thread, without being one of its clients.
pub struct Observer {
    news: Sender<News>,
    signals: Arc<Signals>,
}

impl Observer {
    /// Gives none if the server has ended, or does not answer within `patience`.
    pub fn status(&self, patience: Duration) -> Option<String> {
        let (asker, answer) = mpsc::channel();
        self.news.send(News::Asked(asker)).ok()?;
        self.signals.raise();
        answer.recv_timeout(patience).ok()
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
        options: Options,
        status: Box<dyn Fn(SessionStatus) -> String>,
    ) -> io::Result<Server> {
        let (signals, hold) = (Signals::new(reactor.bell()?), listener.hold());
        let lifeline = Lifeline::new()?;
        let service = Service::new(reactor.clone(), fs, device, signals.clone(), &options, status);
        let (service, Options { scheduler, limits, memory, logs, .. }) =
            (Rc::new(service?), options);
        let terms = Terms { limits, memory, logs, liveness: lifeline.page().try_clone_to_owned()? };
        let (door, inbox) = Door::open(listener, signals, terms)?;
        let dispatcher = Rc::new(Dispatcher::new(service.clone(), inbox, scheduler));
        reactor.add_poller(Rc::downgrade(&(dispatcher.clone() as Rc<dyn Poller>)));
        Ok(Server { lifeline, dispatcher, service, door, hold })
    }

    /// A way to end [`run`](Self::run).
    pub fn stopper(&self) -> Stopper {
        Stopper(self.service.signals.clone())
    }

    /// A way to watch the server.
    pub fn observer(&self) -> Observer {
        Observer { news: self.door.news.clone(), signals: self.service.signals.clone() }
    }

    /// Serves until a client or a [`Stopper`] asks for a stop. Then it finishes the commands under
    /// way, closes every file, stops the file system and, unless there is a [`Hold`] on the socket,
    /// removes that. It calls `announce` at once or, if there is to be a mount, when that is up.
    pub async fn run(self, announce: impl FnOnce()) -> Result<(), Errno> {
        let announcing = async {
            if self.service.mount.ready().await.is_ok() {
                announce();
            }
            future::pending().await
        };
        future::or(announcing, self.dispatcher.drained()).await;
        let outcome = self.service.fs.stop().await;
        let Server { lifeline, dispatcher, service, door, hold } = self;
        drop((lifeline, dispatcher, service, door));
        hold.announce_on_release(outcome);
        outcome
    }
}
