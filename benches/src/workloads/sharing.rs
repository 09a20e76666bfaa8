//! `shared`, `commit` and `scheduler`: many threads on one file.

use anyhow::Result;
use indicatif::HumanBytes;

use crate::job::sharers::{Measured, SharedFile, Sharers};
use crate::launch::runtime::{Runtime, Shape};
use crate::report::latency::Latencies;
use crate::report::{Cell, Row, Section};
use crate::settings::{Bench, GIB, MIB, Workload};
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
    groups: &'a [Sharers],
}

impl Comparison<'_> {
    /// Adds a row for each group of threads on each target. `figures` is also given the group's
    /// first run.
    fn run(
        &self,
        bench: &Bench,
        (workload, what): (Workload, &str),
        figures: impl Fn(Row, Sharers, &Measured, &Measured) -> Row,
    ) -> Result<Section> {
        let (bytes, shape) = sizes(bench);
        let description = format!("{what}, 4 KiB at random in one file of {}", HumanBytes(bytes));
        let mut section = Section::new(workload, description);
        let mut runs: Vec<_> =
            self.groups.iter().map(|&group| (group, Vec::new(), Vec::new())).collect();
        let mut measure = |target: &dyn Target, scheduler: Option<&str>| -> Result<()> {
            let file = SharedFile::create(bench.interrupt, target, bytes)?;
            for (group, rows, results) in &mut runs {
                let label = if self.schedulers.len() > 1 { Row::with } else { Row::json_only };
                rows.push(label(target.row(), "scheduler", scheduler));
                results.push(file.measure(bench.timing, *group)?);
            }
            Ok(())
        };
        let peers = Peer::all(&bench.against, bytes, &mut section)?;
        for mode in bench.chosen_modes() {
            for &scheduler in self.schedulers {
                let mut runtime =
                    Runtime::new(&bench.launcher, &bench.launcher.device, shape, mode)?;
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
        for (group, rows, results) in runs {
            for (row, measured) in rows.into_iter().zip(&results) {
                section.push(figures(row, group, measured, &results[0]));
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

fn both_sides(row: Row, group: Sharers, this: &Measured, first: &Measured) -> Row {
    let Measured { reads, writes, .. } = this;
    let clients = if group.apart { group.readers + group.writers } else { 1 };
    row.with("readers", group.readers as u64)
        .with("writers", group.writers as u64)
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

fn group((readers, writers, apart): (usize, usize, bool)) -> Sharers {
    Sharers { readers, writers, apart, interval: None }
}

pub fn shared(bench: &Bench) -> Result<Section> {
    let groups =
        &[(1, 4, false), (4, 4, false), (16, 4, false), (8, 1, true), (8, 4, true)].map(group);
    let comparison = Comparison { schedulers: &["urgency"], client_cache: true, groups };
    comparison.run(bench, (Workload::Shared, "readers and writers at once"), both_sides)
}

pub fn commit(bench: &Bench) -> Result<Section> {
    let groups =
        &[4, 8, 16].map(|n| Sharers { writers: 4, interval: Some(n), ..Sharers::default() });
    let comparison = Comparison { schedulers: &["urgency"], client_cache: true, groups };
    let what = "4 writers that each fsync every `interval` writes";
    comparison.run(bench, (Workload::Commit, what), |row, group, this, first| {
        let row = this.writes.summarize(row.with("interval", group.interval));
        row.with("ratio", ratio(&first.writes, &this.writes))
    })
}

pub fn scheduler(bench: &Bench) -> Result<Section> {
    let groups = &[(1, 1, false), (4, 4, false), (8, 8, false)].map(group);
    let schedulers = &["urgency", "round-robin"];
    let comparison = Comparison { schedulers, client_cache: false, groups };
    let what = "as many readers as writers, under each scheduler";
    let mut section = comparison.run(bench, (Workload::Scheduler, what), both_sides)?;
    section
        .note("the client's cache is off on csdfs; the kernel's page cache is on for the others");
    Ok(section)
}
