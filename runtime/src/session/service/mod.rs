//! What all clients share, and in [`Session`] what each has to itself. A session keeps the service
//! alive. The service outlasts a session until its queued writes are applied and its files closed.

mod session;

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use bdev::{Bdev, Budget};
use protocol::status::Connection;
use reactor::Handle;
use rustc_hash::FxHashMap;
use rustix::time::{ClockId, clock_gettime};

use super::descriptors::{Allowance, Description, Tickets};
use super::latency::Stopwatch;
use super::limits::Limits;
use super::locks::Locks;
use super::mail::{Arrival, Signals};
use super::memory::{Attachment, Bounce};
use super::mount_point::MountPoint;
use super::options::{Options, SessionStatus};
use crate::tasks::vfs::FileSystem;
pub use session::Session;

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
    memory: Budget,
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
        options: &Options,
        status: Box<dyn Fn(SessionStatus) -> String>,
    ) -> io::Result<Service> {
        let (bounce, uid) = (Bounce::new(device.clone())?, rustix::process::geteuid().as_raw());
        let monotonic = Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default();
        let epoch = monotonic.saturating_sub(reactor.now());

        Ok(Service {
            reactor,
            fs,
            bounce,
            signals,
            mount: MountPoint::new(options.mount.clone()),
            tickets: Default::default(),
            locks: Default::default(),
            stopwatch: Stopwatch::default(),
            preloaded_calls: Default::default(),
            epoch,
            device,
            limits: options.limits,
            memory: options.memory.clone(),
            allowances: Default::default(),
            status,
            uid,
            clients: Default::default(),
            leaving: Default::default(),
            abandoned: Default::default(),
        })
    }

    /// Whether it is a node of a cluster.
    pub fn is_node(&self) -> bool {
        self.fs.peers().is_some()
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
            let (Arrival { who, pid, permit, .. }, requests) =
                (&attachment.client, attachment.requests.get());
            let mount = self.mount.of(permit.id).is_some();
            Connection { id: permit.id.0, pid: *pid, uid: who.uid, requests, mount }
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
