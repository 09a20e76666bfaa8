//! `cluster`: the measurements of the LineFS paper, sections 5.2 to 5.5, with three nodes on this machine.
//!
//! `nodes` starts the runtimes and an etcd. `relay` sends the same bytes over the same hops with no
//! file system, which gives the floor for a replicated fsync. The replicas are checked against the
//! writer's copy.

mod nodes;
mod relay;

use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use format::BLOCK;

use crate::files::verified::Verified;
use crate::report::latency::{Latencies, ratio};
use crate::report::{Cell, Row, Section};
use crate::settings::{Bench, MIB, Workload};
use crate::system::cpus::Cpus;
use nodes::Nodes;
use relay::Relay;

const WRITE_BLOCKS: usize = 4;
const FILE_BYTES: u64 = 16 * MIB;
/// The relay and csdfs take this many turns, so that a slow spell of the machine falls on both.
const TURNS: u32 = 4;

pub fn run(bench: &Bench) -> Result<Section> {
    let mut section =
        Section::new(Workload::Cluster, "a chain of three nodes, with one client".into());
    let length = bench.timing.duration.unwrap_or(Duration::from_secs(2));
    for tls in [false, true] {
        latency(bench, tls, length, &mut section)?;
    }
    let off = throughput(bench, &["--replication-window=256K"], length)?;
    let on = throughput(bench, &[], length)?;
    for (name, rate) in [("pipeline off", off), ("pipeline on", on)] {
        section.push(row(
            "16 KiB writes in order",
            name,
            Figures {
                rate: Some(rate),
                ratio: Some(Cell::Ratio(rate / off)),
                ..Figures::default()
            },
        ));
    }
    let mut nodes = Nodes::start(bench, false, &["--compress"])?;
    for zeros in [40, 60, 80] {
        let saved = Some(compression(&nodes, zeros)?);
        section.push(row(
            "LZ4",
            &format!("{zeros}% zeros"),
            Figures { saved, ..Figures::default() },
        ));
    }
    let time = Some(failover(&mut nodes)?);
    section.push(row("next write+fsync", "head killed", Figures { time, ..Figures::default() }));
    let cpus = Cpus::allowed()?.count();
    section.note(format!("all nodes are on malloc, which is volatile; with the client they share {cpus} CPUs and the loopback interface"));
    section.note("the relay takes the same hops and stores nothing; a ratio is to its median, or to the pipeline off");
    section.note("busy: a thread that never sleeps for each replica. Pipeline off: one chunk on its way at a time");
    Ok(section)
}

#[derive(Default)]
struct Figures {
    time: Option<Duration>,
    p99: Option<Duration>,
    rate: Option<f64>,
    saved: Option<f64>,
    ratio: Option<Cell>,
}

fn row(work: &str, target: &str, Figures { time, p99, rate, saved, ratio }: Figures) -> Row {
    let row =
        Row::default().with("work", work).with("target", target).with("p50", time).with("p99", p99);
    row.with("MiB/s", rate.map(|rate| (rate / MIB as f64) as u64))
        .with("saved", saved.map(Cell::Fraction))
        .with("ratio", ratio)
}

fn repeat(
    bench: &Bench,
    length: Duration,
    mut once: impl FnMut() -> Result<Duration>,
) -> Result<Latencies> {
    let (mut latencies, began) = (Latencies::new(), Instant::now());
    while latencies.elapsed < length {
        bench.interrupt.check()?;
        let latency = once()?;
        latencies.record_at(began.elapsed(), latency);
    }
    Ok(latencies)
}

fn file(bench: &Bench, nodes: &Nodes<'_>) -> Result<Verified> {
    let file = libfs::OpenOptions::new()
        .read(true)
        .write(true)
        .create(true)
        .open(&nodes.clients[0], "/file")?;
    let mut file = Verified::new(Box::new(file), FILE_BYTES, FILE_BYTES)?;
    file.fill(bench.interrupt).map(|()| file)
}

/// Checks the file on the writer's node, and then every replica against that.
fn verify(bench: &Bench, nodes: &Nodes<'_>, mut file: Verified) -> Result<()> {
    file.verify(bench.interrupt)?;
    let original = nodes.clients[0].read("/file")?;
    nodes.clients[1..].iter().try_for_each(|replica| {
        ensure!(replica.read("/file")? == original, "a replica holds wrong data");
        Ok(())
    })
}

fn latency(bench: &Bench, tls: bool, length: Duration, section: &mut Section) -> Result<()> {
    let nodes = Nodes::start(bench, tls, &[])?;
    let (mut file, mut relay) = (file(bench, &nodes)?, Relay::start(WRITE_BLOCKS * BLOCK)?);
    let mut write = || {
        let first = file.random_block() / WRITE_BLOCKS * WRITE_BLOCKS;
        file.write(first, WRITE_BLOCKS, true)
    };
    repeat(bench, bench.timing.warm_up(length), &mut write)?;
    for (work, spinners) in [("16 KiB write+fsync, idle", 0), ("16 KiB write+fsync, busy", 2)] {
        let (done, mut bare, mut csdfs) =
            (AtomicBool::new(false), Latencies::new(), Latencies::new());
        thread::scope(|scope| {
            (0..spinners).for_each(|_| {
                drop(scope.spawn(|| {
                    while !done.load(Relaxed) {
                        std::hint::black_box(());
                    }
                }))
            });
            let measured: Result<()> = (0..TURNS).try_for_each(|_| {
                bare.add(&repeat(bench, length / TURNS, || Ok(relay.round_trip()?))?);
                repeat(bench, length / TURNS, &mut write).map(|turn| csdfs.add(&turn))
            });
            done.store(true, Relaxed);
            measured
        })?;
        for (target, it) in
            [("TCP relay", &bare), (if tls { "csdfs, TLS" } else { "csdfs" }, &csdfs)]
        {
            let (time, p99) = (it.percentile(50.0), Some(it.percentile(99.0)));
            section.push(row(
                work,
                target,
                Figures {
                    time: Some(time),
                    p99,
                    ratio: Some(ratio(time, bare.percentile(50.0))),
                    ..Figures::default()
                },
            ));
        }
    }
    verify(bench, &nodes, file)
}

/// Bytes in a second, up to the end of an `fsync` of them all.
fn throughput(bench: &Bench, flags: &[&str], length: Duration) -> Result<f64> {
    let nodes = Nodes::start(bench, false, flags)?;
    let (mut file, began) = (file(bench, &nodes)?, Instant::now());
    let mut places = (0..FILE_BYTES as usize / BLOCK).step_by(WRITE_BLOCKS).cycle();
    let writes =
        repeat(bench, length, || file.write(places.next().unwrap_or(0), WRITE_BLOCKS, false))?
            .count();
    file.write(0, WRITE_BLOCKS, true)?;
    let rate =
        ((writes + 1) as usize * WRITE_BLOCKS * BLOCK) as f64 / began.elapsed().as_secs_f64();
    verify(bench, &nodes, file).map(|()| rate)
}

/// The part of the traffic that is saved on records of 100 bytes, which are random up to their zeros.
fn compression(nodes: &Nodes<'_>, zeros: usize) -> Result<f64> {
    let (mut data, before) = (vec![0; FILE_BYTES as usize / 100 * 100], nodes.status(0)?.counts);
    data.chunks_mut(100).for_each(|record| fastrand::fill(&mut record[zeros..]));
    nodes.clients[0].write("/records", &data).and_then(|()| nodes.clients[0].sync())?;
    let after = nodes.status(0)?.counts;
    ensure!(nodes.clients[2].read("/records")? == data, "a replica holds wrong data");
    Ok(1.0
        - (after.sent_bytes - before.sent_bytes) as f64
            / (after.changed_bytes - before.changed_bytes) as f64)
}

/// The time from the death of the head, which holds a file's lease, until another node has written that file durably.
fn failover(nodes: &mut Nodes<'_>) -> Result<Duration> {
    let file = nodes.clients[1].create("/last")?;
    nodes.clients[0].write("/last", "the head's")?;
    let began = Instant::now();
    nodes.runtimes[0].kill()?;
    file.write_all_at(b"a survivor's", 0).and_then(|()| file.sync_all())?;
    Ok(began.elapsed())
}
