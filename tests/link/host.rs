//! A runtime at the near end of the link.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use bdev::Bdev;
use bdev_csd::Drive;
use format::Open;
use format::Owner;
use runtime::remote::{Connect, Remote};
use runtime::{Config, Credentials, Errno, FileSystem, OpenFile};

use crate::wire::{Site, Wire};

pub const PATIENCE: Duration = Duration::from_secs(20);

/// Where the drive's logic runs, and how blocks travel.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Setup {
    Coalesce,
    /// Ordered replay, and garbage collection that copies through the host.
    HostGc,
    Vanilla,
    Shared,
}

pub struct Host {
    pub remote: Rc<Remote>,
    pub fs: FileSystem,
    pub unplugged: Rc<Cell<bool>>,
}

impl Host {
    pub async fn start(site: &Rc<Site>, setup: Setup, seat: u64) -> io::Result<Host> {
        let (reactor, unplugged) = (&site.reactor, Rc::<Cell<bool>>::default());
        let wire = Rc::new(Wire { site: site.clone(), unplugged: unplugged.clone() });
        let connect: Connect =
            Box::new(move || Box::pin(std::future::ready(Ok(wire.clone() as _))));
        let owner = Owner { seat, run: site.random(u64::MAX) };
        let remote = Rc::new(Remote::attach(reactor, connect, owner, PATIENCE).await?);
        let device: Rc<dyn Bdev> = match setup {
            Setup::Coalesce | Setup::HostGc => remote.clone(),
            Setup::Shared => remote.sharing(site.media(), remote.clone()),
            Setup::Vanilla => {
                let small = bdev_csd::Config { cache_bytes: 64 << 10, ..Default::default() };
                Rc::new(Drive::new(reactor.clone(), remote.clone(), small)?.owned_by(owner))
            }
        };
        let config = Config {
            coalesce: matches!(setup, Setup::Coalesce | Setup::Shared),
            host_gc: setup == Setup::HostGc,
            cache_bytes: 256 << 10,
            dirty_bytes: 2 << 20,
            ..Config::default()
        };
        let fs = FileSystem::start(reactor.clone(), device, config, owner.run).await;
        Ok(Host { remote, fs: fs.map_err(io::Error::other)?, unplugged })
    }

    pub async fn open(&self, path: &str) -> Result<OpenFile, Errno> {
        let how = Open { read: true, write: true, create: true, mode: 0o600, ..Open::default() };
        self.fs
            .open(&Credentials { uid: 0, gid: 0, groups: Vec::new() }, path.as_bytes(), how)
            .await
    }

    /// Writes a file and syncs it.
    pub async fn put(&self, path: &str, data: &[u8]) -> Result<(), Errno> {
        let file = self.open(path).await?;
        file.write(Some(0), data).await?;
        file.sync().await
    }

    pub async fn get(&self, path: &str) -> Result<Vec<u8>, Errno> {
        let (file, mut all) = (self.open(path).await?, Vec::new());
        loop {
            match file.read(all.len() as u64, bdev::allocate(runtime::MAX_IO).unwrap()).await? {
                read if read.is_empty() => return Ok(all),
                read => all.extend_from_slice(&read),
            }
        }
    }

    /// Stops cleanly, after which the media must be sound.
    pub async fn stop(self, site: &Site) {
        self.fs.stop().await.unwrap();
        self.remote.leave().await.unwrap();
        let report = bdev_csd::fsck(&site.reactor, site.media()).await.unwrap();
        assert!(report.findings.is_empty(), "{:?}", report.findings);
    }
}
