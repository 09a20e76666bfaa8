//! The workloads and reports behind `csdfs bench`. It is a client like any other: it imports
//! `libfs`, `format` and `frontends/fuse`, and starts runtimes as child processes of the `csdfs` command.
//!
//! A workload is a function from a [`Bench`] to a [`Section`], whose rows print as a table, as
//! JSON or as plots. A new one needs a file under `workloads/` and a variant of [`Workload`].

mod child;
mod counters;
mod cpus;
mod crowd;
mod directory;
mod drive;
mod fileset;
mod job;
mod latency;
mod machine;
mod medium;
mod mount;
mod report;
mod runtime;
mod stamped;
mod target;
mod timeline;
mod verified;
mod workloads;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};

pub use job::worker::serve_as_worker;
pub use machine::Machine;
pub use mount::Way;
pub use report::overview::plot;
pub use report::{Report, Section};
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
    /// The ways into csdfs to measure, for the workloads of one operation at a time.
    pub ways: Vec<Way>,
    /// The threads of those workloads.
    pub threads: u32,
    /// The operations that fall due in a second, in those workloads. `None` is as fast as they go.
    pub rate: Option<f64>,
    /// The length of the untimed run before the timed ones.
    pub warm_up: Option<Duration>,
    /// The least length of a timed run.
    pub duration: Option<Duration>,
    /// How many times to take each measurement.
    pub repeats: Option<u32>,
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

/// A flag that is raised from outside.
#[derive(Clone, Copy)]
pub struct Interrupt(pub Option<&'static AtomicBool>);

impl Interrupt {
    const NEVER: Interrupt = Interrupt(None);

    fn check(self) -> Result<()> {
        ensure!(!self.0.is_some_and(|raised| raised.load(Ordering::Relaxed)), "interrupted");
        Ok(())
    }
}

impl Bench {
    fn check_interrupt(&self) -> Result<()> {
        self.interrupt.check()
    }

    /// The untimed run that goes before timed ones of `length`.
    fn warm_up(&self, length: Duration) -> Duration {
        self.warm_up.unwrap_or(length / 4)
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
