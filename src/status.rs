//! The document behind `csdfs status`: the runtime writes it as JSON, and the command shows it.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use bdev::LinkTraffic;
use indicatif::HumanBytes as Bytes;
use protocol::cluster::status::{Cluster, Stage};
use protocol::latency::Latencies;
use protocol::status::{Connection, Flash, FlashRegion, ReadFaults, Ring, Storage};
use serde::{Deserialize, Serialize};

use crate::host::{BdevStatus, DriveStatus, MemoryStatus, Mode, MountStatus, Pmem, Scheduler};

use crate::output::shown;

/// `docs/commands.md` describes every key.
#[derive(Serialize, Deserialize)]
pub struct Status {
    pub host: String,
    pub mode: Mode,
    pub scheduler: Scheduler,
    pub device: String,
    pub volatile: bool,
    pub read_only: bool,
    pub pmem: Option<Pmem>,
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
pub struct Link {
    commands: u64,
    flushes: u64,
    bytes_to_drive: u64,
    bytes_from_drive: u64,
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

fn cluster_rows(cluster: &Cluster) -> Vec<(&'static str, String)> {
    let Cluster { name, node, epoch, chain, counts, .. } = cluster;
    let state = match cluster.state {
        Stage::Joining => "joining",
        Stage::Serving => "serving",
        Stage::ReadOnly => "READ-ONLY",
        Stage::Fenced => "FENCED",
    };
    let reason = cluster.reason.as_ref().map_or(String::new(), |reason| format!(": {reason}"));
    let chain = chain
        .iter()
        .map(|it| format!("{} ({}, {} behind)", it.name, it.address, Bytes(it.lag_bytes)));
    let (lag, changed, sent) =
        (Bytes(cluster.lag_bytes), Bytes(counts.changed_bytes), Bytes(counts.sent_bytes));
    let mut rows = vec![
        ("cluster", format!("{name}, as {node}, in epoch {epoch}; {state}{reason}")),
        ("chain", Vec::from_iter(chain).join(" > ")),
        (
            "replication",
            format!("{lag} of lag; {changed} changed, {sent} sent; {} leases held", cluster.leases),
        ),
    ];
    rows.extend(cluster.etcd_error.clone().map(|error| ("ETCD", error)));
    rows
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Status { link, media, busy, storage, .. } = self;
        let Storage { space, checkpoint, gc, sharing, stalls, .. } = storage;
        let mut row = |label: &str, text: String| writeln!(f, "{label:<12}{}", shown(text));
        let time = |nanos| format!("{:.1?}", Duration::from_nanos(nanos));
        let free = |free, total| format!("{} free of {}", Bytes(free), Bytes(total));
        let ring = |ring: &Ring| {
            let (used, total) = (Bytes(ring.used_bytes), Bytes(ring.total_bytes));
            format!("{used} used of {total}; {} transactions", ring.transactions)
        };

        let volatile = if self.volatile { " (volatile: lost when the runtime ends)" } else { "" };
        let read_only = if self.read_only { " (read-only)" } else { "" };
        row("device", format!("{}{volatile}{read_only}", self.device))?;
        if let Some(bdev) = &self.bdev {
            row("bdev", bdev.to_string())?;
        }
        if let Some(drive) = &self.drive {
            row("drive", drive.to_string())?;
        }
        if let Some(pmem) = &self.pmem {
            row("logs", pmem.to_string())?;
        }
        if let Some(MountStatus { path, requests, preloaded_calls, .. }) = &self.mount {
            row(
                "mount",
                format!(
                    "{path}; {requests} requests by the kernel, {preloaded_calls} calls past it"
                ),
            )?;
        }
        let (host, mode, uptime) = (&self.host, self.mode.name(), time(self.uptime_ns));
        row("runtime", format!("{host} host, {mode} mode, process {}, up {uptime}", self.pid))?;
        self.cluster
            .iter()
            .flat_map(cluster_rows)
            .try_for_each(|(label, text)| row(label, text))?;
        if let Some(failure) = &storage.failure {
            row("FAILED", format!("{failure}; no change is taken until a restart"))?;
        }
        let pages = if self.hugepages { "hugepages" } else { "ordinary pages (no hugepages)" };
        row("clients", format!("{}, on {pages}", self.clients))?;
        if let Some(address) = self.metrics {
            row("metrics", format!("http://{address}/metrics"))?;
        }
        row("memory", self.memory.to_string())?;
        row("scheduler", self.scheduler.name().into())?;
        let held =
            format!("{} exclusive, {} shared", sharing.exclusive_leases, sharing.shared_leases);
        let granted = sharing.exclusive_grants + sharing.shared_grants;
        row("leases", format!("{held}; {granted} granted, {} revoked", sharing.revocations))?;
        row("reads", format!("{} past the clients' caches", sharing.served_reads))?;
        let queued =
            format!("{} queued ({} superseded)", sharing.queued_writes, sharing.superseded_writes);
        row("writes", format!("{queued}, {} blocking", sharing.blocking_writes))?;
        row("space", free(space.free_bytes, space.total_bytes))?;
        let metadata = free(space.metadata_free_bytes, space.metadata_total_bytes);
        row("metadata", format!("{metadata}; {} cached", Bytes(storage.cached_metadata_bytes)))?;
        row("staging", ring(&storage.staging))?;
        row("journal", ring(&storage.journal))?;
        let (batches, elapsed) = (checkpoint.batches, time(checkpoint.elapsed_ns));
        row("checkpoint", format!("{batches} in {elapsed}; {} urgent", checkpoint.emergencies))?;
        let blocks = format!("{} of {} blocks", checkpoint.replayed_blocks, checkpoint.raw_blocks);
        let inodes = format!("{} of {} inodes", checkpoint.replayed_inodes, checkpoint.raw_inodes);
        row("replayed", format!("{blocks}, {inodes}"))?;
        row("gc", format!("{} blocks moved out of {} segments", gc.moved_blocks, gc.segments))?;
        let paced = format!("{} requests paced for {}", stalls.paced, time(stalls.paced_ns));
        let queries = &storage.queries;
        let (pinned, busy_files) = (Bytes(queries.pinned_bytes), queries.busy_files);
        row(
            "queries",
            format!(
                "{}, {} running; {pinned} pinned, {busy_files} files busy",
                queries.started, queries.running
            ),
        )?;
        row("stalls", format!("{} for {}; {paced}", stalls.count, time(stalls.total_ns)))?;
        let (to, from) = (Bytes(link.bytes_to_drive), Bytes(link.bytes_from_drive));
        row("link", format!("{to} to the drive, {from} back, {} commands", link.commands))?;
        let (written, read) = (Bytes(media.bytes_written), Bytes(media.bytes_read));
        row("media", format!("{written} written, {read} read, {} flushes", media.flushes))?;
        let ReadFaults { retries, recovered, unrecovered } = storage.read_faults;
        row("read faults", format!("{recovered} recovered, {unrecovered} not; {retries} retries"))?;
        if let Some(flash) = &self.flash {
            let ftl = if flash.separate_ftl { "sFTL" } else { "conventional FTL" };
            let wear = format!("{} to {} erases a block", flash.least_wear, flash.most_wear);
            row("flash", format!("modelled, {ftl}; busy {}; {wear}", time(flash.modelled_ns)))?;
            for (label, region) in [("  main area", flash.main), ("  in place", flash.in_place)] {
                let FlashRegion { written_pages, programs, erases } = region;
                row(
                    label,
                    format!(
                        "{written_pages} pages written, {programs} programmed, {erases} erases"
                    ),
                )?;
            }
        }
        row("busy", format!("host {}, drive {}", time(busy.host_ns), time(busy.drive_ns)))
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
