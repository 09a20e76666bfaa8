//! The status as `csdfs status` prints it for people.

use std::fmt;
use std::time::Duration;

use indicatif::HumanBytes as Bytes;
use protocol::cluster::status::{Cluster, Stage};
use protocol::status::{FlashRegion, ReadFaults, Ring, Storage};

use super::document::{
    BdevStatus, DriveStatus, Medium, MemoryStatus, MountStatus, PmemStatus, Status,
};
use crate::cli::output::printable;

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
        let mut row = |label: &str, text: String| writeln!(f, "{label:<12}{}", printable(text));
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

impl fmt::Display for MemoryStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} free of {}", Bytes(self.free_bytes), Bytes(self.limit_bytes))?;
        write!(f, "; device {}", Bytes(self.device_bytes))?;
        write!(f, ", caches {}", Bytes(self.cache_bytes))?;
        write!(f, ", buffers {}", Bytes(self.buffer_bytes))?;
        write!(f, ", queries {}", Bytes(self.query_bytes))?;
        write!(f, ", clients {}", Bytes(self.client_bytes))
    }
}

impl fmt::Display for DriveStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let DriveStatus { state, reconnects, restarts, .. } = self;
        let place = if self.shared_namespace { "on a shared namespace" } else { "across the link" };
        write!(f, "{state}, {place}; {reconnects} reconnects, {restarts} of them after a restart")
    }
}

impl fmt::Display for BdevStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-byte sectors", self.sector_bytes)?;
        if let Some(bytes) = self.max_transfer_bytes {
            write!(f, ", transfers of up to {}", Bytes(bytes.into()))?;
        }
        let traits = [(self.pci, "PCI"), (self.flushes, "flushed"), (self.unmaps, "unmapped")];
        traits.iter().filter(|(has, _)| *has).try_for_each(|(_, name)| write!(f, ", {name}"))?;
        write!(f, "; {} read straight into clients", Bytes(self.zero_copy_bytes))
    }
}

impl fmt::Display for PmemStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let medium = match self.medium {
            Medium::Dax => "persistent memory, DAX",
            Medium::Emulated => "emulated persistent memory: tmpfs, lost in a power cut or reboot",
            Medium::File => "not persistent memory: each change waits for msync",
        };
        write!(f, "{} ({medium})", self.directory)
    }
}
