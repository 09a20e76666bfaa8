//! One boot of a small file system.

use std::rc::Rc;
use std::time::Duration;

use bdev::sim::{Disk, Sector, SimDevice};
use bdev::{Budget, Link};
use bdev_csd::{Drive, NewFs};
use format::{Layout, Open, Sizes};
use reactor::{Handle, Reactor};
use runtime::{Config, Credentials, FileSystem, MAX_IO, OpenFile};

use crate::flaky::Flaky;
use crate::link::Lossy;

pub const MIB: usize = 1 << 20;
pub const ROOT: Credentials = Credentials { uid: 0, gid: 0, groups: Vec::new() };
/// The smallest budget for queries that is supported. Two ordinary ones work in it at once.
pub const LEAST_MEMORY: usize = 8 * MIB;
const DEVICE_BYTES: u64 = 48 << 20;

pub struct Rig {
    pub reactor: Handle,
    pub fs: FileSystem,
    pub device: Rc<SimDevice>,
    pub flaky: Rc<Flaky>,
    pub link: Rc<Link>,
    /// The budget for queries, which the runtime and the drive share.
    pub memory: Budget,
}

pub fn layout() -> Layout {
    Layout::plan(DEVICE_BYTES, Sizes::default()).unwrap()
}

/// Runs `test` on a fresh file system.
pub fn fresh<T>(seed: u64, test: impl AsyncFnOnce(&Rig) -> T) -> T {
    boot(None, seed, test)
}

/// Recovers `disk`, or formats a new one, and runs `test`. The seed picks the settings too.
pub fn boot<T>(disk: Option<&Disk>, seed: u64, test: impl AsyncFnOnce(&Rig) -> T) -> T {
    run(disk, (DEVICE_BYTES, layout()), drive(seed), seed, test)
}

/// As [`fresh`], with `bytes` for queries.
pub fn with_memory<T>(bytes: usize, seed: u64, test: impl AsyncFnOnce(&Rig) -> T) -> T {
    let drive = bdev_csd::Config { query_memory: Budget::new(bytes as u64), ..drive(seed) };
    run(None, (DEVICE_BYTES, layout()), drive, seed, test)
}

fn drive(seed: u64) -> bdev_csd::Config {
    // With the smaller cache, a listing has 32 names.
    bdev_csd::Config { cache_bytes: [MIB, 16 << 10][seed as usize / 2 % 2], ..Default::default() }
}

/// Runs `test` on a fresh file system that has room for very many names, and lists them all at once.
pub fn roomy<T>(test: impl AsyncFnOnce(&Rig) -> T) -> T {
    let (bytes, sizes) = (1 << 30, Sizes { metadata: Some(512 << 20), ..Sizes::default() });
    let drive = bdev_csd::Config { cache_bytes: 128 * MIB, ..Default::default() };
    run(None, (bytes, Layout::plan(bytes, sizes).unwrap()), drive, 9, test)
}

fn run<T>(
    disk: Option<&Disk>,
    (bytes, layout): (u64, Layout),
    drive: bdev_csd::Config,
    seed: u64,
    test: impl AsyncFnOnce(&Rig) -> T,
) -> T {
    let (reactor, blank) = (Reactor::simulated(), Disk::blank(bytes, Sector::Large));
    let clock = reactor.handle();
    let device = Rc::new(SimDevice::new(clock.clone(), disk.unwrap_or(&blank), seed));
    let flaky = Rc::new(Flaky::new(clock.clone(), device.clone()));
    let memory = drive.query_memory.clone();
    let config = Config {
        query_memory: memory.clone(),
        coalesce: seed % 4 != 3,
        cache_bytes: [256 << 10, 4 * MIB][seed as usize % 2],
        dirty_bytes: 8 * MIB,
        journal_interval: Duration::from_millis([1000, 20, 3][seed as usize % 3]),
        ..Config::default()
    };
    reactor.block_on(async {
        if disk.is_none() {
            let new = NewFs { layout, id: 1, uid: 0, gid: 0 };
            bdev_csd::mkfs(&clock, device.clone(), new).await.unwrap();
        }
        let drive = Rc::new(Drive::new(clock.clone(), flaky.clone(), drive).unwrap());
        let random = fastrand::Rng::with_seed(seed).into();
        let link = Rc::new(Link::new(Rc::new(Lossy { reactor: clock.clone(), drive, random })));
        let fs = FileSystem::start(clock.clone(), link.clone(), config, seed + 1).await.unwrap();
        test(&Rig { reactor: clock, fs, device, flaky, link, memory }).await
    })
}

impl Rig {
    /// Opens a file for writing, and creates it if it is missing.
    pub async fn edit(&self, path: &str, truncate: bool) -> OpenFile {
        let how = Open { write: true, create: true, truncate, mode: 0o644, ..Open::default() };
        self.fs.open(&ROOT, path.as_bytes(), how).await.unwrap()
    }

    /// Makes `contents` the whole of a file, and closes it.
    pub async fn put(&self, path: &str, contents: &[u8]) {
        write(&self.edit(path, true).await, 0, contents).await;
    }

    /// What a read gives.
    pub async fn get(&self, path: &str) -> Vec<u8> {
        let how = Open { read: true, ..Open::default() };
        let (file, mut all) =
            (self.fs.open(&ROOT, path.as_bytes(), how).await.unwrap(), Vec::new());
        while (all.len() as u64) < file.stat().size.len {
            let into = bdev::allocate(MAX_IO).unwrap();
            all.extend_from_slice(&file.read(all.len() as u64, into).await.unwrap());
        }
        all
    }

    pub async fn mkdir(&self, path: &str) {
        self.fs.mkdir(&ROOT, path.as_bytes(), 0o755).await.unwrap();
    }

    pub async fn pause(&self, micros: u64) {
        self.reactor.sleep(Duration::from_micros(micros)).await;
    }

    pub fn counts(&self) -> protocol::status::Queries {
        self.fs.status().queries
    }
}

pub async fn write(file: &OpenFile, offset: usize, bytes: &[u8]) {
    for (offset, part) in (offset as u64..).step_by(MAX_IO).zip(bytes.chunks(MAX_IO)) {
        file.write(Some(offset), part).await.unwrap();
    }
}
