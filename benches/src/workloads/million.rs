//! `million`: whether latency and the runtime's memory stay as the number of files grows.

use std::fs;

use anyhow::{Context, Result};

use crate::files::directory::Directory;
use crate::job::series::Series;
use crate::job::{Files, Routine, Runner, SetWork, Threads};
use crate::launch::launcher::{Device, Way};
use crate::launch::runtime::Shape;
use crate::report::latency::ratio;
use crate::report::{Cell, Section};
use crate::settings::{Bench, MIB, Workload};
use crate::target::{Csdfs, Peer, Target};

const FILE_BYTES: usize = 256;
const ROUTINES: [(&str, Routine); 3] =
    [("stat", Routine::Stat), ("open", Routine::Open), ("create", Routine::Create)];

pub fn run(bench: &Bench) -> Result<Section> {
    let description = format!(
        "the work of stat, open and create among files of {FILE_BYTES} bytes, and ten times as many"
    );
    let mut section = Section::new(Workload::Million, description);
    let few = bench.files.unwrap_or(100_000);
    let shape = Shape::of(256 * MIB + few * 10 * 512, 32 * MIB, 16 * MIB + few * 10 * 768);
    let device_bytes = match bench.launcher.device {
        Device::Malloc(bytes) => bytes.unwrap_or(shape.device),
        Device::ImageIn(_) => 0,
    };
    for mode in bench.chosen_modes() {
        let csdfs = Csdfs::fresh(&bench.launcher, shape, mode, &mut section)?;
        let pid = csdfs.counters()?.map(|counters| counters.pid).filter(|_| !bench.launcher.spdk);
        let memory = || pid.map(|pid| peak_memory(pid, device_bytes)).transpose();
        let settle = || Ok(csdfs.client.checkpoint()?);
        let dir = csdfs.directory(Way::Libfs)?;
        measure(bench, (&csdfs, dir), few, (&settle, &memory), &mut section)?;
    }
    // A page for each file would make tmpfs take 4 GiB and more, so only named peers take part.
    for dir in &bench.against {
        let peer = Peer::new(dir)?;
        measure(bench, (&peer, peer.directory()), few, (&|| Ok(()), &|| Ok(None)), &mut section)?;
    }
    section.note("growth is the median with ten times the files over the median with the fewer");
    section.note(match bench.launcher.spdk {
        true => "memory is left out, since SPDK sets its own aside at the start",
        false => "memory is the runtime's peak so far, less a malloc device and shared regions",
    });
    Ok(section)
}

type Hooks<'a> = (&'a dyn Fn() -> Result<()>, &'a dyn Fn() -> Result<Option<u64>>);

fn measure(
    bench: &Bench,
    (target, dir): (&dyn Target, Directory),
    few: u64,
    (settle, memory): Hooks<'_>,
    section: &mut Section,
) -> Result<()> {
    let job = |routine, count| Files { routine, count, len: FILE_BYTES };
    let work = job(Routine::Stat, 0).prepare(dir, bench.interrupt)?;
    let (mut runner, mut with_few) =
        (Threads::single(work, target.cpus(), bench.interrupt), [None; 3]);
    for count in [few, 10 * few] {
        for ((name, routine), with_few) in ROUTINES.into_iter().zip(&mut with_few) {
            let switch =
                |work: &mut Box<SetWork>| work.switch_to(job(routine, count), bench.interrupt);
            target.cpus().first().each(&mut runner.works, switch)?;
            settle()?;
            let series =
                Series::take(bench.timing, target, &mut runner, routine == Routine::Create)?;
            let p50 = series.latencies.percentile(50.0);
            let row =
                series.summarize(target.row().with("work", name).with("files", count), section);
            let growth = with_few.replace(p50).map(|before| ratio(p50, before));
            section.push(row.with("growth", growth).with("memory", memory()?.map(Cell::Bytes)));
        }
    }
    runner.verify()
}

/// A malloc device is resident from the start. Regions in hugepages are in neither figure.
fn peak_memory(pid: i32, device_bytes: u64) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let bytes = |key: &str| {
        let value = status.lines().find_map(|line| line.strip_prefix(key)?.strip_suffix(" kB"));
        let kib = value.and_then(|kib| kib.trim().parse::<u64>().ok());
        kib.map(|kib| kib << 10).with_context(|| format!("/proc/{pid}/status has no {key}"))
    };
    Ok(bytes("VmHWM:")?.saturating_sub(bytes("RssShmem:")? + device_bytes))
}
