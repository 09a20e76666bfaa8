//! `query`: one request for a whole tree, beside one for each file and beside reading it all.
//!
//! `data` makes the data sets and works out the right answers by plain arithmetic, and every run is
//! checked against those. For a cold run the runtime is restarted first. `command` is the workload
//! `grep`.

pub mod command;
mod data;

use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use libfs::{Client, Search};

use crate::launch::counters::Counters;
use crate::launch::launcher::Device;
use crate::launch::runtime::{Runtime, Shape};
use crate::report::latency::ratio;
use crate::report::{Cell, Row, Section};
use crate::settings::{Bench, MIB, Workload};
use crate::target::{Csdfs, Target};
use data::{Answers, DataSet, KERNELS};

/// A data set in a runtime of its own.
struct Loaded<'a> {
    bench: &'a Bench,
    csdfs: Csdfs<'a>,
    paths: Vec<PathBuf>,
    bytes: u64,
    right: Answers,
    /// The runtime is started afresh for every run.
    cold: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Run {
    time: Duration,
    /// The part of it in which the drive read or scanned the files' data.
    useful: Duration,
    link_bytes: u64,
}

impl Run {
    fn overhead(self) -> Cell {
        Cell::Fraction(1.0 - self.useful.as_secs_f64() / self.time.as_secs_f64())
    }
}

fn shape(set: DataSet) -> Shape {
    Shape::of(64 * MIB + set.bytes() / 2 * 3, 16 * MIB, 16 * MIB + set.files as u64 * 1024)
}

pub fn run(bench: &Bench) -> Result<Section> {
    let description = "the time for each file, in data sets of the LightFS paper's shapes".into();
    let mut section = Section::new(Workload::Query, description);
    // A malloc device would not outlast the restart that empties the caches.
    let lasting = match &bench.launcher.device {
        Device::Malloc(_) => Device::ImageIn(std::env::temp_dir()),
        image => image.clone(),
    };
    for (cold, device) in [(false, &bench.launcher.device), (true, &lasting)] {
        let (caches, mut speedups) = (if cold { "cold" } else { "warm" }, Vec::new());
        for set in data::ALL.map(|set| set.scaled(bench)) {
            let runtime =
                Runtime::new(&bench.launcher, device, shape(set), bench.chosen_modes()[0])?;
            let mut loaded = Loaded::new(bench, Csdfs::on(runtime, &mut section)?, set, cold)?;
            let host = loaded.median(Loaded::read_all)?;
            // Cold, the time goes into finding and reading files, whatever the kernel.
            for &(kernel, search) in &KERNELS[if cold { 3 } else { 0 }..] {
                let tree =
                    loaded.median(|it| it.query(std::slice::from_ref(&it.csdfs.dir), search))?;
                let each = loaded.median(|it| it.query(&it.paths, search))?;
                speedups.push(each.time.as_secs_f64() / tree.time.as_secs_f64());
                let row = Row::default()
                    .with("data set", set.name)
                    .with("caches", caches)
                    .with("kernel", kernel);
                section.push(
                    row.json_only("files", set.files as u64)
                        .json_only("scanned", Cell::Bytes(loaded.bytes))
                        .with("query", tree.time / set.files as u32)
                        .with("PAO", tree.overhead())
                        .with("link", Cell::Fraction(tree.link_bytes as f64 / loaded.bytes as f64))
                        .with("per file", each.time / set.files as u32)
                        .with("its PAO", each.overhead())
                        .with("speedup", ratio(each.time, tree.time))
                        .with("host read", host.time / set.files as u32)
                        .with("over host", ratio(host.time, tree.time)),
                );
            }
        }
        let mean = Cell::Ratio(speedups.iter().sum::<f64>() / speedups.len() as f64);
        section
            .note(format!("{caches}, one query is {mean} as fast as per-file offload, on average"));
    }
    section.note("per file is one query for each file, whose name is known: one round trip and one drive call");
    section.note("host read opens, reads and closes each file through libfs, and computes nothing");
    section
        .note("PAO is the share of the time in which the drive neither reads nor scans file data");
    section.note("link is the bytes over the link, as a share of those scanned");
    section.note("cold runs follow a restart, and so are on the image file");
    Ok(section)
}

impl<'a> Loaded<'a> {
    fn new(bench: &'a Bench, csdfs: Csdfs<'a>, set: DataSet, cold: bool) -> Result<Loaded<'a>> {
        let (csdfs, (paths, bytes, right)) = (csdfs.without_cache()?, Default::default());
        let mut loaded = Loaded { bench, csdfs, paths, bytes, right, cold };
        for (path, contents) in set.contents(true) {
            loaded.paths.push(store(bench, &loaded.csdfs, &path, &contents)?);
            loaded.bytes += contents.len() as u64;
            loaded.right.reckon(&contents);
        }
        loaded.csdfs.client.checkpoint()?;
        Ok(loaded)
    }

    /// The run of median length. If the caches are to be warm, one that does not count comes first.
    fn median(&mut self, work: impl Fn(&Loaded<'a>) -> Result<Run> + Sync) -> Result<Run> {
        let repeats = self.bench.timing.repeats.unwrap_or(if self.cold { 1 } else { 5 }) as usize;
        let mut runs = Vec::new();
        for _ in 0..repeats + usize::from(!self.cold) {
            if self.cold {
                let runtime =
                    self.csdfs.runtime.as_mut().context("the runtime is the run's own")?;
                runtime.kill()?;
                runtime.start()?;
                self.csdfs.client = Client::connect_with_cache(runtime.socket(), 0)?;
            }
            let before = Counters::read(&self.csdfs.client)?.link_bytes();
            let run = self.csdfs.cpus().first().each([()], |()| work(self))?[0];
            runs.push(Run {
                link_bytes: Counters::read(&self.csdfs.client)?.link_bytes() - before,
                ..run
            });
        }
        let mut runs = runs.split_off(runs.len() - repeats);
        runs.sort();
        Ok(runs[repeats / 2])
    }

    fn query(&self, paths: &[PathBuf], search: Search<'_>) -> Result<Run> {
        let (mut found, mut useful, began) = (Answers::default(), Duration::ZERO, Instant::now());
        for path in paths {
            self.bench.interrupt.check()?;
            let mut query = self.csdfs.client.query(path, search)?;
            query.try_for_each(|finding| found.take(search, finding?))?;
            let effort = libfs::frontend::effort(&query).context("a query did not end")?;
            useful += effort.reading + effort.computing;
        }
        let time = began.elapsed();
        found.check(search, &self.right, &self.csdfs.dir)?;
        Ok(Run { time, useful, link_bytes: 0 })
    }

    fn read_all(&self) -> Result<Run> {
        let (mut buffer, mut bytes, began) = (vec![0; MIB as usize], 0, Instant::now());
        for path in &self.paths {
            self.bench.interrupt.check()?;
            bytes += self.csdfs.client.open(path)?.read_at(&mut buffer, 0)? as u64;
        }
        ensure!(bytes == self.bytes, "{bytes} bytes were read back, of {}", self.bytes);
        Ok(Run { time: began.elapsed(), ..Run::default() })
    }
}

/// Writes a file below the run's directory, and gives its whole path.
fn store(bench: &Bench, csdfs: &Csdfs<'_>, path: &Path, contents: &[u8]) -> Result<PathBuf> {
    bench.interrupt.check()?;
    let path = csdfs.dir.join(path);
    if csdfs.client.write(&path, contents).is_err() {
        csdfs.client.create_dir_all(path.parent().context("a file has a directory")?)?;
        csdfs.client.write(&path, contents)?;
    }
    Ok(path)
}
