//! Queries beside writers, checkpoints and the collector, and across power cuts.
//!
//! A file is a row of cells, each with a stamp that no other write has. A search for the stamps
//! thus gives a file's whole contents, which must be one version that was sealed in time.

use std::cell::{Cell, RefCell};
use std::ops::RangeInclusive;

use bdev::sim::{Disk, Fate};
use fastrand::Rng;
use futures_lite::future::{or, zip};
use protocol::query::{Problem, Report};
use runtime::OpenFile;

use crate::answer::{ask, literal};
use crate::rig::{ROOT, Rig, boot, fresh, write};

/// No divisor of a block, so that writes share blocks.
const CELL: usize = 1000;
/// Each file, and the most cells that it has. A walk leaves the largest to the runtime.
const FILES: [(&str, usize); 6] = [
    ("s/packed", 3),
    ("s/short", 12),
    ("s/d/deep", 30),
    ("s/d/last", 9),
    ("middle", 500),
    ("large", 2500),
];

/// The stamps of a file's cells. A hole has 0.
type Cells = Vec<u64>;

#[derive(Default)]
struct History {
    /// Without the holes. The last may be being sealed.
    versions: Vec<Cells>,
    /// The last version whose close or `fsync` has returned.
    sealed: usize,
    /// What a crash must leave, if nothing has been changed since an `fsync`.
    durable: Option<Cells>,
}

#[derive(Default)]
struct World {
    files: [RefCell<History>; FILES.len()],
    stamps: Cell<u64>,
    /// Files that were seen while they had changes that were not sealed, and as busy.
    unsealed: [Cell<bool>; FILES.len()],
    seen_unsealed: Cell<u64>,
    seen_busy: Cell<u64>,
}

fn stamps(cells: &[u64]) -> Cells {
    cells.iter().copied().filter(|&stamp| stamp > 0).collect()
}

fn parse(line: &[u8]) -> u64 {
    str::from_utf8(&line[1..13]).unwrap().parse().unwrap()
}

async fn read_cells(rig: &Rig, name: &str) -> Cells {
    let contents = rig.get(name).await;
    contents.chunks(CELL).map(|cell| if cell[0] == 0 { 0 } else { parse(&cell[1..]) }).collect()
}

impl World {
    async fn paint(&self, file: &OpenFile, cells: &mut Cells, range: std::ops::Range<usize>) {
        let mut bytes = vec![b'.'; range.len() * CELL];
        cells.resize(cells.len().max(range.end), 0);
        for (stamp, cell) in cells[range.clone()].iter_mut().zip(bytes.chunks_mut(CELL)) {
            self.stamps.update(|last| last + 1);
            *stamp = self.stamps.get();
            cell[..15].copy_from_slice(format!("\n#{stamp:012}\n").as_bytes());
        }
        write(file, range.start * CELL, &bytes).await;
    }

    async fn seal(&self, index: usize, cells: &Cells, how: impl Future<Output = ()>) {
        self.files[index].borrow_mut().versions.push(stamps(cells));
        how.await;
        self.files[index].borrow_mut().sealed += 1;
        self.unsealed[index].set(false);
    }

    async fn writer(&self, rig: &Rig, index: usize, mut cells: Cells, mut random: Rng) {
        let ((name, most), history) = (FILES[index], &self.files[index]);
        loop {
            rig.pause(random.u64(..40 * most as u64 + 4000)).await;
            history.borrow_mut().durable = None;
            if random.u32(..8) == 0 {
                let draft = format!("/{index}.draft");
                cells.clear();
                self.paint(&rig.edit(&draft, true).await, &mut cells, 0..random.usize(..=most))
                    .await;
                let target = format!("/t/{name}");
                let rename = async {
                    rig.fs.rename(&ROOT, draft.as_bytes(), target.as_bytes()).await.unwrap()
                };
                self.seal(index, &cells, rename).await;
                continue;
            }
            let truncate = random.u32(..4) == 0;
            let file = rig.edit(&format!("/t/{name}"), truncate).await;
            cells.truncate(if truncate { 0 } else { most });
            for _ in 0..random.usize(1..8) {
                self.unsealed[index].set(true);
                history.borrow_mut().durable = None;
                let (a, b) = (random.usize(..=most), random.usize(..=most));
                match random.u32(..10) {
                    0 | 1 => {
                        cells.resize(a, 0);
                        file.set_len((a * CELL) as u64).await.unwrap();
                    }
                    2 | 3 => {
                        self.seal(index, &cells, async { file.sync().await.unwrap() }).await;
                        history.borrow_mut().durable = Some(cells.clone());
                    }
                    6 if a < b => {
                        cells.iter_mut().take(b).skip(a).for_each(|stamp| *stamp = 0);
                        file.punch((a * CELL) as u64, ((b - a) * CELL) as u64).await.unwrap();
                    }
                    4 | 5 if a != b => self.paint(&file, &mut cells, a.min(b)..a.max(b)).await,
                    _ => {
                        self.paint(&file, &mut cells, a.min(most - 1)..(a + 1 + b % 9).min(most))
                            .await
                    }
                }
                rig.pause(random.u64(..20 * most as u64 + 2000)).await;
            }
            self.seal(index, &cells, async { drop(file) }).await;
        }
    }

    fn judge(
        &self,
        index: usize,
        seen: &Cells,
        timely: RangeInclusive<usize>,
    ) -> Result<(), String> {
        let (versions, name) = (&self.files[index].borrow().versions, FILES[index].0);
        match versions[timely].contains(seen) {
            true => Ok(()),
            false if versions.contains(seen) => Err(format!("{name} is stale")),
            false => Err(format!("{name} is torn")),
        }
    }

    async fn query(&self, rig: &Rig, random: &mut Rng) -> Result<(), String> {
        let below = match random.usize(..20) {
            0 | 1 => "",
            file @ 2..8 => FILES[file - 2].0,
            _ => "s/",
        };
        let earliest = self.files.each_ref().map(|history| history.borrow().sealed);
        let answer = ask(rig, &format!("/t/{below}"), literal(b"#", Report::Lines)).await;
        for (index, (name, _)) in FILES.into_iter().enumerate() {
            let Some(name) = name.strip_prefix(below) else { continue };
            if let Some(&problem) = answer.problems.get(name) {
                assert_eq!(problem, Problem::Busy);
                self.seen_busy.update(|count| count + 1);
                continue;
            }
            let seen =
                answer.lines.get(name).into_iter().flatten().map(|line| parse(&line.1)).collect();
            let latest = self.files[index].borrow().versions.len() - 1;
            self.judge(index, &seen, earliest[index]..=latest)?;
            self.seen_unsealed.update(|count| count + u64::from(self.unsealed[index].get()));
        }
        Ok(())
    }

    /// Takes the files as they are for their first versions, and has `observe` watch them change.
    async fn race<T>(&self, rig: &Rig, random: &mut Rng, observe: impl Future<Output = T>) -> T {
        let mut writers = Vec::new();
        for (index, (name, _)) in FILES.into_iter().enumerate() {
            let cells = read_cells(rig, &format!("/t/{name}")).await;
            let before = self.files[index]
                .replace(History { versions: vec![stamps(&cells)], ..History::default() });
            assert!(before.durable.is_none_or(|durable| durable == cells), "{name} lost an fsync");
            writers.push(self.writer(rig, index, cells, random.fork()));
        }
        let [a, b, c, d, e, f] = writers.try_into().ok().unwrap();
        let mut random = random.fork();
        let collect = async {
            loop {
                rig.pause(random.u64(..60_000)).await;
                rig.fs.collect().await.unwrap();
            }
        };
        let background = async {
            let _: (_, ()) = zip(zip(zip(zip(a, b), zip(c, d)), zip(e, f)), collect).await;
            unreachable!("they never end")
        };
        or(observe, background).await
    }

    async fn queries(&self, rig: &Rig, count: usize, mut random: Rng) -> Result<(), String> {
        for _ in 0..count {
            self.query(rig, &mut random).await?;
            rig.pause(random.u64(..1500)).await;
        }
        Ok(())
    }
}

async fn lay_out(rig: &Rig) {
    for dir in ["/t", "/t/s", "/t/s/d"] {
        rig.mkdir(dir).await;
    }
    for (name, _) in FILES {
        rig.put(&format!("/t/{name}"), b"").await;
    }
    rig.fs.sync().await.unwrap();
}

/// Runs 1,000 queries for each of ten seeds, or a multiple of that, with `cuts` power cuts in each.
fn ten_thousand(first_seed: u64, cuts: usize) {
    let rounds = std::env::var("CSDFS_QUERY_SEEDS").map_or(1, |text| text.parse().unwrap());
    let (mut moved, mut collected, mut unsealed, mut busy) = (0, 0, 0, 0);
    for seed in first_seed..first_seed + 10 * rounds {
        let (world, mut random, mut disk) = (World::default(), Rng::with_seed(seed), None::<Disk>);
        for life in 0..=cuts {
            let count = 500 / cuts.max(1);
            let after = boot(disk.as_ref(), seed + 1000 * life as u64, async |rig| {
                if life == 0 {
                    lay_out(rig).await;
                }
                let [a, b] = [(); 2].map(|()| world.queries(rig, count, random.fork()));
                let observe = async { (zip(a, b).await, rig.device.disk(), rig.fs.status()) };
                let ((a, b), disk, status) = world.race(rig, &mut random, observe).await;
                a.and(b).unwrap_or_else(|fault| panic!("seed {seed}, life {life}: {fault}"));
                (moved, collected) =
                    (moved + status.queries.moved_blocks, collected + status.gc.segments);
                disk
            });
            let fate = |_| [Fate::Kept, Fate::Lost, Fate::Torn(random.u64(..))][random.usize(..3)];
            disk = Some(after.power_cut(fate));
        }
        (unsealed, busy) = (unsealed + world.seen_unsealed.get(), busy + world.seen_busy.get());
    }
    println!(
        "{unsealed} files seen in mid-rewrite, {busy} busy; {collected} segments collected, {moved} old blocks moved"
    );
    assert!(unsealed > 5000 && collected > 100 && moved > 100 && busy < unsealed / 50);
}

#[test]
fn ten_thousand_queries_see_no_torn_or_stale_version() {
    ten_thousand(0, 0);
}

#[test]
fn nor_do_ten_thousand_after_power_cuts() {
    ten_thousand(1 << 20, 5);
}

/// A reader with no version rule, and one that lags a version behind.
#[test]
fn the_check_catches_torn_and_stale_contents() {
    fresh(1, async |rig| {
        lay_out(rig).await;
        let (world, mut faults) = (World::default(), std::collections::BTreeSet::new());
        let observe = async {
            for _ in 0..200 {
                rig.pause(1000).await;
                let earliest = world.files[1].borrow().sealed;
                let read = stamps(&read_cells(rig, "/t/s/short").await);
                let History { versions, .. } = &*world.files[1].borrow();
                for seen in [&read, &versions[earliest.saturating_sub(1)]] {
                    faults.extend(world.judge(1, seen, earliest..=versions.len() - 1).err());
                }
            }
        };
        world.race(rig, &mut Rng::with_seed(1), observe).await;
        assert_eq!(Vec::from_iter(faults), ["s/short is stale", "s/short is torn"]);
    });
}
