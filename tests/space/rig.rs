//! A file system on a device of its own, which can be stopped, checked and started again.

use std::rc::Rc;

use bdev::{Bdev, Link, Malloc};
use bdev_csd::{Drive, Flash, Ftl, NewFs, Report};
use format::{Layout, Open, Sizes};
use reactor::{Handle, Reactor};
use runtime::{Config, Credentials, Errno, FileSystem, OpenFile};

use crate::jitter::Jitter;

pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;
pub const ROOT: Credentials = Credentials { uid: 0, gid: 0, groups: Vec::new() };

#[derive(Clone)]
pub struct Setup {
    pub bytes: u64,
    pub sizes: Sizes,
    pub config: Config,
    /// Modelled flash in place of plain memory.
    pub ftl: Option<Ftl>,
    /// Makes commands take random times, from this seed.
    pub jitter: Option<u64>,
}

impl Setup {
    /// The defaults, with the write cache no larger than a sixteenth of the device.
    pub fn of(bytes: u64) -> Setup {
        let mut config = Config::default();
        config.dirty_bytes = config.dirty_bytes.min(bytes as usize / 16);
        Setup { bytes, sizes: Sizes::default(), config, ftl: None, jitter: None }
    }

    /// Runs `test` on a fresh file system, which must be sound at the end.
    pub fn run<T>(self, test: impl AsyncFnOnce(&mut Rig) -> T) -> T {
        let reactor = Reactor::simulated();
        let (handle, layout) = (reactor.handle(), Layout::plan(self.bytes, self.sizes).unwrap());
        let flash = self.ftl.map(|ftl| Rc::new(Flash::new(self.bytes, ftl, &layout).unwrap()));
        let mut base: Rc<dyn Bdev> = match &flash {
            Some(flash) => flash.clone(),
            None => Rc::new(Malloc::new(self.bytes as usize).unwrap()),
        };
        if let Some(seed) = self.jitter {
            base = Rc::new(Jitter::new(handle.clone(), base, seed));
        }
        reactor.block_on(async {
            let new = NewFs { layout, id: 1, uid: 0, gid: 0 };
            bdev_csd::mkfs(&handle, base.clone(), new).await.unwrap();
            let (fs, link) = start(&handle, &base, &self.config, 1).await;
            let config = self.config;
            let mut rig = Rig { reactor: handle, fs, link, flash, base, config, starts: 1 };
            let result = test(&mut rig).await;
            rig.stop().await;
            result
        })
    }
}

pub struct Rig {
    pub reactor: Handle,
    pub fs: FileSystem,
    /// Counts what passes between the runtime and the drive.
    pub link: Rc<Link>,
    pub flash: Option<Rc<Flash>>,
    base: Rc<dyn Bdev>,
    config: Config,
    starts: u64,
}

async fn start(
    reactor: &Handle,
    base: &Rc<dyn Bdev>,
    config: &Config,
    nonce: u64,
) -> (FileSystem, Rc<Link>) {
    let small = bdev_csd::Config { cache_bytes: 8 << 20, ..Default::default() };
    let drive = Rc::new(Drive::new(reactor.clone(), base.clone(), small).unwrap());
    let link = Rc::new(Link::new(drive));
    (FileSystem::start(reactor.clone(), link.clone(), config.clone(), nonce).await.unwrap(), link)
}

impl Rig {
    /// Opens a file, and creates it if it is missing.
    pub async fn open(&self, path: &str) -> Result<OpenFile, Errno> {
        let how = Open { read: true, write: true, create: true, mode: 0o600, ..Open::default() };
        self.fs.open(&ROOT, path.as_bytes(), how).await
    }

    pub fn space(&self) -> protocol::status::Space {
        self.fs.status().space
    }

    /// Stops, and has `fsck` confirm the device and the free space that `status` gave.
    async fn stop(&self) -> Report {
        self.fs.checkpoint().await.unwrap();
        let space = self.space();
        self.fs.stop().await.unwrap();
        let report = bdev_csd::fsck(&self.reactor, self.base.clone()).await.unwrap();
        assert!(report.findings.is_empty(), "{:?}", report.findings);
        assert_eq!(report.data_bytes, space.total_bytes - space.free_bytes);
        report
    }

    /// Stops and starts, which must change no figure of space. No file may be open.
    pub async fn restart(&mut self) -> Report {
        let (report, before) = (self.stop().await, self.space());
        self.starts += 1;
        (self.fs, self.link) = start(&self.reactor, &self.base, &self.config, self.starts).await;
        assert_eq!(protocol::status::Space { streamed_bytes: 0, ..before }, self.space());
        report
    }
}
