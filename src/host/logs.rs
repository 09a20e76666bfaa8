//! `serve --pmem`: where the persistent logs are kept.

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use pmem::Directory;

use crate::cli::units;
use crate::system::files::is_tmpfs;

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
    (usize::try_from(units::size(text)?).ok())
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
        // The directory may have yet to be made.
        let mut places = self.pmem.iter().flat_map(|dir| dir.ancestors());
        let under = places.find_map(|place| rustix::fs::statfs(place).ok());
        let is_emulated = under.is_some_and(|under| is_tmpfs(&under));
        if is_emulated { self.log_size as u64 } else { 0 }
    }

    /// Claims the directory, if there is one.
    pub fn claim(&self) -> Result<Option<Directory>> {
        let Some(path) = &self.pmem else { return Ok(None) };
        Directory::open(path).map(Some).map_err(|error| {
            let path = path.display();
            anyhow!("cannot use {path}: {error}; give --pmem a writable directory of its own")
        })
    }
}
