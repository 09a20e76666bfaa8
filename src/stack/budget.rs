//! The runtime's one memory budget.
//!
//! It is `--memory`, or what the machine and the cgroup leave when the runtime starts. The device,
//! the caches, the buffers and the queries each get a fixed share, and clients get the rest.

use anyhow::{Result, ensure};
use bdev::Budget;
use format::Layout;
use indicatif::HumanBytes;
use runtime::session::{ASSURED_OPERATORS, CLIENT_BYTES};

use crate::cli::units::at_least;
use crate::device::DeviceName;
use crate::status::MemoryStatus;
use crate::system::memory;

/// Transfer buffers, a checkpoint's working set, threads and the mount.
const BUFFER_BYTES: u64 = 32 << 20;
/// The caches of default size shrink, down to a quarter, until so many clients have room.
const WANTED_CLIENTS: u64 = 8;
/// The mount, and one more.
const LEAST_CLIENTS: u64 = 2;
const DIVISORS: [usize; 3] = [1, 2, 4];
/// The remedy for a budget that is too small.
const LOWER_THE_CACHES: &str =
    "lower --write-cache, --metadata-cache, --drive-cache and --query-memory";

/// Bounds on what the runtime and the drive keep in memory.
#[derive(Clone, Copy, Default, clap::Args)]
pub struct MemoryOptions {
    /// All that the runtime may take, its clients' regions included [default: what the machine and
    /// the cgroup leave]
    #[arg(long, value_name = "SIZE", value_parser = at_least(1 << 20))]
    memory: Option<usize>,
    /// The runtime's cache of inodes, names and block maps [default: 32M]
    #[arg(long, value_name = "SIZE", value_parser = at_least(256 << 10))]
    metadata_cache: Option<usize>,
    /// File data that is not yet on the device [default: 64M]
    #[arg(long, value_name = "SIZE", value_parser = at_least(1 << 20))]
    write_cache: Option<usize>,
    /// The drive's cache of metadata pages [default: 32M]
    #[arg(long, value_name = "SIZE", value_parser = at_least(256 << 10))]
    drive_cache: Option<usize>,
    /// What all running queries share [default: 32M]
    #[arg(long, value_name = "SIZE", value_parser = at_least(8 << 20))]
    query_memory: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Caches {
    metadata: usize,
    write: usize,
    drive: usize,
}

impl Caches {
    /// The most that the caches take. Changes that await a checkpoint stretch the metadata cache by
    /// a half, and the write cache has an eighth more for clean pages and for those being written.
    fn bytes(self) -> u64 {
        sum([self.metadata, self.metadata / 2, self.write, self.write / 8, self.drive]
            .map(|it| it as u64))
    }
}

fn sum(parts: impl IntoIterator<Item = u64>) -> u64 {
    parts.into_iter().fold(0, u64::saturating_add)
}

impl MemoryOptions {
    /// The sizes of the caches. Those that were not given have their default size divided by
    /// `divisor`.
    fn caches(&self, divisor: usize) -> Caches {
        let (runtime, drive) = (runtime::Config::default(), bdev_csd::Config::default());
        Caches {
            metadata: self.metadata_cache.unwrap_or(runtime.cache_bytes / divisor),
            write: self.write_cache.unwrap_or(runtime.dirty_bytes / divisor),
            drive: self.drive_cache.unwrap_or(drive.cache_bytes / divisor),
        }
    }

    fn query_bytes(&self) -> u64 {
        let default = || bdev_csd::Config::default().query_memory.limit();
        self.query_memory.map_or_else(default, |bytes| bytes as u64)
    }
}

/// What the options ask for, whatever the device is.
pub struct Demand {
    options: MemoryOptions,
    buffers: u64,
    /// What one client takes.
    client: u64,
}

impl Demand {
    /// `log` is the memory that one persistent log takes, and `replication` that of a cluster's
    /// windows.
    pub fn new(options: MemoryOptions, log: u64, replication: u64) -> Demand {
        let operators = ASSURED_OPERATORS as u64 * CLIENT_BYTES;
        let buffers = sum([BUFFER_BYTES, operators, log, replication]);
        Demand { options, buffers, client: CLIENT_BYTES + log }
    }

    /// Fails unless the machine has room for the smallest caches and, if it is volatile, for
    /// `device`.
    pub fn check(&self, device: &DeviceName) -> Result<()> {
        let caches = self.least();
        match *device {
            DeviceName::Malloc(bytes) => memory::require(
                caches.saturating_add(bytes),
                &format!("{device} and the caches"),
                "choose a smaller --device malloc:SIZE, or serve a file",
            ),
            DeviceName::Flash(_, bytes) => memory::require(
                caches.saturating_add(bdev_csd::Flash::memory(bytes)),
                &format!("{device}, its spare flash and the caches"),
                "choose a smaller --device",
            ),
            _ => memory::require(caches, "the caches", LOWER_THE_CACHES),
        }
    }

    /// The bytes that leave room for `clients`, and for their open files.
    fn bytes(&self, caches: Caches, clients: u64) -> u64 {
        let clients = (clients * self.client).div_ceil(7) * 8;
        sum([caches.bytes(), self.buffers, self.options.query_bytes(), clients])
    }

    /// The least memory that a runtime needs beside its device.
    pub fn least(&self) -> u64 {
        self.bytes(self.options.caches(DIVISORS[2]), LEAST_CLIENTS)
    }

    fn caches_within(&self, room: u64) -> Caches {
        let sizes = DIVISORS.map(|divisor| self.options.caches(divisor));
        sizes.into_iter().find(|&it| self.bytes(it, WANTED_CLIENTS) <= room).unwrap_or(sizes[2])
    }
}

/// The budget, shared out.
pub struct MemoryBudget {
    limit: u64,
    device: u64,
    buffers: u64,
    caches: Caches,
    queries: Budget,
    clients: Budget,
}

impl MemoryBudget {
    /// Shares the budget out, once the device is open. What the process has taken by then is that
    /// of the device: the contents of a volatile one, and SPDK's heap.
    pub fn share_out(
        demand: &Demand,
        device: &DeviceName,
        layout: Option<&Layout>,
    ) -> Result<MemoryBudget> {
        let taken = memory::resident();
        let tables =
            layout.map_or(0, |it| runtime::device_memory(it) + bdev_csd::device_memory(it));
        let given =
            demand.options.memory.map(|bytes| ((bytes as u64).saturating_sub(taken), "--memory"));
        let (room, source) =
            given.into_iter().chain(memory::room()).min().unwrap_or((u64::MAX, ""));
        let least = sum([demand.least(), tables]);
        ensure!(
            least <= room,
            "not enough memory: {} is needed for the caches and the tables of {device}, and {source} leaves \
             {}; raise that, or {LOWER_THE_CACHES}",
            HumanBytes(least),
            HumanBytes(room),
        );
        let caches = demand.caches_within(room - tables);
        if caches != demand.options.caches(1) {
            tracing::warn!(
                event = "caches_shrunk",
                "{source} leaves only {}, so the caches of default size are made smaller, and take {}",
                HumanBytes(room),
                HumanBytes(caches.bytes()),
            );
        }
        Ok(MemoryBudget {
            limit: room.saturating_add(taken),
            device: taken + tables,
            buffers: demand.buffers,
            caches,
            queries: Budget::new(demand.options.query_bytes()),
            clients: Budget::new(room - tables - demand.bytes(caches, 0)),
        })
    }

    /// Adds the sizes of the caches to `config`.
    pub fn runtime_config(&self, config: runtime::Config) -> runtime::Config {
        runtime::Config {
            cache_bytes: self.caches.metadata,
            dirty_bytes: self.caches.write,
            query_memory: self.queries.clone(),
            ..config
        }
    }

    pub fn drive_config(&self) -> bdev_csd::Config {
        bdev_csd::Config { cache_bytes: self.caches.drive, query_memory: self.queries.clone() }
    }

    /// What is left after the fixed shares.
    pub fn clients(&self) -> &Budget {
        &self.clients
    }

    pub fn status(&self) -> MemoryStatus {
        MemoryStatus {
            limit_bytes: self.limit,
            free_bytes: self.clients.limit() - self.clients.used(),
            device_bytes: self.device,
            cache_bytes: self.caches.bytes(),
            buffer_bytes: self.buffers,
            query_bytes: self.queries.limit(),
            query_used_bytes: self.queries.used(),
            client_bytes: self.clients.used(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_caches_of_default_size_shrink_to_make_room_for_clients() {
        let options = MemoryOptions { drive_cache: Some(8 << 20), ..Default::default() };
        let demand = Demand { options, buffers: 46 << 20, client: 7 << 20 };
        let within = |mib: u64| {
            let Caches { metadata, write, drive } = demand.caches_within(mib << 20);
            [metadata, write, drive].map(|bytes| bytes >> 20)
        };
        assert_eq!([270, 269, 150].map(within), [[32, 64, 8], [16, 32, 8], [8, 16, 8]]);
        assert_eq!(demand.least() >> 20, 12 + 18 + 8 + 46 + 32 + 16);
    }
}
