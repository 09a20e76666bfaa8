//! `gc`: random overwrites of a full device of modelled flash, over a throttled link.
//!
//! It is the fio experiment of the CSGC paper, with the sweeps of its figures 6 to 8. `sweep` lists
//! the states of the device and the systems that are compared in each. Every measurement gets a
//! fresh runtime, fills it, and is timed until its last overwrite is durable.

mod sweep;
mod zipf;

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::ValueEnum;
use format::BLOCK_BYTES;
use indicatif::HumanBytes;
use protocol::status::{Flash, Gc};

use crate::files::verified::Verified;
use crate::launch::counters::{Counters, Span};
use crate::launch::launcher::Device;
use crate::launch::runtime::Runtime;
use crate::report::latency::{Latencies, ratio};
use crate::report::{Cell, Row, Section};
use crate::settings::{Bench, GIB, MIB, Sweep, Workload};
use crate::target::{Csdfs, Target};
use sweep::{Point, System};
use zipf::Zipf;

const THREADS: u64 = 4;
const WRITE_BLOCKS: usize = 16;
const WRITE_BYTES: u64 = WRITE_BLOCKS as u64 * BLOCK_BYTES;
/// The paper's device.
const DEVICE_BYTES: u64 = 64 * GIB;
const DEFAULT_SCALE: u64 = 32;

/// One system at one point.
struct Run {
    point: Point,
    system: System,
    latencies: Latencies,
    /// From the first overwrite until the last is durable.
    span: Span,
}

pub fn run(bench: &Bench) -> Result<Section> {
    ensure!(
        !bench.launcher.spdk && matches!(bench.launcher.device, Device::Malloc(None)),
        "it runs on modelled flash, in the embedded host; leave out --device and --host"
    );
    let device_bytes = DEVICE_BYTES / bench.scale.unwrap_or(DEFAULT_SCALE);
    let description = format!(
        "{THREADS} threads overwrite {} at a time on {} of modelled flash, over a link of {}/s",
        HumanBytes(WRITE_BYTES),
        HumanBytes(device_bytes),
        HumanBytes(bench.link_bandwidth),
    );
    let (mut section, mut runs) = (Section::new(Workload::Gc, description), Vec::<Run>::new());
    for &sweep in if bench.sweeps.is_empty() { &Sweep::ALL[..] } else { &bench.sweeps } {
        for (point, systems) in sweep.points((device_bytes / 64).min(32 * MIB)) {
            let find = |runs: &[Run], system| {
                runs.iter().position(|run| (run.point, run.system) == (point, system))
            };
            for &system in &systems {
                if find(&runs, system).is_none() {
                    runs.push(measure(bench, device_bytes, point, system, &mut section)?);
                }
            }
            let of = |system| &runs[find(&runs, system).expect("it has been measured")];
            for system in systems {
                section.push(of(system).row(sweep, of(System::BASELINE), of(System::CSGC)));
            }
        }
    }
    explain(&mut section);
    Ok(section)
}

fn explain(section: &mut Section) {
    for note in [
        "MiB/s and latencies are measured, with flash that takes no time; flash MiB/s is modelled: \
         user bytes over the time of the busiest die",
        "speedup is over host GC on the conventional FTL (ftl) at the same point",
        "fs WA is writes to the main area over the new data among them; flash WA is modelled: \
         pages programmed over pages written, in the main area",
        "each is one run on a fresh runtime, and a point that is in several sweeps is run once",
    ] {
        section.note(note);
    }
}

fn measure(
    bench: &Bench,
    device_bytes: u64,
    point: Point,
    system: System,
    section: &mut Section,
) -> Result<Run> {
    let mut flags = vec![
        format!("--device={}:{device_bytes}", system.ftl()),
        format!("--section={}", point.section_bytes),
        format!("--link-bandwidth={}", bench.link_bandwidth),
        format!("--write-cache={}", (device_bytes / 32).min(64 * MIB)),
    ];
    flags.extend(bench.modes.first().map(|mode| format!("--mode={mode}")));
    flags.extend(system.host_gc.then(|| "--host-gc".into()));
    flags.extend(system.single_head.then(|| "--single-head".into()));
    let csdfs = Csdfs::on(Runtime::with_flags(&bench.launcher, flags)?, section)?;

    let capacity = Counters::read(&csdfs.client)?.storage.space.total_bytes;
    let units = capacity * point.percent_full / 100 / THREADS / WRITE_BYTES;
    let writes = (capacity as f64 * point.capacities()) as u64 / THREADS / WRITE_BYTES;
    let mut writers = Vec::new();
    for thread in 0..THREADS {
        let (file, len) = (csdfs.open(&thread.to_string())?, units * WRITE_BYTES);
        let mut file = Verified::new(file, len, len)?;
        file.fill(bench.interrupt)?;
        writers.push((file, Zipf::new(units as usize, point.skew, thread)));
    }
    csdfs.client.checkpoint()?;

    let (before, began) = (Counters::read(&csdfs.client)?, Instant::now());
    let each = csdfs.cpus().each(&mut writers, |(file, zipf)| {
        let mut latencies = Latencies::new();
        for _ in 0..writes {
            bench.interrupt.check()?;
            latencies.record(file.write(zipf.pick() * WRITE_BLOCKS, WRITE_BLOCKS, false)?);
        }
        Ok(latencies)
    })?;
    csdfs.client.sync()?;
    let mut latencies = Latencies::new();
    latencies.elapsed = began.elapsed();
    let span = Span { before, after: Counters::read(&csdfs.client)? };
    each.iter().for_each(|thread| latencies.add(thread));

    csdfs.cpus().each(&mut writers, |(file, _)| file.verify(bench.interrupt))?;
    Ok(Run { point, system, latencies, span })
}

impl System {
    fn ftl(self) -> &'static str {
        if self.separate_ftl { "sftl" } else { "ftl" }
    }
}

impl Run {
    fn gc(&self, counter: fn(&Gc) -> u64) -> u64 {
        self.span.growth(|counters| counter(&counters.storage.gc))
    }

    fn flash(&self, counter: fn(&Flash) -> u64) -> u64 {
        self.span.growth(|counters| counters.flash.as_ref().map_or(0, counter))
    }

    fn flash_time(&self) -> Duration {
        Duration::from_nanos(self.flash(|flash| flash.modelled_ns))
    }

    fn row(&self, sweep: Sweep, baseline: &Run, csgc: &Run) -> Row {
        let Run { point, system, latencies, span } = self;
        let user_bytes = latencies.count() * WRITE_BYTES;
        let rate = |time: Duration| (user_bytes as f64 / MIB as f64 / time.as_secs_f64()) as u64;
        let over = |a: u64, b: u64| Cell::Ratio(a as f64 / b as f64);
        let moved = |run: &Run| run.gc(|gc| gc.moved_blocks);
        let link = |run: &Run| run.gc(|gc| gc.link_bytes);
        let written = self.flash(|flash| flash.main.written_pages);
        let programs = self.flash(|flash| flash.main.programs + flash.in_place.programs);
        let per_block = self.gc(|gc| gc.elapsed_ns).checked_div(moved(self));
        let name = sweep.to_possible_value().expect("none is hidden");
        Row::default()
            .with("sweep", name.get_name())
            .with("percent full", point.percent_full)
            .with("skew", Cell::Number(point.skew))
            .with("section", Cell::Bytes(point.section_bytes))
            .with("gc in", if system.host_gc { "host" } else { "drive" })
            .with("ftl", system.ftl())
            .with("heads", if system.single_head { 1 } else { 3 })
            .with("MiB/s", rate(latencies.elapsed))
            .with("speedup", ratio(baseline.latencies.elapsed, latencies.elapsed))
            .json_only("mean", latencies.mean())
            .json_only("p50", latencies.percentile(50.0))
            .with("p99", latencies.percentile(99.0))
            .with("p99.9", latencies.percentile(99.9))
            .json_only("max", latencies.percentile(100.0))
            .json_only("user", Cell::Bytes(user_bytes))
            .with("moved blocks", moved(self))
            .json_only("moved over csgc", over(moved(self), moved(csgc)))
            .with("per block", per_block.map(Duration::from_nanos))
            .with("gc link", Cell::Bytes(link(self)))
            .json_only("gc link over baseline", over(link(self), link(baseline)))
            .json_only("link", Cell::Bytes(span.growth(Counters::link_bytes)))
            .with("fs WA", over(written, written.saturating_sub(moved(self))))
            .with("flash WA", over(self.flash(|flash| flash.main.programs), written))
            .json_only("programs over user blocks", over(programs * BLOCK_BYTES, user_bytes))
            .json_only("erases", self.flash(|flash| flash.main.erases + flash.in_place.erases))
            .with("flash MiB/s", rate(self.flash_time()))
            .json_only("flash speedup", ratio(baseline.flash_time(), self.flash_time()))
    }
}
