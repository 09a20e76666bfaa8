//! Tasks that race on the same files and names, where no one order is the right one.
//!
//! One file is an array of cells that straddle blocks. Each cell has one writer, which counts its
//! versions, so any read can be held between the versions finished before it and begun after it.
//! Another file is appended to by all. One directory is changed by all at random.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use format::{BLOCK, Open};
use runtime::{Errno, OpenFile};

use super::crashes::prepared;
use crate::client::{Client, Slots};
use crate::crash::Crash;
use crate::explorer::Explorer;
use crate::model::Model;
use crate::op::{FileOp, Op, PathOp, User};
use crate::tree::Tree;
use crate::workload::{Profile, Random, Workload, short};

const TASKS: usize = 4;
const CELLS: usize = 400;
/// A cell is one little-endian version, repeated.
const CELL: usize = 2800;
const WORD: usize = size_of::<u32>();
const RECORD: usize = 700;

#[derive(Clone)]
struct Versions {
    begun: Vec<u32>,
    finished: Vec<u32>,
    durable: Vec<u32>,
}

struct Race {
    client: Client,
    versions: RefCell<Versions>,
    /// The end of each append, by its number.
    appends: RefCell<Vec<u64>>,
}

pub fn run(explorer: &mut Explorer) -> Result<(), String> {
    let files = ["/cells", "/log"].map(|path| short::open(0, path, true));
    let ops = files.into_iter().chain([short::on("/names", PathOp::Mkdir(0o777))]).collect();
    let running = prepared(explorer, ops)?;
    let zeros = vec![0; CELLS];
    let versions =
        Versions { begun: zeros.clone(), finished: zeros.clone(), durable: zeros }.into();
    let client = running.client.clone();
    let race = Rc::new(Race { client, versions, appends: RefCell::default() });
    let moments = Rc::new(RefCell::new(Vec::new()));
    let (log, watched) = (moments.clone(), Rc::downgrade(&race));
    running.machine.device.before_each_flush(move |disk| {
        let versions = watched.upgrade().map(|race| race.versions.borrow().clone());
        log.borrow_mut().extend(versions.map(|versions| (disk.clone(), versions)));
    });
    running.machine.race((0..2 * TASKS).map(|nth| {
        let (race, rng, model) = (race.clone(), explorer.rng.fork(), Model::of(&running.tree));
        async move {
            match nth < TASKS {
                true => race.use_files(nth, rng).await,
                false => race.use_names(model, rng).await,
            }
        }
    }))?;
    explorer.count_work(&running.client);

    let tree = running.machine.run(Tree::read_whole(&running.client))?;
    let end = race.versions.borrow().clone();
    check_cells(0, &contents(&tree, "/cells", CELLS * CELL)?, &end.finished, &end.begun)?;
    let appends = race.appends.take();
    let log = contents(&tree, "/log", appends.len() * RECORD)?;
    for (number, end) in appends.into_iter().enumerate() {
        let found = log.get(end as usize - RECORD..end as usize);
        ensure!(found == Some(&repeat(number as u32 + 1, RECORD)), "append {number} is lost");
    }
    let disk = explorer.stop(running)?;
    tree.within(&explorer.start(&disk)?.tree)?;

    let moments = moments.take();
    for _ in 0..20 {
        let nth = explorer.rng.usize(..moments.len());
        let (disk, then) = &moments[nth];
        let crash = Crash::any(disk, &mut explorer.rng);
        let judge = |tree: &Tree| {
            check_cells(0, &contents(tree, "/cells", CELLS * CELL)?, &then.durable, &then.begun)
        };
        (explorer.verify(&crash.of(disk), &judge, false))
            .map_err(|fault| format!("{crash:?} at boundary {nth}: {fault}"))?;
    }
    Ok(())
}

fn repeat(word: u32, len: usize) -> Vec<u8> {
    word.to_le_bytes().repeat(len / WORD)
}

/// The first `len` bytes of a file, with zeros past its end.
fn contents(tree: &Tree, path: &str, len: usize) -> Result<Vec<u8>, String> {
    let file = &tree.nodes[&tree.find(&path.into()).ok_or(format!("{path} is gone"))?];
    ensure!(file.stat.size.len <= len as u64, "{path} is too long: {:?}", file.stat);
    let mut bytes = vec![0; len.next_multiple_of(BLOCK)];
    for (&index, block) in &file.blocks {
        bytes[index as usize * BLOCK..][..BLOCK].copy_from_slice(&block[..]);
    }
    bytes.truncate(len);
    Ok(bytes)
}

fn check_cells(first: usize, bytes: &[u8], oldest: &[u32], newest: &[u32]) -> Result<(), String> {
    for (cell, bytes) in (first..).zip(bytes.chunks(CELL)) {
        let allowed = oldest[cell]..=newest[cell];
        for word in bytes.as_chunks().0.iter().map(|word| u32::from_le_bytes(*word)) {
            ensure!(allowed.contains(&word), "cell {cell} has version {word}, not {allowed:?}");
        }
    }
    Ok(())
}

impl Race {
    async fn open(&self, path: &str) -> Result<OpenFile, Errno> {
        let how = Open { read: true, write: true, ..Open::default() };
        self.client.fs.open(&User::Root.credentials(), path.as_bytes(), how).await
    }

    async fn use_files(&self, nth: usize, mut rng: Rng) -> Result<(), String> {
        let failed = |errno| format!("a call on a shared file gave {errno}");
        let cells = self.open("/cells").await.map_err(failed)?;
        let log = self.open("/log").await.map_err(failed)?;
        let (span, syncs) = ([8, CELLS][rng.usize(..2)], rng.u8(1..20));
        for _ in 0..400 {
            let (cell, before) = (rng.usize(..span), self.versions.borrow().finished.clone());
            match rng.u8(..80 + syncs) {
                0..40 => {
                    let cell = cell / TASKS * TASKS + nth;
                    let version = before[cell] + 1;
                    self.versions.borrow_mut().begun[cell] = version;
                    let offset = Some((cell * CELL) as u64);
                    cells.write(offset, &repeat(version, CELL)).await.map_err(failed)?;
                    self.versions.borrow_mut().finished[cell] = version;
                }
                40..60 => {
                    let len = rng.usize(1..30).min(CELLS - cell) * CELL;
                    let read = self.client.read(&cells, (cell * CELL) as u64, len).await;
                    let mut bytes = read.map_err(failed)?.to_vec();
                    bytes.resize(len, 0);
                    check_cells(cell, &bytes, &before, &self.versions.borrow().begun)?;
                }
                60..70 => {
                    let number = self.appends.borrow().len();
                    self.appends.borrow_mut().push(0);
                    let end = log.write(None, &repeat(number as u32 + 1, RECORD)).await;
                    self.appends.borrow_mut()[number] = end.map_err(failed)?;
                }
                70 => log.sync().await.map_err(failed)?,
                71 => self.client.fs.checkpoint().await.map_err(failed)?,
                72 => self.client.fs.collect().await.map_err(failed)?,
                73..80 => self.client.reactor.sleep(Duration::from_micros(rng.u64(..3000))).await,
                _ => {
                    cells.sync().await.map_err(failed)?;
                    let durable = &mut self.versions.borrow_mut().durable;
                    durable.iter_mut().zip(before).for_each(|(old, new)| *old = new.max(*old));
                }
            }
        }
        Ok(())
    }

    /// The model only suggests paths here, since the other tasks make its answers wrong.
    async fn use_names(&self, mut model: Model, mut rng: Rng) -> Result<(), String> {
        let profile = [Profile::Mixed, Profile::Syncs, Profile::Names][rng.usize(..3)];
        let mut workload = Random::new(rng.u64(..), profile, "/names".into(), profile.moves() / 2);
        let (mut slots, mut step) = (Slots::default(), 0);
        while let Some(mut op) = workload.next(&model) {
            step += 1;
            // The end of a file is anybody's guess, and may be where no check would look.
            if let Op::File(_, FileOp::Write(offset @ None, _)) = &mut op {
                *offset = Some(rng.u64(..20_000));
            }
            // A file's three attributes must fit its limit, or ENOSPC would be a right answer.
            if let Op::File(_, FileOp::SetXattr(_, Some(value))) = &mut op {
                value.len %= 1300;
            }
            let _ = model.apply(step, &op);
            let answer = self.client.run(&mut slots, &op).await;
            ensure!(!matches!(answer, Err(Errno::IO | Errno::NOSPC)), "{op:?} gave {answer:?}");
            futures_lite::future::yield_now().await;
        }
        Ok(())
    }
}
