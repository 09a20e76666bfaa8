//! `online`: the latency of write+fsync while two background writers keep checkpoints running.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use indicatif::HumanBytes;

use crate::files::verified::Verified;
use crate::launch::counters::{Counters, Span};
use crate::launch::runtime::{Runtime, Shape};
use crate::report::latency::Latencies;
use crate::report::{Cell, Row, Section};
use crate::settings::{Bench, GIB, MIB, Workload};
use crate::target::{Csdfs, Peer, Target};

const DEFAULT_SCALE: u64 = 16;
/// The length of each thread's file, and of the part that it writes. The foreground comes first.
const FILES: [(u64, u64); 3] = [(64 * MIB, 8 * MIB), (512 * MIB, 64 * MIB), (512 * MIB, 64 * MIB)];

#[derive(Clone, Copy)]
pub struct Pressure {
    scale: u64,
    /// A background writer's writes between fsyncs.
    interval: u64,
    length: Duration,
}

/// What a timed run under pressure came to.
pub struct Outcome {
    pub foreground: Latencies,
    /// The writes of the other threads.
    pub background: u64,
    pub span: Option<Span>,
}

pub fn run(bench: &Bench) -> Result<Section> {
    let mut section = Section::new(Workload::Online, Pressure::new(bench, 1).describe());
    for &interval in &bench.fsync_intervals {
        let pressure = Pressure::new(bench, interval);
        let active = FILES.iter().map(|(_, active)| active / pressure.scale).sum();
        let peers = Peer::all(&bench.against, active, &mut section)?;
        for mode in bench.compared_modes() {
            let csdfs = Csdfs::on(
                Runtime::new(&bench.launcher, &bench.launcher.device, pressure.shape(), mode)?
                    .wear_in()?,
                &mut section,
            )?;
            section.push(pressure.measure(bench, &csdfs)?);
            let cpus = csdfs.cpus().count();
            section.note(format!("CPUs for the 3 threads: {cpus} on csdfs, and all on the others"));
        }
        for peer in peers {
            section.push(pressure.measure(bench, &peer)?);
        }
    }
    section
        .note("host busy is the share of the run that the runtime worked on its side of the link");
    Ok(section)
}

impl Pressure {
    pub fn new(bench: &Bench, interval: u64) -> Pressure {
        let length = bench.timing.duration.unwrap_or(Duration::from_secs(5));
        Pressure { scale: bench.scale.unwrap_or(DEFAULT_SCALE), interval, length }
    }

    pub fn describe(self) -> String {
        format!(
            "4 KiB write+fsync at random in {}, while 2 threads write at random in {} each and \
             fsync every `interval` writes (scale 1/{})",
            HumanBytes(FILES[0].1 / self.scale),
            HumanBytes(FILES[1].1 / self.scale),
            self.scale,
        )
    }

    pub fn shape(self) -> Shape {
        Shape::of(8 * GIB / self.scale, 2 * GIB / self.scale, 16 * MIB + 512 * MIB / self.scale)
    }

    /// Fills the files, warms up, takes the timed run and reads the files back.
    pub fn run(self, bench: &Bench, target: &dyn Target) -> Result<Outcome> {
        let mut files = Vec::new();
        for (name, (len, active)) in FILES.into_iter().enumerate() {
            let file = target.open(&name.to_string())?;
            files.push(Verified::new(file, len / self.scale, active / self.scale)?);
            files[name].fill(bench.interrupt)?;
        }
        // The thesis warms up for a sixth of its run.
        Pressure { length: bench.timing.warm_up.unwrap_or(self.length / 6), ..self }
            .apply(bench, target, &mut files)?;

        let before = target.counters()?;
        let (mut foreground, mut background) = (Latencies::new(), 0);
        for _ in 0..bench.timing.repeats.unwrap_or(1) {
            let threads = self.apply(bench, target, &mut files)?;
            foreground.add(&threads[0]);
            background += threads[1..].iter().map(Latencies::count).sum::<u64>();
        }
        let span = before.zip(target.counters()?).map(|(before, after)| Span { before, after });
        files.iter_mut().try_for_each(|file| file.verify(bench.interrupt))?;
        Ok(Outcome { foreground, background, span })
    }

    fn measure(self, bench: &Bench, target: &dyn Target) -> Result<Row> {
        let Outcome { foreground, background, span } = self.run(bench, target)?;
        let growth = |counter: fn(&Counters) -> u64| span.as_ref().map(|span| span.growth(counter));
        let share =
            |nanos: u64| Cell::Fraction(nanos as f64 / foreground.elapsed.as_nanos() as f64);
        let host = growth(|counters| counters.busy.host_ns);
        let writes = foreground.count() + background;
        Ok(foreground
            .summarize(target.row().with("interval", self.interval))
            .with("background/s", (background as f64 / foreground.elapsed.as_secs_f64()) as u64)
            .with("host busy", host.map(share))
            .json_only("host busy/write", host.map(|nanos| Duration::from_nanos(nanos / writes)))
            .json_only("drive busy", growth(|counters| counters.busy.drive_ns).map(share))
            .json_only("checkpoints", growth(|counters| counters.storage.checkpoint.batches))
            .with("stalls", growth(|counters| counters.storage.stalls.count))
            .with("ring laps", span.as_ref().map(|span| Cell::Ratio(span.ring_laps()))))
    }

    /// Runs the three threads until the foreground has had its time, and gives their latencies.
    fn apply(
        self,
        bench: &Bench,
        target: &dyn Target,
        files: &mut [Verified],
    ) -> Result<Vec<Latencies>> {
        let over = AtomicBool::new(false);
        let began = Instant::now();
        let write_until_over = |thread: usize, file: &mut Verified| {
            let interval = if thread == 0 { 1 } else { self.interval };
            let mut latencies = Latencies::new();
            loop {
                bench.interrupt.check()?;
                let (block, sync) =
                    (file.random_block(), (latencies.count() + 1).is_multiple_of(interval));
                let latency = file.write(block, 1, sync)?;
                latencies.record_at(began.elapsed(), latency);
                if over.load(Ordering::Relaxed) || thread == 0 && latencies.elapsed >= self.length {
                    return Ok(latencies);
                }
            }
        };
        target.cpus().each(files.iter_mut().enumerate(), |(thread, file)| {
            let latencies = write_until_over(thread, file);
            over.store(true, Ordering::Relaxed);
            latencies
        })
    }
}
