//! The workloads. Each is a function from the settings of a run to a section of its report.
//!
//! A workload sets up its targets, measures, checks the data, and drops what it made. `overlap`,
//! `sequential` and `online` are those of the SIFT thesis, table 4. `shared`, `commit` and
//! `scheduler` are those of the CrossFS paper, section 6.2.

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

use anyhow::{Context, Result};

use crate::report::Section;
use crate::settings::{Bench, Workload};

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
