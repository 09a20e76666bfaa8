//! What all tasks share: the stores, the device and the drive. The stores are borrowed only between
//! two `await`s. A task that moves them on says so with [`Engine::progressed`], which wakes those that
//! wait for a condition. Once a write or a flush has failed, the engine halts and acknowledges nothing
//! more.

pub mod host_mover;
pub mod peers;
pub mod query_slots;
pub mod readers;
pub mod reclaim;
pub mod stores;

use std::cell::{Cell, RefCell, RefMut};
use std::io;
use std::rc::Rc;
use std::time::Duration;

use bdev::{Bdev, Buf, Io};
use format::{DeviceBlock, Time};
use futures_lite::future;
use reactor::{Event, Handle};
use rustix::io::Errno;

use crate::config::Config;
use crate::drive::DriveClient;
use crate::ops::context::{Context, Role};
use crate::ops::files::Files;
use crate::store::health::Health;
use crate::store::pages::Pages;
use crate::store::redo::Redo;
use crate::store::stall::Step;
use host_mover::HostMover;
use peers::Peers;
use readers::Readers;
use stores::{Recovered, Stores};

/// The blocks in one write to the device: on malloc, about a slice's worth of copying.
const WRITE_BLOCKS: usize = 32;

/// The number of background tasks. Asking their table for it would be a cycle of constants.
pub const TASK_COUNT: usize = 7;

pub struct Engine {
    pub(super) reactor: Handle,
    pub(super) device: Rc<dyn Bdev>,
    pub(super) drive: DriveClient,
    pub(super) readers: Readers,
    pub(super) host_mover: Option<HostMover>,
    /// Notified whenever background work gets somewhere.
    pub(super) progress: Event,
    /// Notified when the file system stops or fails.
    pub(super) halted: Event,
    /// One for each background task.
    pub(super) wake: [Event; TASK_COUNT],
    stores: RefCell<Stores>,
    peers: RefCell<Option<Rc<dyn Peers>>>,
    /// The stores have changed since the background tasks were last asked whether they are due.
    nudged: Cell<bool>,
}

/// The buffers that an engine allocates at its start.
pub struct Buffers {
    pages: Pages,
    readers: Readers,
    host_mover: Option<HostMover>,
}

impl Buffers {
    pub fn allocate(
        reactor: &Handle,
        device: &Rc<dyn Bdev>,
        config: &Config,
    ) -> io::Result<Buffers> {
        Ok(Buffers {
            pages: Pages::new(device.clone(), config.dirty_bytes)?,
            readers: Readers::new(reactor.clone(), device.clone())?,
            host_mover: config
                .host_gc
                .then(|| HostMover::new(reactor.clone(), device.clone()))
                .transpose()?,
        })
    }
}

impl Engine {
    pub fn new(
        reactor: Handle,
        device: Rc<dyn Bdev>,
        drive: DriveClient,
        config: Config,
        buffers: Buffers,
        recovered: Recovered,
    ) -> Engine {
        let Buffers { pages, readers, host_mover } = buffers;
        Engine {
            reactor,
            device,
            drive,
            readers,
            host_mover,
            progress: Event::default(),
            halted: Event::default(),
            wake: Default::default(),
            stores: RefCell::new(Stores::new(config, pages, recovered)),
            peers: RefCell::new(None),
            nudged: Cell::new(false),
        }
    }

    /// The other nodes, in a cluster.
    pub fn peers(&self) -> Option<Rc<dyn Peers>> {
        self.peers.borrow().clone()
    }

    pub fn set_peers(&self, peers: Rc<dyn Peers>) {
        self.peers.replace(Some(peers));
    }

    /// The stores. They are never held across an `await`.
    pub fn stores(&self) -> RefMut<'_, Stores> {
        self.stores.borrow_mut()
    }

    /// The time to stamp on a change.
    pub fn now(&self) -> Time {
        self.reactor.wall_clock().into()
    }

    /// Makes one try of an operation.
    #[inline]
    pub fn attempt<T>(
        &self,
        role: Role,
        operation: impl FnOnce(&mut Files<'_>, &mut Context<'_>) -> Step<T>,
    ) -> Step<T> {
        let stores = &mut *self.stores();
        let (mut files, mut cx) = stores.lend(role);
        let step = operation(&mut files, &mut cx);
        cx.finish();
        step
    }

    /// Runs bookkeeping that cannot stall and publishes nothing, such as a close.
    #[inline]
    pub fn at_once<T>(&self, work: impl FnOnce(&mut Files<'_>, &mut Context<'_>) -> T) -> T {
        let stores = &mut *self.stores();
        let (mut files, mut cx) = stores.lend(Role::Runtime);
        work(&mut files, &mut cx)
    }

    /// Logs the results of the operation that has just run, if logs are persistent.
    pub fn log_results(&self) -> Result<(), Errno> {
        let sealed = self.stores().redo.as_mut().map_or(Ok(()), Redo::seal);
        self.vital("a write to the persistent log", sealed)
    }

    /// Has the next turn wake each background task that has something to do. Whoever waits for the
    /// running operation has been answered by then.
    pub fn nudge(&self) {
        self.nudged.set(true);
    }

    pub fn is_nudged(&self) -> bool {
        self.nudged.get()
    }

    pub fn take_nudge(&self) -> bool {
        self.nudged.take()
    }

    /// Tells everybody that the file system has moved on.
    pub fn progressed(&self) {
        self.progress.notify();
        if self.stores().is_halted() {
            self.halted.notify();
        }
        self.nudge();
    }

    /// Waits for background work to bring about `condition`.
    pub async fn until(&self, condition: impl Fn(&Stores) -> bool) -> Result<(), Errno> {
        self.progress
            .until(|| {
                let stores = self.stores();
                condition(&stores) || stores.is_halted()
            })
            .await;
        if self.stores().is_halted() { Err(Errno::IO) } else { Ok(()) }
    }

    /// Passes on the result of a step without which nothing more can be made durable.
    pub fn vital<T>(&self, what: &str, result: io::Result<T>) -> Result<T, Errno> {
        result.map_err(|error| {
            self.stores().fail(format!("{what} failed: {error}"));
            self.progressed();
            Errno::IO
        })
    }

    /// Lets `pause` pass before `what` reads again. The file system fails instead if the device
    /// does not even flush, or if it is stopping and the reads are overdue.
    pub async fn wait_for_reads(
        &self,
        what: &str,
        error: io::Error,
        pause: Duration,
        is_overdue: bool,
    ) -> Result<(), Errno> {
        if is_overdue && self.stores().health == Health::Stopping {
            return self.vital(what, Err(error));
        }
        self.vital("a flush", self.device.flush().await)?;
        let slept = async {
            self.reactor.sleep(pause).await;
            Ok(())
        };
        future::or(self.until(|_| false), slept).await
    }

    /// Writes consecutive blocks.
    pub async fn write(&self, start: DeviceBlock, blocks: &[Buf]) -> io::Result<()> {
        if blocks.len() <= WRITE_BLOCKS {
            return self.device.write(start.offset(), blocks).await;
        }
        let mut writes = Vec::new();
        for (index, blocks) in (0..).step_by(WRITE_BLOCKS).zip(blocks.chunks(WRITE_BLOCKS)) {
            writes.push(self.device.write(start.plus(index).offset(), blocks));
            self.reactor.breathe().await;
        }
        Io::all(writes).await.map(drop)
    }
}
