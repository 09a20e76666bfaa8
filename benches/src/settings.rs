//! What the user has asked to measure. Only the workloads read all of it, and each hands the layers
//! below the part that they need.

use std::fmt;
use std::path::PathBuf;

use clap::ValueEnum;

use crate::job::pace::Timing;
use crate::launch::launcher::{Launcher, Way};
use crate::system::interrupt::Interrupt;

pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;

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

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_possible_value().map_or(Ok(()), |value| f.write_str(value.get_name()))
    }
}

/// A series of measurements. Each varies one thing from uniform writes at 85% full.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Sweep {
    /// Collection in the drive or through the host, over each translation layer
    Design,
    /// From 60% to 95% full
    Utilisation,
    /// Sections from 2 MiB up
    Section,
    /// Zipf distributions from 0.3 to 1.1
    Skew,
}

/// How to run workloads. A `None` leaves the choice to each workload.
pub struct Bench {
    /// How to start runtimes.
    pub launcher: Launcher,
    /// How long and how often to measure.
    pub timing: Timing,
    /// The socket of a runtime to measure, for the workloads that need no fresh one.
    pub socket: Option<PathBuf>,
    /// The values of `--mode` to measure. Empty leaves the choice to each workload.
    pub modes: Vec<&'static str>,
    /// Directories to do the same work in, beside the one on tmpfs.
    pub against: Vec<PathBuf>,
    /// The ways into csdfs to measure, for the workloads of one operation at a time.
    pub ways: Vec<Way>,
    /// The threads of those workloads.
    pub threads: u32,
    /// What the sizes of a workload from a paper are divided by: a power of two up to 256.
    pub scale: Option<u64>,
    /// The writes between the fsyncs of a background writer, for each run of `online`.
    pub fsync_intervals: Vec<u64>,
    /// The number of files, or the smaller of the two that a workload compares.
    pub files: Option<u64>,
    /// The sweeps of `gc`. Empty means all.
    pub sweeps: Vec<Sweep>,
    /// The bytes that the link of `gc` carries in a second, each way.
    pub link_bandwidth: u64,
    /// Ends the run early, with everything cleaned up.
    pub interrupt: Interrupt,
}

impl Bench {
    /// The modes that a workload covers, unless it compares modes.
    pub(crate) fn chosen_modes(&self) -> &[&'static str] {
        if self.modes.is_empty() { &["coalesce"] } else { &self.modes }
    }

    /// The modes that a comparison of modes covers.
    pub(crate) fn compared_modes(&self) -> &[&'static str] {
        if self.modes.is_empty() { &["vanilla", "offload", "coalesce"] } else { &self.modes }
    }
}
