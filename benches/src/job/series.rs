//! A warm-up and then repeated runs of one runner, for long enough that background work is in them.

use std::time::Duration;

use anyhow::Result;

use super::Runner;
use super::pace::{Pace, Timing};
use crate::launch::counters::{Counters, MountCounters, Span};
use crate::report::latency::{Latencies, ratio, spread};
use crate::report::{Cell, Row, Section};
use crate::target::Target;

/// Runs that write go on, up to this many times as long, until they are sustained.
const MAX_EXTENSION: u32 = 10;

pub struct Series {
    pub latencies: Latencies,
    medians: Vec<Duration>,
    /// What csdfs did meanwhile.
    pub span: Option<Span>,
    writes: bool,
    scheduled: bool,
}

impl Series {
    pub fn take(
        timing: Timing,
        target: &dyn Target,
        runner: &mut dyn Runner,
        writes: bool,
    ) -> Result<Series> {
        let pace =
            Pace { length: timing.duration.unwrap_or(Duration::from_secs(1)), rate: timing.rate };
        runner.run(Pace { length: timing.warm_up(pace.length), ..pace })?;

        let span = target.counters()?.zip(target.counters()?);
        let mut span = span.map(|(before, after)| Span { before, after });
        let (mut latencies, mut medians) = (Latencies::new(), Vec::new());
        let repeats = timing.repeats.unwrap_or(3);
        for done in 1..=repeats * MAX_EXTENSION {
            let run = runner.run(pace)?;
            medians.push(run.percentile(50.0));
            latencies.add(&run);
            if let Some((span, now)) = span.as_mut().zip(target.counters()?) {
                span.after = now;
            }
            let extend = writes && pace.rate.is_none();
            if done >= repeats && span.as_ref().is_none_or(|span| !extend || span.is_sustained()) {
                break;
            }
        }
        Ok(Series { latencies, medians, span, writes, scheduled: pace.rate.is_some() })
    }

    /// Adds its figures to `row`, and what they do not say to the notes of `section`.
    pub fn summarize(&self, row: Row, section: &mut Section) -> Row {
        let (label, span) = (row.label(), self.span.as_ref());
        let checkpoints = |span: &Span| span.growth(|counters| counters.storage.checkpoint.batches);
        if let Some(span) = span.filter(|_| self.writes) {
            let (laps, streamed) = (span.ring_laps(), Cell::Bytes(span.streamed_bytes()));
            let short = if span.is_sustained() { "" } else { "; too short to be sustained" };
            section.note(format!(
                "{label}: {laps:.1} laps of a ring, {streamed} past the rings, {} checkpoints{short}",
                checkpoints(span)
            ));
        }
        let on_mount = |counter: fn(&MountCounters) -> u64| {
            let span = span.filter(|span| span.after.mount.is_some())?;
            Some(span.growth(|counters: &Counters| counters.mount.as_ref().map_or(0, counter)))
        };
        let [least, median, greatest] = spread(self.medians.clone());
        let range = (greatest - least).div_duration_f64(median);
        let row = self
            .latencies
            .summarize(row)
            .with("spread", (self.medians.len() > 1).then_some(Cell::Fraction(range)))
            .json_only("runs", self.medians.len() as u64)
            .json_only("p50 least", least)
            .json_only("p50 greatest", greatest)
            .json_only("ring laps", span.map(|span| Cell::Ratio(span.ring_laps())))
            .json_only("streamed", span.map(|span| Cell::Bytes(span.streamed_bytes())))
            .json_only("checkpoints", span.map(checkpoints))
            .json_only("kernel requests", on_mount(|mount| mount.requests))
            .json_only("preloaded calls", on_mount(|mount| mount.preloaded_calls));
        if !self.scheduled {
            return row;
        }
        section.note("a time runs from when the operation was due; missed ones never started");
        row.with("missed", self.latencies.missed())
    }

    /// Adds to `row` each of its figures over that of `other`.
    pub fn over(&self, other: &Series, row: Row) -> Row {
        let (ours, theirs) = (&self.latencies, &other.latencies);
        row.with("p50", ratio(ours.percentile(50.0), theirs.percentile(50.0)))
            .with("mean", ratio(ours.mean(), theirs.mean()))
            .with("p99", ratio(ours.percentile(99.0), theirs.percentile(99.0)))
            .with("ops/s", Cell::Ratio(ours.rate() / theirs.rate()))
    }
}
