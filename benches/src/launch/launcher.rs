//! What all the runtimes of a run have in common, and the ways into them.

use std::path::PathBuf;

use clap::ValueEnum;

use crate::system::interrupt::Interrupt;

/// How a run starts its runtimes and drives.
pub struct Launcher {
    /// The `csdfs` command.
    pub program: PathBuf,
    /// Their device, unless a workload needs another.
    pub device: Device,
    /// A directory in which the runtimes keep persistent logs.
    pub pmem: Option<PathBuf>,
    /// Whether the runtimes are SPDK applications.
    pub spdk: bool,
    /// Ends the wait for a process that is starting.
    pub interrupt: Interrupt,
}

/// What the runtimes that a run starts keep their data on.
#[derive(Clone, Debug)]
pub enum Device {
    /// Memory: so many bytes, or as many as the workload asks for.
    Malloc(Option<u64>),
    /// A temporary image file in this directory.
    ImageIn(PathBuf),
}

/// How a workload reaches csdfs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Way {
    /// The client library
    Libfs,
    /// The C library's calls, in a process under `csdfs run`
    Run,
    /// The C library's calls, on the plain mount
    Mount,
}

impl Way {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Way::Libfs => "libfs",
            Way::Run => "run",
            Way::Mount => "mount",
        }
    }
}
