//! The files that `csdfs bench` draws its results in.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use csdfs_bench::Report;
use rustix::fs::{Access, access};
use serde_json::Value;

use crate::cli::output::printable;

#[derive(clap::Args)]
pub struct Pictures {
    /// Also write a page with the tables, and with plots of latencies and of the runs over time
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// Also write one plot of the medians
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// Measure nothing, and plot what --json printed in earlier runs
    #[arg(long, value_name = "FILE.json", num_args = 1.., requires = "plot")]
    #[arg(conflicts_with_all = ["workloads", "json", "report"])]
    from: Vec<PathBuf>,
}

impl Pictures {
    pub fn are_redrawn(&self) -> bool {
        !self.from.is_empty()
    }

    pub fn redraw(&self) -> Result<()> {
        self.plot(&self.from.iter().map(|path| read(path)).collect::<Result<Vec<_>>>()?)
    }

    /// A mistaken path is better found before a long run than after it.
    pub fn check(&self) -> Result<()> {
        self.report.iter().chain(&self.plot).try_for_each(|path| {
            ensure!(!path.is_dir(), "{} is a directory; name a file", printable(path));
            let dir = Path::new(".").join(path.parent().unwrap_or(path));
            access(if path.exists() { path } else { &dir }, Access::WRITE_OK)
                .map_err(std::io::Error::from)
                .with_context(|| format!("cannot write {}", printable(path)))
        })
    }

    pub fn write(&self, report: &Report) -> Result<()> {
        self.report.iter().try_for_each(|path| write(path, &report.html()))?;
        self.plot(&[serde_json::json!(report)])
    }

    fn plot(&self, reports: &[Value]) -> Result<()> {
        let Some(path) = &self.plot else { return Ok(()) };
        let plot = csdfs_bench::plot(reports);
        write(path, &plot.context("there are no medians to plot; use a workload such as fsync")?)
    }
}

fn read(path: &Path) -> Result<Value> {
    let bytes = fs::read(path).with_context(|| format!("cannot read {}", printable(path)))?;
    let foreign =
        |why| anyhow!("{}: {why}; give what `csdfs bench --json` prints", printable(path));
    let report: Value = serde_json::from_str(&crate::cli::text::decode(&bytes))
        .map_err(|error| foreign(error.to_string()))?;
    if report["workloads"].is_array() { Ok(report) } else { Err(foreign("no workloads".into())) }
}

fn write(path: &Path, text: &str) -> Result<()> {
    fs::write(path, text).with_context(|| format!("cannot write {}", printable(path)))
}
