//! `recovery`: whether the time to serve after a kill follows the backlog or the file system.

use std::io::Write;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use format::BLOCK_BYTES;

use crate::files::verified::Verified;
use crate::launch::counters::Counters;
use crate::launch::launcher::Device;
use crate::launch::runtime::{Runtime, Shape};
use crate::report::latency::{ratio, spread};
use crate::report::{Cell, Row, Section};
use crate::settings::{Bench, MIB, Workload};
use crate::system::medium::SHARED_MEMORY;
use crate::target::{Csdfs, Target};

const FILES_PER_DIRECTORY: u64 = 1000;
/// The backlog: this many 4 KiB writes at random in one file, each with its fsync.
const BACKLOG_WRITES: u64 = 4096;
const BACKLOG_FILE_BYTES: u64 = 16 * MIB;
/// So large that the backlog starts no checkpoint.
const RING_BYTES: u64 = 3 * BACKLOG_WRITES * 3 * BLOCK_BYTES;
/// How many of the checkpointed files are read back after each recovery.
const SAMPLES: u64 = 100;

pub fn run(bench: &Bench) -> Result<Section> {
    let description = format!(
        "from starting the process to its first answer, after SIGKILL with {BACKLOG_WRITES} fsyncs \
         in the rings"
    );
    let mut section = Section::new(Workload::Recovery, description);
    // A malloc device would die with its runtime, so an image in memory stands in for it.
    let device = match &bench.launcher.device {
        Device::Malloc(_) => Device::ImageIn(SHARED_MEMORY.into()),
        image => image.clone(),
    };
    let few = bench.files.unwrap_or(10_000);
    let most = 10 * few;
    let shape = Shape::of(128 * MIB + most * 1024, RING_BYTES, 16 * MIB + most * 1024);
    for mode in bench.compared_modes() {
        let mut csdfs =
            Csdfs::on(Runtime::new(&bench.launcher, &device, shape, mode)?, &mut section)?;
        let mut file =
            Verified::new(csdfs.open("backlog")?, BACKLOG_FILE_BYTES, BACKLOG_FILE_BYTES)?;
        file.fill(bench.interrupt)?;
        let mut with_few = None;
        for files in [0..few, few..most] {
            let count = files.end;
            files.into_iter().try_for_each(|index| create(bench, &csdfs, index))?;
            let crash = |_| crash_and_recover(bench, &mut csdfs, &mut file, count);
            let runs =
                (0..bench.timing.repeats.unwrap_or(5)).map(crash).collect::<Result<Vec<_>>>()?;
            let [fastest, median, slowest] = spread(runs.iter().map(|run| run.time).collect());
            let row = Row::default().with("mode", *mode).with("volatile", csdfs.volatile);
            section.push(
                row.with("files", count)
                    .with("backlog", Cell::Bytes(runs[0].backlog))
                    .with("device reads", Cell::Bytes(runs[0].device_reads))
                    .with("recovery", median)
                    .with("fastest", fastest)
                    .with("slowest", slowest)
                    .with("growth", with_few.map(|with_few| ratio(median, with_few))),
            );
            with_few = Some(median);
        }
    }
    section.note("growth is the time with ten times the files over the time with the fewer");
    Ok(section)
}

fn path_of(csdfs: &Csdfs, index: u64) -> PathBuf {
    csdfs.dir.join(format!("{}/{index}", index / FILES_PER_DIRECTORY))
}

fn create(bench: &Bench, csdfs: &Csdfs, index: u64) -> Result<()> {
    bench.interrupt.check()?;
    let path = path_of(csdfs, index);
    if let Some(directory) = path.parent().filter(|_| index.is_multiple_of(FILES_PER_DIRECTORY)) {
        csdfs.client.create_dir_all(directory)?;
    }
    Ok(csdfs.client.create(path)?.write_all(&index.to_le_bytes())?)
}

struct Recovery {
    time: Duration,
    /// Bytes in both rings at the kill.
    backlog: u64,
    device_reads: u64,
}

fn crash_and_recover(
    bench: &Bench,
    csdfs: &mut Csdfs,
    file: &mut Verified,
    files: u64,
) -> Result<Recovery> {
    csdfs.client.checkpoint()?;
    for _ in 0..BACKLOG_WRITES {
        bench.interrupt.check()?;
        let block = file.random_block();
        file.write(block, 1, true)?;
    }
    let storage = Counters::read(&csdfs.client)?.storage;
    let runtime = csdfs.runtime.as_mut().context("the runtime is not this run's to kill")?;
    runtime.kill()?;
    let began = Instant::now();
    let client = runtime.start()?;
    let time = began.elapsed();
    csdfs.client = client;
    let device_reads = Counters::read(&csdfs.client)?.media.bytes_read;

    file.file = csdfs.open("backlog")?;
    file.verify(bench.interrupt)?;
    for index in (0..SAMPLES).map(|_| fastrand::u64(..files)) {
        let contents = csdfs.client.read(path_of(csdfs, index))?;
        ensure!(contents == index.to_le_bytes(), "file {index} came back wrong after the kill");
    }
    let backlog = storage.staging.used_bytes + storage.journal.used_bytes;
    Ok(Recovery { time, backlog, device_reads })
}
