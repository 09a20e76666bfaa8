//! `depth`: one thread's uncached reads, one at a time and many at once.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use format::BLOCK;
use indicatif::HumanBytes;

use super::sharing;
use crate::files::stamped::{Stamped, offset};
use crate::job::sharers::{SharedFile, Sharers};
use crate::report::latency::Latencies;
use crate::report::{Cell, Section};
use crate::settings::{Bench, Workload};
use crate::target::{Csdfs, Peer, Target};

const DEPTHS: [usize; 2] = [1, 32];

pub fn run(bench: &Bench) -> Result<Section> {
    let (bytes, shape) = sharing::sizes(bench);
    let description = format!(
        "uncached 4 KiB reads at random in a file of {}, `depth` at once",
        HumanBytes(bytes)
    );
    let mut section = Section::new(Workload::Depth, description);
    let peers = Peer::all(&bench.against, bytes, &mut section)?;
    let length = bench.timing.duration.unwrap_or(Duration::from_secs(1));
    let mut results = Vec::new();
    for mode in bench.chosen_modes() {
        let csdfs = Csdfs::fresh(&bench.launcher, shape, mode, &mut section)?;
        let contents = Stamped::fill(bench.interrupt, &*csdfs.open("file")?, bytes)?;
        csdfs.client.checkpoint()?;
        let client = &csdfs.client;
        let file = client.open(csdfs.dir.join("file"))?;
        for depth in DEPTHS {
            let read =
                |length| read_for(bench, client.batch(BLOCK)?, &file, &contents, depth, length);
            let mut all = Latencies::new();
            let lengths = (0..bench.timing.repeats.unwrap_or(1)).map(|_| length);
            for (run, length) in
                [bench.timing.warm_up(length)].into_iter().chain(lengths).enumerate()
            {
                let latencies = csdfs.cpus().first().each([length], read)?;
                latencies.iter().filter(|_| run > 0).for_each(|latencies| all.add(latencies));
            }
            results.push((csdfs.row(), depth, all));
        }
    }
    let deepest = results[results.len() - 1].2.rate();
    for peer in peers {
        let alone = Sharers { readers: 1, ..Sharers::default() };
        let measured =
            SharedFile::create(bench.interrupt, &peer, bytes)?.measure(bench.timing, alone)?;
        results.push((peer.row(), 1, measured.reads));
    }
    for (row, depth, latencies) in results {
        let row = latencies.summarize(row.with("depth", depth as u64));
        section.push(row.with("ratio", Cell::Ratio(deepest / latencies.rate())));
    }
    section.note("csdfs reads its device through a batch; the others pread from the page cache");
    section.note("a ratio is the rate of csdfs at the greatest depth over that of this row");
    Ok(section)
}

/// Starts a read in a slot as soon as the one before it there has been checked.
fn read_for<'file>(
    bench: &Bench,
    mut batch: libfs::Batch<'file>,
    file: &'file libfs::File,
    contents: &Stamped,
    depth: usize,
    length: Duration,
) -> Result<Latencies> {
    let (mut latencies, mut random, began) =
        (Latencies::new(), fastrand::Rng::new(), Instant::now());
    let mut start = |batch: &mut libfs::Batch<'file>, slot| {
        let (block, called) = (random.usize(..contents.blocks()), Instant::now());
        batch.read(slot, file, offset(block), BLOCK).map(|()| (block, called))
    };
    let mut reads =
        (0..depth).map(|slot| start(&mut batch, slot)).collect::<Result<Vec<_>, _>>()?;
    while latencies.elapsed < length {
        bench.interrupt.check()?;
        let done = batch.wait()?.context("a read went missing")?;
        let ((block, called), returned) = (reads[done.slot], Instant::now());
        latencies.record_at(returned - began, returned - called);
        contents.check(block, &batch.buffer(done.slot)?[..done.result?], false)?;
        reads[done.slot] = start(&mut batch, done.slot)?;
    }
    Ok(latencies)
}
