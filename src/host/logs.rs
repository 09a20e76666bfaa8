//! `--pmem`: where the persistent logs are kept, and what that is worth.

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use pmem::{Directory, LogStore};
use serde::{Deserialize, Serialize};

use crate::size;

#[derive(Clone, clap::Args)]
pub struct LogOptions {
    /// Keep logs in this directory of a DAX mount, so that every change is durable on return
    #[arg(long, value_name = "DIR")]
    pub pmem: Option<PathBuf>,
    /// The size of the runtime's log and of each client's: a power of two from 1M to 1G
    #[arg(long, value_name = "SIZE", default_value = "16M", value_parser = log_size, requires = "pmem")]
    pub log_size: usize,
    /// Start even if that gives up the changes in missing, damaged or foreign logs
    #[arg(long)]
    pub discard_logs: bool,
}

fn log_size(text: &str) -> Result<usize, String> {
    use format::write_log::{MAX_CAPACITY, MIN_CAPACITY};
    (usize::try_from(size::parse(text)?).ok())
        .filter(|bytes| bytes.is_power_of_two() && (MIN_CAPACITY..=MAX_CAPACITY).contains(bytes))
        .ok_or_else(|| "give a power of two from 1M to 1G, such as 16M".into())
}

impl LogOptions {
    /// The size of each client's log file, or 0 if there are none.
    pub fn client_bytes(&self) -> usize {
        if self.pmem.is_some() { self.log_size } else { 0 }
    }

    /// The memory that one log takes. Only a log on tmpfs takes any.
    pub fn memory_bytes(&self) -> u64 {
        const TMPFS_MAGIC: u32 = 0x0102_1994;
        // The directory may have yet to be made.
        let mut places = self.pmem.iter().flat_map(|dir| dir.ancestors());
        let under = places.find_map(|place| rustix::fs::statfs(place).ok());
        let is_emulated = under.is_some_and(|under| under.f_type as u32 == TMPFS_MAGIC);
        if is_emulated { self.log_size as u64 } else { 0 }
    }

    /// Claims the directory, if there is one.
    pub fn open(&self) -> Result<Option<Directory>> {
        let Some(path) = &self.pmem else { return Ok(None) };
        Directory::open(path).map(Some).map_err(|error| {
            let path = path.display();
            anyhow!("cannot use {path}: {error}; give --pmem a writable directory of its own")
        })
    }
}

/// The logs' part of the status.
#[derive(Clone, Serialize, Deserialize)]
pub struct Pmem {
    directory: String,
    medium: Medium,
    log_bytes: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Medium {
    Dax,
    Emulated,
    File,
}

impl Pmem {
    pub fn of(directory: &Directory, log_bytes: usize) -> Pmem {
        let medium = match directory.medium() {
            pmem::Medium::Dax => Medium::Dax,
            pmem::Medium::Emulated => Medium::Emulated,
            pmem::Medium::File => Medium::File,
        };
        Pmem { directory: directory.name(), medium, log_bytes }
    }

    pub fn is_real(&self) -> bool {
        self.medium == Medium::Dax
    }
}

impl std::fmt::Display for Pmem {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let medium = match self.medium {
            Medium::Dax => "persistent memory, DAX",
            Medium::Emulated => "emulated persistent memory: tmpfs, lost in a power cut or reboot",
            Medium::File => "not persistent memory: each change waits for msync",
        };
        write!(f, "{} ({medium})", self.directory)
    }
}
