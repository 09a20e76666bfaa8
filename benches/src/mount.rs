//! The ways into csdfs, and the mount that two of them need.

use std::path::Path;

use anyhow::Result;
use clap::ValueEnum;
use csdfs_fuse::MountPoint;
use tempfile::TempDir;

use crate::target::scratch_dir;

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

/// A temporary directory to mount on. It is to be dropped after its runtime.
pub struct Point(TempDir);

impl Point {
    pub fn new() -> Result<Point> {
        scratch_dir(&std::env::temp_dir()).map(Point)
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }
}

impl Drop for Point {
    fn drop(&mut self) {
        // This takes the dead mount away.
        let _ = MountPoint::claim(self.path());
    }
}
