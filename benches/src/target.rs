//! The file systems under measurement: csdfs, and the directories that it is compared with.

use std::fs;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use indicatif::HumanBytes;
use libfs::Client;
use tempfile::TempDir;

use crate::Bench;
use crate::counters::{Counters, Pmem};
use crate::cpus::Cpus;
use crate::directory::{Access, Directory};
use crate::medium::{self, SHARED_MEMORY};
use crate::mount::Way;
use crate::report::{Row, Section};
use crate::runtime::{Runtime, Shape};

const SCRATCH_PREFIX: &str = "csdfs-bench-";

/// An open file of any target.
pub trait File: FileExt + Send {
    fn set_len(&self, len: u64) -> io::Result<()>;
    fn fsync(&self) -> io::Result<()>;
}

impl File for fs::File {
    fn set_len(&self, len: u64) -> io::Result<()> {
        fs::File::set_len(self, len)
    }

    fn fsync(&self) -> io::Result<()> {
        self.sync_all()
    }
}

impl File for libfs::File {
    fn set_len(&self, len: u64) -> io::Result<()> {
        libfs::File::set_len(self, len)
    }

    fn fsync(&self) -> io::Result<()> {
        self.sync_all()
    }
}

/// A directory to work in, which goes with all that is in it when this is dropped.
pub trait Target {
    /// Opens `name` for reading and writing, and creates it if it is missing.
    fn open(&self, name: &str) -> Result<Box<dyn File>>;
    /// Opens it as another process would.
    fn open_apart(&self, name: &str) -> Result<Box<dyn File>> {
        self.open(name)
    }
    /// A row that names the target, and says whether it is volatile.
    fn row(&self) -> Row;
    /// Where its clients run.
    fn cpus(&self) -> &Cpus;
    /// The runtime's counters, for csdfs.
    fn counters(&self) -> Result<Option<Counters>>;
}

pub fn scratch_dir(parent: &Path) -> Result<TempDir> {
    let made = tempfile::Builder::new().prefix(SCRATCH_PREFIX).tempdir_in(parent);
    made.map_err(|error| {
        anyhow!("cannot work in {}: {error}; name a writable directory", parent.display())
    })
}

/// A directory of one of the kernel's file systems.
pub struct Peer {
    dir: TempDir,
    name: String,
    access: Access,
    volatile: bool,
    cpus: Cpus,
}

impl Peer {
    /// tmpfs, if it has room for `bytes`, and every directory that was asked for.
    pub fn all(bench: &Bench, bytes: u64, section: &mut Section) -> Result<Vec<Peer>> {
        let shared = Path::new(SHARED_MEMORY);
        let room = rustix::fs::statvfs(shared).map_or(0, |room| room.f_bavail * room.f_frsize);
        let tmpfs = Peer::new(shared).ok().filter(|peer| peer.name == "tmpfs" && room >= bytes);
        if tmpfs.is_none() {
            let bytes = HumanBytes(bytes);
            section.note(format!("left out tmpfs: {SHARED_MEMORY} is not one with {bytes} free"));
        }
        let mut peers = Vec::from_iter(tmpfs);
        for dir in &bench.against {
            let mut peer = Peer::new(dir)?;
            if peers.iter().any(|other| other.name == peer.name) {
                peer.name = format!("{} {}", peer.name, dir.display());
            }
            section.note(format!("{} is {}", peer.name, dir.display()));
            peers.push(peer);
        }
        Ok(peers)
    }

    /// The floor for a durable write to an image in `parent`.
    pub fn direct(parent: &Path) -> Result<Peer> {
        let peer = Peer::new(parent)?;
        Ok(Peer { name: format!("O_DIRECT on {}", peer.name), access: Access::Direct, ..peer })
    }

    pub fn directory(&self) -> Directory {
        Directory { path: self.path().into(), access: self.access.clone() }
    }

    pub fn path(&self) -> &Path {
        self.dir.path()
    }

    pub fn new(parent: &Path) -> Result<Peer> {
        Ok(Peer {
            dir: scratch_dir(parent)?,
            name: medium::file_system(parent).unwrap_or_else(|| "directory".into()),
            access: Access::Kernel,
            volatile: medium::is_volatile(parent),
            cpus: Cpus::allowed()?,
        })
    }
}

impl Target for Peer {
    fn open(&self, name: &str) -> Result<Box<dyn File>> {
        let mut options = fs::File::options();
        options.read(true).write(true).create(true).truncate(false);
        Ok(Box::new(options.open(self.dir.path().join(name))?))
    }

    fn row(&self) -> Row {
        Row::default()
            .with("target", &*self.name)
            .json_only("mode", None::<&str>)
            .with("volatile", self.volatile)
    }

    fn cpus(&self) -> &Cpus {
        &self.cpus
    }

    fn counters(&self) -> Result<Option<Counters>> {
        Ok(None)
    }
}

/// A directory in csdfs.
pub struct Csdfs<'a> {
    pub client: Client,
    pub dir: PathBuf,
    pub mode: String,
    pub volatile: bool,
    pmem: Option<Pmem>,
    pub socket: PathBuf,
    cpus: Cpus,
    /// `None` for a runtime that somebody else started.
    pub runtime: Option<Runtime<'a>>,
}

impl<'a> Csdfs<'a> {
    /// Starts a runtime on the run's device.
    pub fn fresh(
        bench: &'a Bench,
        shape: Shape,
        mode: &str,
        section: &mut Section,
    ) -> Result<Self> {
        Csdfs::on(Runtime::new(bench, &bench.device, shape, mode)?, section)
    }

    /// Starts `runtime`.
    pub fn on(mut runtime: Runtime<'a>, section: &mut Section) -> Result<Self> {
        Csdfs::enter(runtime.start()?, runtime.socket(), Some(runtime), section)
    }

    /// Uses the runtime at `socket`.
    pub fn named(socket: &Path, section: &mut Section) -> Result<Self> {
        Csdfs::enter(Client::connect(socket)?, socket.into(), None, section)
    }

    /// Connects anew, with the client's cache of file data turned off.
    pub fn without_cache(mut self) -> Result<Self> {
        self.client = Client::connect_with_cache(&self.socket, 0)?;
        Ok(self)
    }

    /// The directory, as `way` reaches it. Through libfs its path is given as many names as that
    /// of the one on tmpfs has, so that neither has less to look up.
    pub fn directory(&self, way: Way) -> Result<Directory> {
        let (native, name) = (Access::Native(self.client.clone()), way.name());
        if way == Way::Libfs {
            let top = Directory { path: self.dir.clone(), access: native };
            return Ok(top.make_below(name)?.make_below(name)?);
        }
        let mount = Counters::read(&self.client)?.mount;
        let mount = mount.context("the runtime has no mount; start it with --mount DIR")?;
        Ok(Directory { path: mount.path.join(self.dir.strip_prefix("/")?), access: Access::Kernel })
    }

    fn open_by(&self, client: &Client, name: &str) -> Result<Box<dyn File>> {
        let mut options = libfs::OpenOptions::new();
        options.read(true).write(true).create(true);
        Ok(Box::new(options.open(client, self.dir.join(name))?))
    }

    fn enter(
        client: Client,
        socket: PathBuf,
        runtime: Option<Runtime<'a>>,
        section: &mut Section,
    ) -> Result<Self> {
        let Counters { host, mode, device, volatile, pmem, pid, drive, .. } =
            Counters::read(&client)?;
        let image = runtime.as_ref().and_then(Runtime::image);
        let volatile = volatile || medium::is_volatile(image.as_deref().unwrap_or(device.as_ref()));
        let device = match image.and_then(|image| medium::file_system(&image)) {
            Some(file_system) => format!("an image file on {file_system}"),
            None => device,
        };
        let all = Cpus::allowed()?;
        let cpus = all.clone().away_from(pid);
        let placement = if cpus == all { "shares CPUs with" } else { "is pinned apart from" };
        let pages = if client.hugepages() { "hugepages" } else { "ordinary pages (no hugepages)" };
        section.note(format!("csdfs: {host} host on {device}, {pages}; it {placement} the client"));
        let place =
            if drive.is_some() { "a process of its own" } else { "emulated on the runtime's CPU" };
        let loss = if volatile { ", and volatile means lost in a power cut" } else { "" };
        section.note(format!("the drive is {place}{loss}"));
        if let Some(pmem) = pmem {
            section.note(pmem.labels().1);
        }
        let volatile = volatile || matches!(pmem, Some(Pmem::Emulated));

        let dir = PathBuf::from(format!("/{SCRATCH_PREFIX}{:08x}", fastrand::u32(..)));
        client.create_dir(&dir).context("cannot make a directory in the root of csdfs")?;
        Ok(Csdfs { client, dir, mode, volatile, pmem, socket, cpus, runtime })
    }
}

impl Target for Csdfs<'_> {
    fn open(&self, name: &str) -> Result<Box<dyn File>> {
        self.open_by(&self.client, name)
    }

    fn open_apart(&self, name: &str) -> Result<Box<dyn File>> {
        self.open_by(&Client::connect(&self.socket)?, name)
    }

    fn row(&self) -> Row {
        let logs = self.pmem.map(|pmem| format!(", {}", pmem.labels().0));
        let name = format!("csdfs {}{}", self.mode, logs.unwrap_or_default());
        Row::default()
            .with("target", &*name)
            .json_only("mode", &*self.mode)
            .with("volatile", self.volatile)
    }

    fn cpus(&self) -> &Cpus {
        &self.cpus
    }

    fn counters(&self) -> Result<Option<Counters>> {
        Counters::read(&self.client).map(Some)
    }
}

impl Drop for Csdfs<'_> {
    fn drop(&mut self) {
        if self.runtime.is_none() {
            let _ = self.client.remove_dir_all(&self.dir).and_then(|()| self.client.sync());
        }
    }
}
