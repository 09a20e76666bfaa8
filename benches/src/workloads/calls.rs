//! The workloads of one operation at a time, through each way into csdfs and on each peer.

use anyhow::Result;
use format::{BLOCK, BLOCK_BYTES};

use crate::job::series::Series;
use crate::job::worker::Worker;
use crate::job::{Blocks, Files, Job, Plan, Routine, Runner, Threads, Transfer};
use crate::launch::launcher::{Device, Way};
use crate::launch::runtime::{Runtime, Shape};
use crate::report::{Cell, Row, Section};
use crate::settings::{Bench, GIB, MIB, Workload};
use crate::target::{Csdfs, Peer, Target};

/// The job of `workload`, and a line about it.
fn job(bench: &Bench, workload: Workload) -> (Job, String) {
    let blocks = |what: &str, transfer, mib: u64, sequential| {
        let (size, order) = if sequential { ("1 MiB", "in order") } else { ("4 KiB", "at random") };
        let job = Job::Blocks(Blocks { transfer, bytes: mib * MIB, sequential });
        (job, format!("{size} {what} {order} in a file of {mib} MiB"))
    };
    let files = |what: &str, routine, count, len: usize| {
        let count = bench.files.unwrap_or(count);
        let job = Job::Files(Files { routine, count, len });
        (job, format!("{what}, among {} files of {} KiB", Cell::Count(count), len >> 10))
    };
    match workload {
        Workload::Read => blocks("read", Transfer::Read, 64, false),
        Workload::Uncached => blocks("uncached read", Transfer::Read, 64, false),
        Workload::Write => blocks("write", Transfer::Write, 64, false),
        Workload::Fsync => blocks("write+fsync", Transfer::WriteAndSync, 8, false),
        Workload::SeqRead => blocks("read", Transfer::Read, 256, true),
        Workload::SeqWrite => blocks("write", Transfer::Write, 256, true),
        Workload::Stat => files("stat", Routine::Stat, 1000, BLOCK),
        Workload::Open => files("open+read+close", Routine::Open, 1000, BLOCK),
        Workload::Create => files("create+write+fsync+close", Routine::Create, 10_000, BLOCK),
        Workload::Varmail => files("a mail server's round", Routine::Varmail, 1000, 16 << 10),
        Workload::Fileserver => {
            files("a file server's round", Routine::Fileserver, 2000, 128 << 10)
        }
        Workload::Webserver => files("a web server's round", Routine::Webserver, 1000, 16 << 10),
        _ => unreachable!("{workload} has a module of its own"),
    }
}

/// One measured target.
struct Entry {
    row: Row,
    series: Series,
}

pub fn run(bench: &Bench, workload: Workload) -> Result<Section> {
    let (job, description) = job(bench, workload);
    let threads = u64::from(bench.threads);
    let each = if threads > 1 { format!(", by each of {threads} threads") } else { String::new() };
    let mut section = Section::new(workload, description + &each);
    let mut peers = Peer::all(&bench.against, job.bytes() * threads, &mut section)?;
    if let (Workload::Fsync, Device::ImageIn(dir)) = (workload, &bench.launcher.device) {
        peers.push(Peer::direct(dir)?);
    }

    let mut ours = Vec::new();
    for mode in bench.chosen_modes() {
        for &way in &bench.ways {
            if workload == Workload::Uncached && way == Way::Run {
                section.note("left out `csdfs run`, whose cache cannot be turned off");
                continue;
            }
            ours.push(on_csdfs(bench, (workload, job), (mode, way), &mut section)?);
        }
    }
    let mut theirs = Vec::new();
    for peer in peers {
        let plan = Plan { job, threads: bench.threads, cpus: peer.cpus().clone() };
        let mut runner = Threads::prepare(&plan, &peer.directory(), bench.interrupt)?;
        theirs.push(measure(bench, &plan, (&peer, "kernel"), &mut runner)?);
    }

    for (entry, peer) in ours.iter().flat_map(|ours| theirs.iter().map(move |peer| (ours, peer))) {
        let row = entry.row.only(&["target", "through"]);
        let row = row.with("over", &*peer.row.only(&["target"]).label());
        section.push_ratios(entry.series.over(&peer.series, row));
    }
    for Entry { row, series } in ours.into_iter().chain(theirs) {
        let mut row = series.summarize(row, &mut section);
        if workload == Workload::Uncached {
            let read = series.span.as_ref().map(|span| span.growth(|it| it.media.bytes_read));
            let share = |read| read as f64 / (series.latencies.count() * BLOCK_BYTES) as f64;
            row = row.with("from device", read.map(share).map(Cell::Fraction));
            section.note("csdfs reads its device; the others read the kernel's page cache");
        }
        section.push(row);
    }
    section.note("spread is the range of the runs' medians, as a share of the middle one");
    Ok(section)
}

fn on_csdfs(
    bench: &Bench,
    (workload, job): (Workload, Job),
    (mode, way): (&str, Way),
    section: &mut Section,
) -> Result<Entry> {
    let mut csdfs = match &bench.socket {
        Some(socket) => Csdfs::named(socket, section)?,
        None => {
            // The default of `csdfs serve`, unless the files would fill more than half of that.
            let bytes = (job.bytes() + job.files() * BLOCK_BYTES) * u64::from(bench.threads);
            let shape = Shape { device: (2 * bytes).div_ceil(GIB) * GIB, regions: None };
            let runtime = Runtime::new(&bench.launcher, &bench.launcher.device, shape, mode)?;
            Csdfs::on(runtime.wear_in()?.reached_by(way)?, section)?
        }
    };
    if workload == Workload::Uncached {
        csdfs = csdfs.without_cache()?;
    }
    let plan = Plan { job, threads: bench.threads, cpus: csdfs.cpus().clone() };
    let dir = csdfs.directory(way)?;
    let mut runner: Box<dyn Runner> = if way == Way::Run {
        let flags: &[_] = if workload == Workload::Stat { &["--cache-stat"] } else { &[] };
        flags.iter().for_each(|flag| section.note(format!("`csdfs run` has {flag}")));
        Box::new(Worker::prepare(&bench.launcher, (&csdfs.socket, flags), &plan, &dir.path)?)
    } else {
        Box::new(Threads::prepare(&plan, &dir, bench.interrupt)?)
    };
    if !job.writes() {
        // Reads are to find the files where they stay. Only a runtime's owner may ask for that.
        csdfs.client.checkpoint().or_else(|_| csdfs.client.sync())?;
    }
    measure(bench, &plan, (&csdfs, way.name()), &mut *runner)
}

fn measure(
    bench: &Bench,
    plan: &Plan,
    (target, way): (&dyn Target, &str),
    runner: &mut dyn Runner,
) -> Result<Entry> {
    let series = Series::take(bench.timing, target, runner, plan.job.writes())?;
    runner.verify()?;
    let row = target.row().with("through", way).json_only("cpus", &*plan.used_cpus().list());
    Ok(Entry { row, series })
}
