//! One boot of a simulated machine.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use bdev::sim::{Disk, Misread, SimDevice};
use bdev::{Bdev, Link, Pool};
use bdev_csd::{Drive, NewFs, Overlay, Report};
use fastrand::Rng;
use format::Layout;
use futures_lite::future;
use reactor::{Handle, Reactor};
use runtime::{FileSystem, MAX_IO};

use crate::client::Client;
use crate::plant::Plant;
use crate::pmem_model::Store;

/// The least that the runtime accepts.
pub const CACHE_BYTES: usize = 256 << 10;
/// Simulated time in which some call must begin.
const HANG: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Vanilla,
    Offload,
    Coalesce,
}

impl Mode {
    pub const ALL: [Mode; 3] = [Mode::Vanilla, Mode::Offload, Mode::Coalesce];
}

/// What a file system is made and started with.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub layout: Layout,
    pub mode: Mode,
    pub dirty_bytes: usize,
    pub drive_cache_bytes: usize,
    pub journal_interval: Duration,
    pub host_gc: bool,
    pub separate_heat: bool,
    /// Now and then a read goes wrong, which no caller may notice.
    pub misreads: bool,
    pub plant: Option<Plant>,
}

pub struct Machine {
    pub device: Rc<SimDevice>,
    /// Its persistent memory, if it has any.
    pub logs: Option<Store>,
    reactor: Reactor,
    setup: Setup,
    nonce: u64,
    progress: Rc<Cell<u64>>,
}

impl Machine {
    pub fn boot(disk: &Disk, setup: Setup, rng: &mut Rng) -> Machine {
        let reactor = Reactor::simulated();
        let device = Rc::new(SimDevice::new(reactor.handle(), disk, rng.u64(..)));
        let nonce = rng.u64(1..);
        if setup.misreads {
            let mut odds = Rng::with_seed(nonce);
            device.misread_when(move |_| Misread::ALL.get(odds.usize(..200)).copied());
        }
        Machine { device, logs: None, reactor, setup, nonce, progress: Rc::default() }
    }

    pub fn clock(&self) -> Handle {
        self.reactor.handle()
    }

    /// Runs `work` to its end, unless it hangs.
    pub fn run<T>(&self, work: impl Future<Output = Result<T, String>>) -> Result<T, String> {
        self.reactor.block_on(future::or(work, async {
            loop {
                let before = self.progress.get();
                self.reactor.handle().sleep(HANG).await;
                ensure!(self.progress.get() > before, "a call hangs");
            }
        }))
    }

    /// The outer error of this and the methods below is a hang, and the inner one a refusal.
    pub fn mkfs(&self) -> Result<Result<(), String>, String> {
        let new = NewFs { layout: self.setup.layout, id: self.nonce.into(), uid: 0, gid: 0 };
        self.run(async {
            let made = bdev_csd::mkfs(&self.reactor.handle(), self.device.clone(), new).await;
            Ok(made.map_err(|error| format!("mkfs failed: {error}")))
        })
    }

    pub fn fsck(&self) -> Result<Result<Report, String>, String> {
        self.run(async {
            let report = bdev_csd::fsck(&self.reactor.handle(), self.device.clone()).await;
            Ok(report.map_err(|error| format!("fsck failed: {error}")))
        })
    }

    pub fn grow(&self, bytes: u64) -> Result<Result<Layout, String>, String> {
        self.run(async {
            let grown =
                bdev_csd::grow(&self.reactor.handle(), self.device.clone(), bytes, None).await;
            Ok(grown.map_err(|error| format!("growing failed: {error}")))
        })
    }

    /// Builds the stack and recovers.
    pub fn start(&self) -> Result<Result<Client, String>, String> {
        let (setup, reactor) = (self.setup, self.reactor.handle());
        let drive = |base| {
            let config =
                bdev_csd::Config { cache_bytes: setup.drive_cache_bytes, ..Default::default() };
            Rc::new(Drive::new(reactor.clone(), base, config).expect("memory for a drive"))
        };
        let base = Plant::apply(setup.plant, setup.layout, self.device.clone());
        let top: Rc<dyn Bdev> = match setup.mode {
            Mode::Vanilla => drive(Rc::new(Link::new(base))),
            Mode::Offload | Mode::Coalesce => Rc::new(Link::new(drive(base))),
        };
        self.start_on(top, false)
    }

    /// The same as `csdfs serve --read-only` does.
    pub fn start_read_only(&self) -> Result<Result<Client, String>, String> {
        let reactor = self.reactor.handle();
        let overlay =
            self.run(async { Ok(Overlay::new(reactor.clone(), self.device.clone()).await) })?;
        let config =
            bdev_csd::Config { cache_bytes: self.setup.drive_cache_bytes, ..Default::default() };
        let drive = overlay.and_then(|overlay| Drive::salvaging(reactor, Rc::new(overlay), config));
        self.start_on(Rc::new(drive.expect("memory for a drive")), true)
    }

    fn start_on(
        &self,
        top: Rc<dyn Bdev>,
        read_only: bool,
    ) -> Result<Result<Client, String>, String> {
        let (setup, reactor) = (self.setup, self.reactor.handle());
        let config = runtime::Config {
            read_only,
            coalesce: setup.mode == Mode::Coalesce,
            cache_bytes: CACHE_BYTES,
            dirty_bytes: setup.dirty_bytes,
            journal_interval: setup.journal_interval,
            host_gc: setup.host_gc,
            separate_heat: setup.separate_heat,
            log_bytes: 1 << 20,
            ..runtime::Config::default()
        };
        let buffers = Rc::new(Pool::new(top.clone(), MAX_IO, 0).expect("an empty pool"));
        self.run(async {
            let (handle, nonce) = (reactor.clone(), self.nonce);
            let started = match self.logs.clone().map(Rc::new) {
                Some(logs) => FileSystem::start_with_logs(handle, top, config, nonce, logs).await,
                None => FileSystem::start(handle, top, config, nonce).await,
            };
            Ok(match started {
                Ok(fs) => Ok(Client { fs, reactor, buffers, progress: self.progress.clone() }),
                Err(error) => Err(format!("start failed: {error}")),
            })
        })
    }

    /// Runs `tasks` side by side, until all are done or one finds a violation.
    pub fn race<F>(&self, tasks: impl IntoIterator<Item = F>) -> Result<(), String>
    where
        F: Future<Output = Result<(), String>> + 'static,
    {
        let (ended, outcomes) =
            (Rc::new(reactor::Event::default()), Rc::new(RefCell::new(Vec::new())));
        let mut count = 0;
        for task in tasks {
            let (ended, outcomes) = (ended.clone(), outcomes.clone());
            self.reactor.handle().spawn(async move {
                let outcome = task.await;
                outcomes.borrow_mut().push(outcome);
                ended.notify();
            });
            count += 1;
        }
        self.run(async {
            let failed = || outcomes.borrow().iter().any(Result::is_err);
            ended.until(|| outcomes.borrow().len() == count || failed()).await;
            outcomes.take().into_iter().collect()
        })
    }
}
