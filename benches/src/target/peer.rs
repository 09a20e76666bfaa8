//! The kernel's file systems, as targets.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use indicatif::HumanBytes;
use tempfile::TempDir;

use super::Target;
use crate::files::directory::{Access, Directory, File};
use crate::launch::counters::Counters;
use crate::report::{Row, Section};
use crate::system::cpus::Cpus;
use crate::system::medium::{self, SHARED_MEMORY, scratch_dir};

/// A directory of one of the kernel's file systems.
pub struct Peer {
    dir: TempDir,
    name: String,
    access: Access,
    volatile: bool,
    cpus: Cpus,
}

impl Peer {
    /// tmpfs, if it has room for `bytes`, and every directory of `against`.
    pub fn all(against: &[PathBuf], bytes: u64, section: &mut Section) -> Result<Vec<Peer>> {
        let shared = Path::new(SHARED_MEMORY);
        let room = rustix::fs::statvfs(shared).map_or(0, |room| room.f_bavail * room.f_frsize);
        let tmpfs = Peer::new(shared).ok().filter(|peer| peer.name == "tmpfs" && room >= bytes);
        if tmpfs.is_none() {
            let bytes = HumanBytes(bytes);
            section.note(format!("left out tmpfs: {SHARED_MEMORY} is not one with {bytes} free"));
        }
        let mut peers = Vec::from_iter(tmpfs);
        for dir in against {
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
