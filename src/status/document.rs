//! The parts of the status, and the two settings that it reports by name.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use bdev::LinkTraffic;
use clap::ValueEnum;
use pmem::{Directory, LogStore};
use protocol::cluster::status::Cluster;
use protocol::latency::Latencies;
use protocol::status::{Connection, Flash, Storage};
use serde::{Deserialize, Serialize};

/// The whole status. `docs/commands.md` describes every key.
#[derive(Serialize, Deserialize)]
#[cfg_attr(test, derive(Default))]
pub struct Status {
    pub host: String,
    pub mode: Mode,
    pub scheduler: Scheduler,
    pub device: String,
    pub volatile: bool,
    pub read_only: bool,
    pub pmem: Option<PmemStatus>,
    pub mount: Option<MountStatus>,
    pub cluster: Option<Cluster>,
    pub pid: u32,
    pub uptime_ns: u64,
    pub clients: u64,
    pub hugepages: bool,
    pub connections: Vec<Connection>,
    pub latency: Latencies,
    /// Where Prometheus can scrape.
    pub metrics: Option<SocketAddr>,
    pub memory: MemoryStatus,
    pub link: Link,
    pub media: Media,
    pub busy: Busy,
    pub flash: Option<Flash>,
    pub bdev: Option<BdevStatus>,
    pub drive: Option<DriveStatus>,
    #[serde(flatten)]
    pub storage: Storage,
}

impl Status {
    /// Asks the runtime.
    pub fn of(client: &libfs::Client) -> Result<Status> {
        serde_json::from_str(&client.status_json().context("cannot get the status")?)
            .map_err(|_| anyhow!("the runtime is of another version; use `csdfs status --json`"))
    }
}

/// What has crossed the link between host and drive.
#[derive(Serialize, Deserialize)]
#[cfg_attr(test, derive(Default))]
pub struct Link {
    pub commands: u64,
    flushes: u64,
    pub bytes_to_drive: u64,
    pub bytes_from_drive: u64,
}

impl From<LinkTraffic> for Link {
    fn from(
        LinkTraffic { commands, flushes, bytes_to_drive, bytes_from_drive }: LinkTraffic,
    ) -> Link {
        Link { commands, flushes, bytes_to_drive, bytes_from_drive }
    }
}

/// What has reached the base device, from either side of the link.
#[derive(Serialize, Deserialize)]
#[cfg_attr(test, derive(Default))]
pub struct Media {
    commands: u64,
    pub flushes: u64,
    pub bytes_written: u64,
    pub bytes_read: u64,
}

impl From<LinkTraffic> for Media {
    fn from(traffic: LinkTraffic) -> Media {
        let LinkTraffic { commands, flushes, bytes_to_drive, bytes_from_drive } = traffic;
        Media { commands, flushes, bytes_written: bytes_to_drive, bytes_read: bytes_from_drive }
    }
}

/// Time spent working, on each side of the link.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(Default))]
pub struct Busy {
    pub host_ns: u64,
    pub drive_ns: u64,
}

impl Busy {
    /// Divides a reactor's `total`, of which `drive_logic` is a part.
    pub fn split(mode: Mode, total: Duration, drive_logic: Duration) -> Busy {
        let drive = if mode == Mode::Vanilla { Duration::ZERO } else { drive_logic };
        Busy::apart(total.saturating_sub(drive), drive)
    }

    pub fn apart(host: Duration, drive: Duration) -> Busy {
        Busy { host_ns: host.as_nanos() as u64, drive_ns: drive.as_nanos() as u64 }
    }
}

/// Where the drive's logic sits, and what a checkpoint replays.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// On the host, replaying every transaction in order
    Vanilla,
    /// In the drive, replaying every transaction in order
    Offload,
    /// In the drive, replaying only the final state
    #[default]
    Coalesce,
}

impl Mode {
    pub fn name(self) -> &'static str {
        match self {
            Mode::Vanilla => "vanilla",
            Mode::Offload => "offload",
            Mode::Coalesce => "coalesce",
        }
    }
}

/// Whose request goes first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Scheduler {
    /// Commands that their callers wait for, and then queued writes
    #[default]
    Urgency,
    /// Each file in turn, and each of its queues in turn
    RoundRobin,
}

impl Scheduler {
    pub fn name(self) -> &'static str {
        match self {
            Scheduler::Urgency => "urgency",
            Scheduler::RoundRobin => "round-robin",
        }
    }
}

/// The budget's part of the status.
#[derive(Serialize, Deserialize)]
#[cfg_attr(test, derive(Default))]
pub struct MemoryStatus {
    pub limit_bytes: u64,
    pub free_bytes: u64,
    pub device_bytes: u64,
    pub cache_bytes: u64,
    pub buffer_bytes: u64,
    pub query_bytes: u64,
    pub query_used_bytes: u64,
    pub client_bytes: u64,
}

/// The link's part of the status.
#[derive(Serialize, Deserialize)]
pub struct DriveStatus {
    pub state: String,
    pub shared_namespace: bool,
    pub reconnects: u64,
    pub restarts: u64,
    pub rewritten_bytes: u64,
}

/// The part of the status on the bdev that `--device` names.
#[derive(Serialize, Deserialize)]
pub struct BdevStatus {
    pub sector_bytes: u32,
    pub max_transfer_bytes: Option<u32>,
    pub flushes: bool,
    pub unmaps: bool,
    pub pci: bool,
    pub zero_copy_bytes: u64,
}

/// Which way programs have reached the mount's files.
#[derive(Serialize, Deserialize)]
pub struct MountStatus {
    pub path: String,
    /// Its device numbers, as in `0:51`, by which it is known under any path in any namespace.
    #[serde(default)]
    pub device: Option<String>,
    /// Whether `--mount-page-cache` was given.
    #[serde(default)]
    pub page_cache: bool,
    pub requests: u64,
    pub preloaded_calls: u64,
}

/// The logs' part of the status.
#[derive(Clone, Serialize, Deserialize)]
pub struct PmemStatus {
    pub directory: String,
    pub medium: Medium,
    pub log_bytes: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Medium {
    Dax,
    Emulated,
    File,
}

impl PmemStatus {
    pub fn of(directory: &Directory, log_bytes: usize) -> PmemStatus {
        let medium = match directory.medium() {
            pmem::Medium::Dax => Medium::Dax,
            pmem::Medium::Emulated => Medium::Emulated,
            pmem::Medium::File => Medium::File,
        };
        PmemStatus { directory: directory.name(), medium, log_bytes }
    }

    pub fn is_real(&self) -> bool {
        self.medium == Medium::Dax
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_drive_logic_is_host_time_in_vanilla_mode_only() {
        let split = |mode| Busy::split(mode, Duration::from_nanos(10), Duration::from_nanos(3));
        assert_eq!(split(Mode::Vanilla), Busy { host_ns: 10, drive_ns: 0 });
        assert_eq!(split(Mode::Offload), Busy { host_ns: 7, drive_ns: 3 });
    }
}
