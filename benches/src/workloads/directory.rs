//! `directory`: whether the time for each entry, and the memory, stay as a directory grows.

use std::io;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::files::directory::Directory;
use crate::launch::launcher::Way;
use crate::launch::runtime::{Runtime, Shape};
use crate::report::latency::ratio;
use crate::report::{Cell, Row, Section};
use crate::settings::{Bench, MIB, Workload};
use crate::target::{Csdfs, Peer, Target};

/// The entries between two readings of the runtime's status.
const SAMPLED: u64 = 4096;

pub fn run(bench: &Bench) -> Result<Section> {
    let description =
        "empty files in one directory: made in no order, listed, and removed as listed";
    let mut section = Section::new(Workload::Directory, description.to_owned());
    let few = bench.files.unwrap_or(100_000);
    let shape = Shape::of(128 * MIB, 32 * MIB, 16 * MIB + few * 10 * 512);
    for mode in bench.chosen_modes() {
        for way in [Way::Libfs, Way::Mount] {
            let runtime = Runtime::new(&bench.launcher, &bench.launcher.device, shape, mode)?
                .reached_by(way)?;
            match Csdfs::on(runtime, &mut section) {
                Ok(csdfs) => {
                    measure(bench, &csdfs.directory(way)?, (&csdfs, way.name()), few, &mut section)?
                }
                Err(error) if way == Way::Mount => {
                    section.note(format!("left out the mount: {error}"))
                }
                Err(error) => return Err(error),
            }
        }
    }
    for peer in Peer::all(&bench.against, 0, &mut section)? {
        measure(bench, &peer.directory(), (&peer, "kernel"), few, &mut section)?;
    }
    section.note("times are for each entry, and growth is their sum over that of the row above");
    Ok(section)
}

fn measure(
    bench: &Bench,
    dir: &Directory,
    (target, way): (&dyn Target, &str),
    few: u64,
    section: &mut Section,
) -> Result<()> {
    let mut with_few = None;
    for count in [few, 10 * few] {
        let mut cached = None;
        let mut timed =
            |step: &mut dyn FnMut(u64) -> io::Result<()>, steps: u64| -> Result<Duration> {
                let began = Instant::now();
                for index in 0..steps {
                    step(index)?;
                    if index % SAMPLED == 0 {
                        bench.interrupt.check()?;
                        cached = cached
                            .max(target.counters()?.map(|now| now.storage.cached_metadata_bytes));
                    }
                }
                Ok(began.elapsed().div_f64(count as f64))
            };
        // An odd multiplier gives each number a name of its own.
        let name = |index: u64| format!("{:016x}", index.wrapping_mul(0x9e37_79b9_7f4a_7c15));
        let mut names = Vec::new();
        let create = timed(&mut |index| dir.create(&name(index)).map(drop), count)?;
        let list = timed(&mut |_| dir.list().map(|listed| names = listed), 1)?;
        ensure!(names.len() as u64 == count, "{} of {count} names were listed", names.len());
        let remove =
            timed(&mut |index| dir.access.remove(&dir.path.join(&names[index as usize])), count)?;
        ensure!(dir.list()?.is_empty(), "names are left after all were removed");

        let sum = create + list + remove;
        let row: Row = target.row().with("through", way).with("files", count);
        let row = row.with("create", create).with("list", list).with("remove", remove);
        let growth = with_few.replace(sum).map(|before| ratio(sum, before));
        section.push(row.with("growth", growth).with("most cached", cached.map(Cell::Bytes)));
    }
    Ok(())
}
