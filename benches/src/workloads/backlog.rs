//! `overlap` and `sequential`: four threads build a durable backlog, and one checkpoint is timed.

use std::time::{Duration, Instant};

use anyhow::Result;
use format::BLOCK_BYTES;
use indicatif::{HumanBytes, HumanCount};

use crate::files::verified::Verified;
use crate::launch::counters::{Counters, Span};
use crate::launch::runtime::Shape;
use crate::report::latency::{ratio, spread};
use crate::report::{Cell, Row, Section};
use crate::settings::{Bench, GIB, MIB, Workload};
use crate::target::{Csdfs, Target};

const THREADS: u64 = 4;
/// What each thread of the thesis writes.
const THREAD_BYTES: u64 = 5 * GIB;
const WRITES_PER_FSYNC: u64 = 256;
const DEFAULT_SCALE: u64 = 64;
/// The most that a staging transaction of these workloads adds to its data.
const RECORD_OVERHEAD: u64 = 2 * BLOCK_BYTES;

/// What each thread does.
#[derive(Clone, Copy)]
struct Writer {
    file_bytes: u64,
    active_bytes: u64,
    writes: u64,
    writes_per_fsync: u64,
    sequential: bool,
}

impl Writer {
    /// The writes between fsyncs shrink with the sizes, which keeps the number of fsyncs and the
    /// number of times that each block is overwritten.
    fn overlapping(scale: u64) -> Writer {
        Writer {
            file_bytes: 2 * GIB / scale,
            active_bytes: 64 * MIB / scale,
            writes: THREAD_BYTES / BLOCK_BYTES / scale,
            writes_per_fsync: WRITES_PER_FSYNC / scale,
            sequential: false,
        }
    }

    fn sequential(scale: u64, writes_per_fsync: u64) -> Writer {
        let (file_bytes, active_bytes) = (6 * GIB / scale, THREAD_BYTES / scale);
        let writes = active_bytes / BLOCK_BYTES;
        Writer { file_bytes, active_bytes, writes, writes_per_fsync, sequential: true }
    }

    /// The total over all threads.
    fn user_bytes(self) -> u64 {
        THREADS * self.writes * BLOCK_BYTES
    }

    /// The total over all threads.
    fn fsyncs(self) -> u64 {
        THREADS * self.writes.div_ceil(self.writes_per_fsync)
    }

    /// A runtime starts a checkpoint of its own at half a ring, so a ring is three backlogs long.
    /// It also starts one if the metadata region might not hold the backlog at its worst.
    fn shape(self) -> Shape {
        let backlog = self.user_bytes() + self.fsyncs() * RECORD_OVERHEAD;
        Shape::of(2 * self.user_bytes() + 64 * MIB, 3 * backlog, 16 * MIB + backlog / 4)
    }

    fn write(self, bench: &Bench, file: &mut Verified) -> Result<()> {
        for done in 1..=self.writes {
            bench.interrupt.check()?;
            let block = if self.sequential { done as usize - 1 } else { file.random_block() };
            file.write(block, 1, done % self.writes_per_fsync == 0 || done == self.writes)?;
        }
        Ok(())
    }
}

/// One backlog and its checkpoint.
struct Run {
    row: Row,
    writing: Duration,
    checkpoint: Duration,
    /// From the first write to the end of the checkpoint.
    span: Span,
    early_checkpoints: u64,
}

pub fn overlap(bench: &Bench) -> Result<Section> {
    let scale = bench.scale.unwrap_or(DEFAULT_SCALE);
    let writer = Writer::overlapping(scale);
    let description = format!(
        "{THREADS} threads write {} at random into {} each, with {} fsyncs (scale 1/{scale})",
        HumanBytes(writer.user_bytes()),
        HumanBytes(writer.active_bytes),
        HumanCount(writer.fsyncs()),
    );
    let mut section = Section::new(Workload::Overlap, description).transposed();
    compare_modes(bench, writer, &mut section)?;
    Ok(section)
}

pub fn sequential(bench: &Bench) -> Result<Section> {
    let scale = bench.scale.unwrap_or(DEFAULT_SCALE);
    let each = HumanBytes(THREAD_BYTES / scale);
    let description = format!("{THREADS} threads write {each} each, in order (scale 1/{scale})");
    let mut section = Section::new(Workload::Sequential, description).transposed();
    for writes_per_fsync in [WRITES_PER_FSYNC, 16 * MIB / BLOCK_BYTES] {
        compare_modes(bench, Writer::sequential(scale, writes_per_fsync), &mut section)?;
    }
    Ok(section)
}

fn compare_modes(bench: &Bench, writer: Writer, section: &mut Section) -> Result<()> {
    let (modes, repeats) = (bench.compared_modes(), bench.timing.repeats.unwrap_or(3));
    let mut runs: Vec<Vec<Run>> = modes.iter().map(|_| Vec::new()).collect();
    // The modes take turns, so that a slow spell of the machine does not fall on one of them.
    for _ in 0..repeats {
        for (mode, runs) in modes.iter().zip(&mut runs) {
            runs.push(run_once(bench, writer, mode, section)?);
        }
    }
    let times = |runs: &[Run]| spread(runs.iter().map(|run| run.checkpoint).collect());
    let offload = modes.iter().position(|&mode| mode == "offload").map(|at| times(&runs[at])[1]);
    for mut runs in runs {
        let [fastest, median, slowest] = times(&runs);
        runs.sort_unstable_by_key(|run| run.checkpoint);
        let Run { row, writing, span, early_checkpoints, .. } = runs.swap_remove(runs.len() / 2);
        let row = row
            .with("fsync every", Cell::Bytes(writer.writes_per_fsync * BLOCK_BYTES))
            .with("writing", writing)
            .with("checkpoint", median)
            .with("fastest", fastest)
            .with("slowest", slowest)
            .with("speedup over offload", offload.map(|offload| ratio(offload, median)))
            .with("early checkpoints", early_checkpoints);
        section.push(add_work(row, &span, writer.user_bytes()));
    }
    section
        .note(format!("runs of each, on a fresh runtime: {repeats}; counts are the median run's"));
    section.note("write amplification is device writes over user bytes, the checkpoint included");
    Ok(())
}

fn add_work(row: Row, span: &Span, user_bytes: u64) -> Row {
    let work = |counter: fn(&protocol::status::Checkpoint) -> u64| {
        span.growth(|counters| counter(&counters.storage.checkpoint))
    };
    let removed = |raw: u64, replayed: u64| Cell::Fraction(1.0 - replayed as f64 / raw as f64);
    let (raw_blocks, blocks) = (work(|work| work.raw_blocks), work(|work| work.replayed_blocks));
    let (raw_inodes, inodes) = (work(|work| work.raw_inodes), work(|work| work.replayed_inodes));
    let written = span.growth(|counters| counters.media.bytes_written);
    row.with("raw blocks", raw_blocks)
        .with("replayed blocks", blocks)
        .with("blocks removed", removed(raw_blocks, blocks))
        .with("raw inodes", raw_inodes)
        .with("replayed inodes", inodes)
        .with("inodes removed", removed(raw_inodes, inodes))
        .json_only("user", Cell::Bytes(user_bytes))
        .with("device writes", Cell::Bytes(written))
        .with("write amplification", Cell::Ratio(written as f64 / user_bytes as f64))
        .with("link traffic", Cell::Bytes(span.growth(Counters::link_bytes)))
        .with("host busy", Duration::from_nanos(span.growth(|counters| counters.busy.host_ns)))
        .with("drive busy", Duration::from_nanos(span.growth(|counters| counters.busy.drive_ns)))
}

fn run_once(bench: &Bench, writer: Writer, mode: &str, section: &mut Section) -> Result<Run> {
    let csdfs = Csdfs::fresh(&bench.launcher, writer.shape(), mode, section)?;
    let open = |name: u64| {
        Verified::new(csdfs.open(&name.to_string())?, writer.file_bytes, writer.active_bytes)
    };
    let mut files = (0..THREADS).map(open).collect::<Result<Vec<_>>>()?;
    csdfs.client.checkpoint()?;

    let before = Counters::read(&csdfs.client)?;
    let began = Instant::now();
    csdfs.cpus().each(&mut files, |file| writer.write(bench, file))?;
    let writing = began.elapsed();
    let batches = Counters::read(&csdfs.client)?.storage.checkpoint.batches;
    let early_checkpoints = batches - before.storage.checkpoint.batches;
    let began = Instant::now();
    csdfs.client.checkpoint()?;
    let checkpoint = began.elapsed();
    let span = Span { before, after: Counters::read(&csdfs.client)? };

    files.iter_mut().try_for_each(|file| file.verify(bench.interrupt))?;
    let row = Row::default().with("mode", mode).with("volatile", csdfs.volatile);
    Ok(Run { row, writing, checkpoint, span, early_checkpoints })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_scale_keeps_the_proportions_of_the_thesis() {
        for writer in (0..=8).map(|shift| Writer::overlapping(1 << shift)) {
            assert_eq!(writer.fsyncs(), 20_480);
            assert_eq!(writer.user_bytes(), 80 * THREADS * writer.active_bytes);
        }
        assert_eq!(Writer::overlapping(1).user_bytes(), 20 * GIB);
        assert_eq!(Writer::sequential(1, WRITES_PER_FSYNC).user_bytes(), 20 * GIB);
    }
}
