//! Serving clients: the socket, the regions, and the poller that runs their commands.
//!
//! The acceptor, a thread of its own, does all that can block: it accepts clients, makes their
//! regions and notices when they leave. The dispatcher, a poller on the reactor, drives a lane for
//! each queue and write log in use, in the order that the scheduler gives. A client is untrusted, so
//! each command is copied out of its region once, and only the copy is parsed. The calls of libfs and
//! those of the mount then reach the same interface of the file system. `docs/protocol.md` describes
//! what passes between the runtime and a client.

mod acceptor;
mod calls;
mod cluster_locks;
mod descriptors;
mod dispatcher;
mod handshake;
mod lane;
mod latency;
mod limits;
mod listener;
mod locks;
mod log_lane;
mod mail;
mod memory;
mod mount_point;
mod options;
mod peer;
mod port;
mod query;
mod runner;
mod scheduler;
mod service;

mod worker;

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::time::Duration;

use bdev::Bdev;
use futures_lite::future;
use pmem::Lifeline;
use reactor::{Handle, Poller};
use rustix::io::Errno;

use crate::config::MAX_IO;
use crate::tasks::vfs::FileSystem;
pub use acceptor::ASSURED_OPERATORS;
use acceptor::Acceptor;
use dispatcher::Dispatcher;
pub use handshake::CLIENT_BYTES;
use handshake::Terms;
pub use limits::Limits;
pub use listener::{BindError, Hold, Listener};
use mail::{News, Signals};
pub use options::{Options, SessionStatus};
pub use scheduler::Policy;
use service::Service;

const _: () = assert!(protocol::queue::WINDOW_BYTES <= MAX_IO);

/// Serves a file system to the clients that connect to a socket.
pub struct Server {
    /// First, so that clients stop trusting their caches before anything lets go of the device.
    lifeline: Lifeline,
    dispatcher: Rc<Dispatcher>,
    service: Rc<Service>,
    acceptor: Acceptor,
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
        let (acceptor, inbox) = Acceptor::spawn(listener, signals, terms)?;
        let dispatcher = Rc::new(Dispatcher::new(service.clone(), inbox, scheduler));
        reactor.add_poller(Rc::downgrade(&(dispatcher.clone() as Rc<dyn Poller>)));
        Ok(Server { lifeline, dispatcher, service, acceptor, hold })
    }

    /// A way to end [`run`](Self::run).
    pub fn stopper(&self) -> Stopper {
        Stopper(self.service.signals.clone())
    }

    /// A way to watch the server.
    pub fn observer(&self) -> Observer {
        Observer { news: self.acceptor.news.clone(), signals: self.service.signals.clone() }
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
        let Server { lifeline, dispatcher, service, acceptor, hold } = self;
        drop((lifeline, dispatcher, service, acceptor));
        hold.announce_on_release(outcome);
        outcome
    }
}
