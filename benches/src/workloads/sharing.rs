//! `shared`, `commit` and `scheduler`: many threads on one file.

use anyhow::Result;
use indicatif::HumanBytes;

use super::{GIB, MIB, Workload};
use crate::Bench;
use crate::crowd::{Crowd, Measured, Shared};
use crate::latency::Latencies;
use crate::report::{Cell, Row, Section};
use crate::runtime::{Runtime, Shape};
use crate::target::{Csdfs, Peer, Target};

const DEFAULT_SCALE: u64 = 64;
const PAPER_FILE: u64 = 12 * GIB;

/// The size of the file, and a file system in which it takes up well under half of the room.
pub fn sizes(bench: &Bench) -> (u64, Shape) {
    let bytes = PAPER_FILE / bench.scale.unwrap_or(DEFAULT_SCALE);
    (bytes, Shape { device: 256 * MIB + 4 * bytes, regions: None })
}

/// What is compared: runtimes, given by their schedulers, and then the peers.
struct Comparison<'a> {
    schedulers: &'a [&'a str],
    client_cache: bool,
    crowds: &'a [Crowd],
}

impl Comparison<'_> {
    /// Adds a row for each crowd on each target. `figures` is also given the crowd's first run.
    fn run(
        &self,
        bench: &Bench,
        (workload, what): (Workload, &str),
        figures: impl Fn(Row, Crowd, &Measured, &Measured) -> Row,
    ) -> Result<Section> {
        let (bytes, shape) = sizes(bench);
        let description = format!("{what}, 4 KiB at random in one file of {}", HumanBytes(bytes));
        let mut section = Section::new(workload, description);
        let mut runs: Vec<_> =
            self.crowds.iter().map(|&crowd| (crowd, Vec::new(), Vec::new())).collect();
        let mut measure = |target: &dyn Target, scheduler: Option<&str>| -> Result<()> {
            let file = Shared::create(bench, target, bytes)?;
            for (crowd, rows, results) in &mut runs {
                let label = if self.schedulers.len() > 1 { Row::with } else { Row::json_only };
                rows.push(label(target.row(), "scheduler", scheduler));
                results.push(file.measure(bench, *crowd)?);
            }
            Ok(())
        };
        let peers = Peer::all(bench, bytes, &mut section)?;
        for mode in bench.chosen_modes() {
            for &scheduler in self.schedulers {
                let mut runtime = Runtime::new(bench, &bench.device, shape, mode)?;
                runtime.add_flag(format!("--scheduler={scheduler}"));
                let csdfs = Csdfs::on(runtime, &mut section)?;
                let csdfs = if self.client_cache { csdfs } else { csdfs.without_cache()? };
                measure(&csdfs, Some(scheduler))?;
                let cpus = csdfs.cpus().count();
                section
                    .note(format!("CPUs for the threads: {cpus} on csdfs, and all on the others"));
            }
        }
        peers.into_iter().try_for_each(|peer| measure(&peer, None))?;
        for (crowd, rows, results) in runs {
            for (row, measured) in rows.into_iter().zip(&results) {
                section.push(figures(row, crowd, measured, &results[0]));
            }
        }
        section
            .note("a ratio is the rate of the first row with those threads over that of this row");
        Ok(section)
    }
}

fn ratio(first: &Latencies, this: &Latencies) -> Option<Cell> {
    (!std::ptr::eq(first, this)).then(|| Cell::Ratio(first.rate() / this.rate()))
}

fn both_sides(row: Row, crowd: Crowd, this: &Measured, first: &Measured) -> Row {
    let Measured { reads, writes, .. } = this;
    let clients = if crowd.apart { crowd.readers + crowd.writers } else { 1 };
    row.with("readers", crowd.readers as u64)
        .with("writers", crowd.writers as u64)
        .with("clients", clients as u64)
        .with("reads/s", reads.rate() as u64)
        .with("read ratio", ratio(&first.reads, reads))
        .with("uncached", this.uncached())
        .with("writes/s", writes.rate() as u64)
        .with("write ratio", ratio(&first.writes, writes))
        .with("queued", this.queued())
        .json_only("read mean", reads.mean())
        .json_only("read p50", reads.percentile(50.0))
        .json_only("read p99", reads.percentile(99.0))
        .json_only("write mean", writes.mean())
        .json_only("write p50", writes.percentile(50.0))
        .json_only("write p99", writes.percentile(99.0))
}

fn crowd((readers, writers, apart): (usize, usize, bool)) -> Crowd {
    Crowd { readers, writers, apart, interval: None }
}

pub fn shared(bench: &Bench) -> Result<Section> {
    let crowds =
        &[(1, 4, false), (4, 4, false), (16, 4, false), (8, 1, true), (8, 4, true)].map(crowd);
    let comparison = Comparison { schedulers: &["urgency"], client_cache: true, crowds };
    comparison.run(bench, (Workload::Shared, "readers and writers at once"), both_sides)
}

pub fn commit(bench: &Bench) -> Result<Section> {
    let crowds = &[4, 8, 16].map(|n| Crowd { writers: 4, interval: Some(n), ..Crowd::default() });
    let comparison = Comparison { schedulers: &["urgency"], client_cache: true, crowds };
    let what = "4 writers that each fsync every `interval` writes";
    comparison.run(bench, (Workload::Commit, what), |row, crowd, this, first| {
        let row = this.writes.summarize(row.with("interval", crowd.interval));
        row.with("ratio", ratio(&first.writes, &this.writes))
    })
}

pub fn scheduler(bench: &Bench) -> Result<Section> {
    let crowds = &[(1, 1, false), (4, 4, false), (8, 8, false)].map(crowd);
    let schedulers = &["urgency", "round-robin"];
    let comparison = Comparison { schedulers, client_cache: false, crowds };
    let what = "as many readers as writers, under each scheduler";
    let mut section = comparison.run(bench, (Workload::Scheduler, what), both_sides)?;
    section
        .note("the client's cache is off on csdfs; the kernel's page cache is on for the others");
    Ok(section)
}
