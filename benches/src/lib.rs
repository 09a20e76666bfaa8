//! The workloads and reports behind `csdfs bench`. It is a client like any other: it imports
//! `libfs` and `format`, and starts runtimes as child processes of the `csdfs` command.
//!
//! A workload is a function from a [`Bench`] to a [`Section`], whose rows print as a table or as
//! JSON. A new one needs a file under `workloads/` and a variant of [`Workload`].

mod child;
mod counters;
mod cpus;
mod crowd;
mod drive;
mod latency;
mod machine;
mod medium;
mod mount;
mod report;
mod runtime;
mod stamped;
mod target;
mod verified;
mod workloads;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};

pub use machine::Machine;
pub use report::Section;
pub use workloads::{Sweep, Workload};

/// What the runtimes that a run starts keep their data on.
#[derive(Clone, Debug)]
pub enum Device {
    /// Memory: so many bytes, or as many as the workload asks for.
    Malloc(Option<u64>),
    /// A temporary image file in this directory.
    ImageIn(PathBuf),
}

/// How to run workloads. A `None` leaves the choice to each workload.
pub struct Bench {
    /// The `csdfs` command.
    pub program: PathBuf,
    /// The socket of a runtime to measure, for the workloads that need no fresh one.
    pub socket: Option<PathBuf>,
    /// The device of every other runtime.
    pub device: Device,
    /// A directory in which those runtimes keep persistent logs.
    pub pmem: Option<PathBuf>,
    /// Whether those runtimes are SPDK applications.
    pub spdk: bool,
    /// The values of `--mode` to measure. Empty leaves the choice to each workload.
    pub modes: Vec<&'static str>,
    /// Directories to do the same work in, beside the one on tmpfs.
    pub against: Vec<PathBuf>,
    /// The least length of a timed run.
    pub duration: Option<Duration>,
    /// How many times to take each measurement.
    pub repeats: Option<u32>,
    /// What the sizes of a workload from a paper are divided by: a power of two up to 256.
    pub scale: Option<u64>,
    /// The writes between the fsyncs of a background writer, for each run of `online`.
    pub fsync_intervals: Vec<u64>,
    /// The smaller of the two numbers of files that `recovery` and `directory` compare.
    pub files: Option<u64>,
    /// The sweeps of `gc`. Empty means all.
    pub sweeps: Vec<Sweep>,
    /// The bytes that the link of `gc` carries in a second, each way.
    pub link_bandwidth: u64,
    /// Raised from outside to end the run early, with everything cleaned up.
    pub interrupted: &'static AtomicBool,
}

impl Bench {
    fn check_interrupt(&self) -> Result<()> {
        ensure!(!self.interrupted.load(Ordering::Relaxed), "interrupted");
        Ok(())
    }

    /// The modes that any other workload covers.
    fn chosen_modes(&self) -> &[&'static str] {
        if self.modes.is_empty() { &["coalesce"] } else { &self.modes }
    }

    /// The modes that a comparison of modes covers.
    fn compared_modes(&self) -> &[&'static str] {
        if self.modes.is_empty() { &["vanilla", "offload", "coalesce"] } else { &self.modes }
    }
}
