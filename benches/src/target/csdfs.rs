//! csdfs, as a target.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use libfs::Client;

use super::Target;
use crate::files::directory::{Access, Directory, File};
use crate::launch::counters::{Counters, Pmem};
use crate::launch::launcher::{Launcher, Way};
use crate::launch::runtime::{Runtime, Shape};
use crate::report::{Row, Section};
use crate::system::cpus::Cpus;
use crate::system::medium::{self, SCRATCH_PREFIX};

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
        launcher: &'a Launcher,
        shape: Shape,
        mode: &str,
        section: &mut Section,
    ) -> Result<Self> {
        Csdfs::on(Runtime::new(launcher, &launcher.device, shape, mode)?, section)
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
