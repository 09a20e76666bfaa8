//! The part of a runtime's status that workloads report on.

use std::path::PathBuf;

use anyhow::{Context, Result};
use libfs::Client;
use protocol::status::{Flash, Ring, Storage};
use serde::Deserialize;

#[derive(Deserialize)]
pub struct Counters {
    pub host: String,
    pub mode: String,
    pub device: String,
    pub volatile: bool,
    pub pmem: Option<Pmem>,
    pub mount: Option<MountCounters>,
    pub pid: i32,
    pub link: Link,
    pub media: Media,
    pub busy: Busy,
    pub flash: Option<Flash>,
    /// Present if the drive is across a link.
    pub drive: Option<serde::de::IgnoredAny>,
    #[serde(flatten)]
    pub storage: Storage,
}

#[derive(Deserialize)]
pub struct MountCounters {
    pub path: PathBuf,
    pub requests: u64,
    pub preloaded_calls: u64,
}

/// What the persistent logs lie on.
#[derive(Clone, Copy, Deserialize)]
#[serde(tag = "medium", rename_all = "lowercase")]
pub enum Pmem {
    Dax,
    Emulated,
    File,
}

impl Pmem {
    /// What goes beside each figure, and the note that explains it.
    pub fn labels(self) -> (&'static str, &'static str) {
        match self {
            Pmem::Dax => ("pmem", "the logs are in persistent memory, mapped with DAX"),
            Pmem::Emulated => {
                ("emulated pmem", "persistent memory is emulated on tmpfs, and lost in a power cut")
            }
            Pmem::File => {
                ("log files", "the logs are ordinary files, so each write waits for msync")
            }
        }
    }
}

#[derive(Deserialize)]
pub struct Link {
    bytes_to_drive: u64,
    bytes_from_drive: u64,
}

#[derive(Deserialize)]
pub struct Media {
    pub bytes_written: u64,
    pub bytes_read: u64,
}

#[derive(Deserialize)]
pub struct Busy {
    pub host_ns: u64,
    pub drive_ns: u64,
}

impl Counters {
    pub fn read(client: &Client) -> Result<Counters> {
        let json = client.status_json().context("cannot get the runtime's status")?;
        serde_json::from_str(&json).context("the runtime is of another version than this command")
    }

    /// Bytes over the link in both directions.
    pub fn link_bytes(&self) -> u64 {
        self.link.bytes_to_drive + self.link.bytes_from_drive
    }
}

/// The counters at two moments.
pub struct Span {
    pub before: Counters,
    pub after: Counters,
}

impl Span {
    pub fn growth(&self, counter: impl Fn(&Counters) -> u64) -> u64 {
        counter(&self.after) - counter(&self.before)
    }

    /// File data that went straight to the main area, past the rings.
    pub fn streamed_bytes(&self) -> u64 {
        self.growth(|counters| counters.storage.space.streamed_bytes)
    }

    /// Whether a ring has wrapped, or as much data as would wrap the journal has gone past it.
    pub fn is_sustained(&self) -> bool {
        self.ring_laps() >= 1.0 || self.streamed_bytes() >= self.after.storage.journal.total_bytes
    }

    /// How many times the busier ring was written all the way round.
    pub fn ring_laps(&self) -> f64 {
        let laps = |ring: fn(&Storage) -> &Ring| {
            let written = self.growth(|counters| ring(&counters.storage).written_bytes);
            written as f64 / ring(&self.after.storage).total_bytes as f64
        };
        laps(|storage| &storage.staging).max(laps(|storage| &storage.journal))
    }
}
