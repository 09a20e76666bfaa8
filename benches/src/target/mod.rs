//! The file systems under measurement: csdfs, and the peers that it is compared with.
//!
//! A workload does the same work on each [`Target`], in a scratch directory that goes when the
//! target is dropped. A target names itself in every row, and says there whether it is volatile, so
//! that a figure from memory is never taken for a durable one.

mod csdfs;
mod peer;

use anyhow::Result;

use crate::files::directory::File;
use crate::launch::counters::Counters;
use crate::report::Row;
use crate::system::cpus::Cpus;
pub use csdfs::Csdfs;
pub use peer::Peer;

/// A directory to work in, which goes with all that is in it when this is dropped.
pub trait Target {
    /// Opens `name` for reading and writing, and creates it if it is missing.
    fn open(&self, name: &str) -> Result<Box<dyn File>>;
    /// Opens it as another process would.
    fn open_apart(&self, name: &str) -> Result<Box<dyn File>> {
        self.open(name)
    }
    /// A row that names the target, and says whether it is volatile.
    fn row(&self) -> Row;
    /// Where its clients run.
    fn cpus(&self) -> &Cpus;
    /// The runtime's counters, for csdfs.
    fn counters(&self) -> Result<Option<Counters>>;
}
