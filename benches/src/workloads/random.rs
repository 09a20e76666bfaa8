//! `read`, `write` and `fsync`: one thread, one 4 KiB operation at a time.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::{GIB, MIB, Workload};
use crate::Bench;
use crate::counters::Span;
use crate::latency::{Latencies, ratio, spread};
use crate::report::{Cell, Section};
use crate::runtime::Shape;
use crate::target::{Csdfs, Peer, Target};
use crate::verified::Verified;

/// What `csdfs serve` has by default.
const SHAPE: Shape = Shape { device: GIB, regions: None };
/// A run that writes is extended, up to this many times its length, until it is sustained.
const MAX_EXTENSION: u32 = 10;

/// All runs on one target.
struct Measured {
    latencies: Latencies,
    medians: Vec<Duration>,
    /// What csdfs did meanwhile, if the runs wrote.
    span: Option<Span>,
}

pub fn run(bench: &Bench, workload: Workload) -> Result<Section> {
    let (what, bytes) = match workload {
        Workload::Read => ("read", 64 * MIB),
        Workload::Write => ("write", 64 * MIB),
        _ => ("write+fsync", 8 * MIB),
    };
    let description = format!("4 KiB {what} at random in a file of {} MiB", bytes / MIB);
    let mut section = Section::new(workload, description);
    let peers = Peer::all(bench, bytes, &mut section)?;

    let mut results = Vec::new();
    for mode in bench.chosen_modes() {
        let csdfs = match &bench.socket {
            Some(socket) => Csdfs::named(socket, &mut section)?,
            None => Csdfs::fresh(bench, SHAPE, mode, &mut section)?,
        };
        results.push((csdfs.row(), measure(bench, workload, bytes, &csdfs)?));
    }
    let ours = results.len();
    let reference = &results[ours - 1].1.latencies;
    let (p50, mean) = (reference.percentile(50.0), reference.mean());
    for peer in peers {
        results.push((peer.row(), measure(bench, workload, bytes, &peer)?));
    }

    for (index, (row, Measured { latencies, medians, span })) in results.into_iter().enumerate() {
        let ([least, _, greatest], is_peer) = (spread(medians), index >= ours);
        let checkpoints = |span: &Span| span.growth(|counters| counters.storage.checkpoint.batches);
        let row = latencies
            .summarize(row)
            .with("p50 ratio", is_peer.then(|| ratio(p50, latencies.percentile(50.0))))
            .with("mean ratio", is_peer.then(|| ratio(mean, latencies.mean())))
            .json_only("p50 least", least)
            .json_only("p50 greatest", greatest)
            .json_only("ring laps", span.as_ref().map(|span| Cell::Ratio(span.ring_laps())))
            .json_only("streamed", span.as_ref().map(|span| Cell::Bytes(span.streamed_bytes())))
            .json_only("checkpoints", span.as_ref().map(checkpoints));
        section.push(row);
        if !is_peer {
            let (least, greatest) = (Cell::Time(least), Cell::Time(greatest));
            section.note(format!("the p50 of csdfs was {least} to {greatest} from run to run"));
        }
        if let Some(span) = span {
            let (laps, streamed) = (span.ring_laps(), Cell::Bytes(span.streamed_bytes()));
            let checkpoints = checkpoints(&span);
            section.note(format!(
                "{laps:.1} laps of a ring, {streamed} past the rings, {checkpoints} checkpoints"
            ));
        }
    }
    section.note("a ratio is the time of csdfs over the time of that row");
    Ok(section)
}

fn measure(bench: &Bench, workload: Workload, bytes: u64, target: &dyn Target) -> Result<Measured> {
    let length = bench.duration.unwrap_or(Duration::from_secs(1));
    let mut file = Verified::new(target.open("file")?, bytes, bytes)?;
    file.fill(bench)?;
    let cpu = target.cpus().first();
    let mut run_for = |length| -> Result<Latencies> {
        Ok(cpu.each([&mut file], |file| timed(bench, workload, file, length))?.remove(0))
    };
    run_for(length / 4)?;

    let before = target.counters()?.filter(|_| workload != Workload::Read);
    let span = before.zip(target.counters()?).map(|(before, after)| Span { before, after });
    let mut measured = Measured { latencies: Latencies::new(), medians: Vec::new(), span };
    let repeats = bench.repeats.unwrap_or(3);
    for done in 1..=repeats * MAX_EXTENSION {
        let run = run_for(length)?;
        measured.medians.push(run.percentile(50.0));
        measured.latencies.add(&run);
        if let Some((span, now)) = measured.span.as_mut().zip(target.counters()?) {
            span.after = now;
        }
        if done >= repeats && measured.span.as_ref().is_none_or(Span::is_sustained) {
            break;
        }
    }
    file.verify(bench)?;
    Ok(measured)
}

fn timed(
    bench: &Bench,
    workload: Workload,
    file: &mut Verified,
    length: Duration,
) -> Result<Latencies> {
    let mut latencies = Latencies::new();
    let began = Instant::now();
    loop {
        bench.check_interrupt()?;
        let block = file.random_block();
        latencies.record(match workload {
            Workload::Read => file.read(block, 1)?,
            _ => file.write(block, 1, workload == Workload::Fsync)?,
        });
        latencies.elapsed = began.elapsed();
        if latencies.elapsed >= length {
            return Ok(latencies);
        }
    }
}
