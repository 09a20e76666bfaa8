//! The workloads. `overlap`, `sequential` and `online` are those of the SIFT thesis, table 4.
//! `shared`, `commit` and `scheduler` are those of the CrossFS paper, section 6.2.

mod backlog;
mod calls;
mod cluster;
mod depth;
mod directory;
mod gc;
mod link;
mod million;
mod online;
mod query;

mod recovery;
mod sharing;

use std::fmt;

use anyhow::{Context, Result};
use clap::ValueEnum;

use crate::{Bench, Section};
pub use gc::Sweep;

const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

/// Something to measure.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Workload {
    /// 4 KiB reads at random in a 64 MiB file
    Read,
    /// 4 KiB writes at random in a 64 MiB file
    Write,
    /// 4 KiB writes at random in an 8 MiB file, each followed by fsync
    #[value(alias = "write+fsync")]
    Fsync,
    /// The reads of `read`, with the client's cache off
    Uncached,
    /// 1 MiB reads in order in a 256 MiB file
    SeqRead,
    /// 1 MiB writes in order in a 256 MiB file
    SeqWrite,
    /// stat at random among 1,000 files
    Stat,
    /// Open, read and close, at random among 1,000 files of 4 KiB
    Open,
    /// Create, write 4 KiB, fsync and close
    Create,
    /// A mail server's mix: small files made, appended to, synced, read and removed
    Varmail,
    /// A file server's mix: larger files made, appended to, read and removed, with no fsync
    Fileserver,
    /// A web server's mix: ten files read for each append to a log
    Webserver,
    /// stat, open and create among 100,000 files and among a million, and the runtime's memory
    Million,
    /// One checkpoint of a backlog that overwrites its blocks 80 times, in each mode
    Overlap,
    /// One checkpoint of a backlog that overwrites nothing, in each mode
    Sequential,
    /// write+fsync while two other writers keep the rings full, in each mode
    Online,
    /// The same with the drive in another process, across NVMe/TCP; needs SPDK
    Link,
    /// The time to serve again after SIGKILL, with few files and with many, in each mode
    Recovery,
    /// Overwrites of a full device, with collection in the drive and through the host
    Gc,
    /// Readers and writers on one file, as threads of one client and as many clients
    Shared,
    /// 4 writers on one file, with an fsync every 4, 8 and 16 writes
    Commit,
    /// Uncached reads under write load, with each scheduler
    Scheduler,
    /// Uncached 4 KiB reads at queue depths 1 and 32
    Depth,
    /// Queries over many small files, beside per-file offload and reading on the host
    Query,
    /// The grep command on 50,000 tiny files, beside ripgrep on tmpfs
    Grep,
    /// Making, listing and removing the files of one directory, and ten times as many
    Directory,
    /// Three nodes on this machine: fsync, throughput, compression and failover; needs etcd
    Cluster,
}

impl Workload {
    /// What runs unless others are named.
    pub const DEFAULT: [Workload; 3] = [Workload::Read, Workload::Write, Workload::Fsync];

    /// Runs it. Whatever it started or made is gone on return, even after an error.
    pub fn run(self, bench: &Bench) -> Result<Section> {
        let section = match self {
            Workload::Million => million::run(bench),
            Workload::Overlap => backlog::overlap(bench),
            Workload::Sequential => backlog::sequential(bench),
            Workload::Online => online::run(bench),
            Workload::Link => link::run(bench),
            Workload::Recovery => recovery::run(bench),
            Workload::Gc => gc::run(bench),
            Workload::Shared => sharing::shared(bench),
            Workload::Commit => sharing::commit(bench),
            Workload::Scheduler => sharing::scheduler(bench),
            Workload::Directory => directory::run(bench),
            Workload::Cluster => cluster::run(bench),
            Workload::Depth => depth::run(bench),
            Workload::Query => query::run(bench),
            Workload::Grep => query::command::run(bench),
            _ => calls::run(bench, self),
        };
        section.with_context(|| format!("workload {self}"))
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_possible_value().map_or(Ok(()), |value| f.write_str(value.get_name()))
    }
}
