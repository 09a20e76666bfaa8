//! `link`: the work of `online` in each mode, with the drive on the far side of NVMe/TCP.

use std::time::Duration;

use anyhow::Result;

use super::online::{Outcome, Pressure};
use crate::launch::counters::Counters;
use crate::launch::drive::Drive;
use crate::launch::runtime::Runtime;
use crate::report::latency::ratio;
use crate::report::{Cell, Section};
use crate::settings::{Bench, Workload};
use crate::system::cpus::Cpus;
use crate::target::{Csdfs, Target};

pub fn run(bench: &Bench) -> Result<Section> {
    let description = format!("{}, over NVMe/TCP", Pressure::new(bench, 1).describe());
    let mut section = Section::new(Workload::Link, description);
    let cpu = Cpus::allowed()?.for_drive();
    for &interval in &bench.fsync_intervals {
        let (pressure, mut vanilla) = (Pressure::new(bench, interval), None);
        for &mode in bench.compared_modes() {
            let drive = Drive::start(&bench.launcher, pressure.shape(), cpu)?;
            let mut runtime = Runtime::with_flags(&bench.launcher, drive.serve_flags.clone())?;
            runtime.add_flag(format!("--mode={mode}"));
            let csdfs = Csdfs::on(runtime, &mut section)?;
            let Outcome { foreground, background, span } = pressure.run(bench, &csdfs)?;
            let span = span.expect("csdfs has counters");

            let (writes, seconds) =
                (foreground.count() + background, foreground.elapsed.as_secs_f64());
            let per_write = |counter: fn(&Counters) -> u64| span.growth(counter) / writes;
            let host = Duration::from_nanos(per_write(|counters| counters.busy.host_ns));
            vanilla = vanilla.or((mode == "vanilla").then_some(host));
            let row = csdfs
                .row()
                .with("interval", interval)
                .with("writes/s", (writes as f64 / seconds) as u64)
                .with("fsync/s", foreground.rate() as u64)
                .with("p50", foreground.percentile(50.0))
                .with("p99", foreground.percentile(99.0))
                .with("p99.9", foreground.percentile(99.9))
                .json_only("max", foreground.percentile(100.0))
                .with("link/write", Cell::Bytes(per_write(Counters::link_bytes)))
                .with("host busy/write", host)
                .with("over vanilla", vanilla.map(|vanilla| ratio(host, vanilla)))
                .json_only(
                    "drive busy/write",
                    Duration::from_nanos(per_write(|it| it.busy.drive_ns)),
                )
                .json_only(
                    "checkpoints",
                    span.growth(|counters| counters.storage.checkpoint.batches),
                )
                .json_only("stalls", span.growth(|counters| counters.storage.stalls.count))
                .with("ring laps", Cell::Ratio(span.ring_laps()));
            section.push(row);
        }
    }
    section.note(format!(
        "the link is the loopback interface; the drive shares CPU {cpu} with clients"
    ));
    section.note("host busy is the runtime's time at work, its side of TCP included");
    Ok(section)
}
