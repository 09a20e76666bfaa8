//! Readers and writers on one file at once, 4 KiB at a time and at random.

use std::sync::{Barrier, OnceLock};
use std::time::{Duration, Instant};

use anyhow::Result;
use format::BLOCK;

use super::pace::Timing;
use crate::files::directory::File;
use crate::files::stamped::{Stamped, offset};
use crate::launch::counters::Span;
use crate::report::Cell;
use crate::report::latency::Latencies;
use crate::system::interrupt::Interrupt;
use crate::target::Target;

const NAME: &str = "shared";

/// The threads of one measurement. Each has a descriptor of its own.
#[derive(Clone, Copy, Default)]
pub struct Sharers {
    pub readers: usize,
    pub writers: usize,
    /// A writer's writes between fsyncs.
    pub interval: Option<u64>,
    /// Each thread is a client of its own, which is all that csdfs knows of a process.
    pub apart: bool,
}

/// A target with the file in it.
pub struct SharedFile<'a> {
    target: &'a dyn Target,
    contents: Stamped,
    interrupt: Interrupt,
}

/// Each side's latencies, whose `elapsed` is the length of the runs.
pub struct Measured {
    pub reads: Latencies,
    pub writes: Latencies,
    span: Option<Span>,
}

impl<'a> SharedFile<'a> {
    pub fn create(
        interrupt: Interrupt,
        target: &'a dyn Target,
        bytes: u64,
    ) -> Result<SharedFile<'a>> {
        let contents = Stamped::fill(interrupt, &*target.open(NAME)?, bytes)?;
        Ok(SharedFile { target, contents, interrupt })
    }

    pub fn measure(&self, timing: Timing, group: Sharers) -> Result<Measured> {
        let length = timing.duration.unwrap_or(Duration::from_secs(1));
        let open = if group.apart { Target::open_apart } else { Target::open };
        let files = (0..group.writers + group.readers).map(|_| open(self.target, NAME));
        let mut files = files.collect::<Result<Vec<_>>>()?;
        self.run(group, &mut files, timing.warm_up(length))?;

        let before = self.target.counters()?;
        let mut sides = [Latencies::new(), Latencies::new()];
        for _ in 0..timing.repeats.unwrap_or(1) {
            let mut run = [Latencies::new(), Latencies::new()];
            for (thread, latencies) in self.run(group, &mut files, length)?.iter().enumerate() {
                run[usize::from(thread < group.writers)].add_beside(latencies);
            }
            let elapsed = run[0].elapsed.max(run[1].elapsed);
            for (side, run) in sides.iter_mut().zip(&mut run) {
                run.elapsed = elapsed;
                side.add(run);
            }
        }
        let span =
            before.zip(self.target.counters()?).map(|(before, after)| Span { before, after });
        // What is left to write back would otherwise weigh on the next measurement.
        files[0].fsync()?;
        self.contents.verify(self.interrupt, &*files[0])?;
        let [reads, writes] = sides;
        Ok(Measured { reads, writes, span })
    }

    /// Gives the latencies of each thread, the writers first.
    fn run(
        &self,
        group: Sharers,
        files: &mut [Box<dyn File>],
        length: Duration,
    ) -> Result<Vec<Latencies>> {
        let (ready, began) = (Barrier::new(files.len()), OnceLock::new());
        let (contents, interrupt) = (&self.contents, self.interrupt);
        self.target.cpus().each(files.iter_mut().enumerate(), |(thread, file)| {
            let (mut latencies, mut random) = (Latencies::new(), fastrand::Rng::new());
            let mut bytes = vec![0; BLOCK];
            ready.wait();
            let began = *began.get_or_init(Instant::now);
            while latencies.elapsed < length {
                interrupt.check()?;
                let (called, returned);
                if thread < group.writers {
                    let stripe = random.usize(..contents.blocks() / group.writers);
                    let block = stripe * group.writers + thread;
                    contents.renew(block, &mut bytes);
                    called = Instant::now();
                    file.write_all_at(&bytes, offset(block))?;
                    if group.interval.is_some_and(|n| (latencies.count() + 1).is_multiple_of(n)) {
                        file.fsync()?;
                    }
                    returned = Instant::now();
                } else {
                    let block = random.usize(..contents.blocks());
                    called = Instant::now();
                    file.read_exact_at(&mut bytes, offset(block))?;
                    returned = Instant::now();
                    contents.check(block, &bytes, true)?;
                }
                latencies.record_at(returned - began, returned - called);
            }
            Ok(latencies)
        })
    }
}

impl Measured {
    /// The reads that the runtime served, over those that were made. Some are sent twice.
    pub fn uncached(&self) -> Option<Cell> {
        let served = self.span.as_ref()?.growth(|it| it.storage.sharing.served_reads);
        Some(Cell::Fraction(served as f64 / self.reads.count() as f64))
    }

    /// The share of the writes that returned without waiting for the runtime.
    pub fn queued(&self) -> Option<Cell> {
        let blocking = self.span.as_ref()?.growth(|it| it.storage.sharing.blocking_writes);
        Some(Cell::Fraction(1.0 - blocking as f64 / self.writes.count() as f64))
    }
}
