//! A passing fault that begins at every read of a recovery, a workload and a stop, and of growing.
//!
//! A fault of one read must go unnoticed. A longer one may give EIO, but once it has passed the
//! file system must take changes, and nothing may be damaged or lost.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use bdev::sim::{Disk, Fate, Misread, Sector};
use fastrand::Rng;

use super::crashes::{random, settle};
use super::errors::{Recipe, prepare, workload};
use crate::explorer::{Explorer, Running};
use crate::machine::Machine;
use crate::op::{Op, Text};
use crate::tree::Tree;
use crate::workload::Profile;

/// Which reads go wrong, from the first on.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Extent {
    /// So many in a row.
    Reads(u64),
    /// All, for so long.
    Outage(Duration),
    /// Those that touch a block of the first, for less time than it takes to be given up.
    Blocks(Duration),
}

#[derive(Clone, Copy, Debug)]
struct Fault {
    first: u64,
    kind: Misread,
    extent: Extent,
}

impl Fault {
    fn choose(first: u64, mut rng: Rng) -> Fault {
        let extent = match rng.u8(..4) {
            0 => Extent::Reads(1),
            1 => Extent::Reads(rng.u64(2..100)),
            2 => Extent::Outage(Duration::from_millis(rng.u64(1..12_000))),
            _ => Extent::Blocks(Duration::from_millis(rng.u64(1..2500))),
        };
        let kind = match extent {
            // Blocks that alone go on reading wrongly cannot be told from a torn write.
            Extent::Blocks(_) => Misread::Error,
            _ => Misread::ALL[rng.usize(..Misread::ALL.len())],
        };
        Fault { first, kind, extent }
    }

    /// Gives a flag that is set once the fault has begun.
    fn inject(self, machine: &Machine) -> Rc<Cell<bool>> {
        let (clock, has_begun) = (machine.clock(), Rc::new(Cell::new(false)));
        let (noted, mut count, mut beginning) = (has_begun.clone(), 0u64, None);
        machine.device.misread_when(move |blocks| {
            count += 1;
            let nth = count.checked_sub(self.first + 1)?;
            let (began, first) =
                beginning.get_or_insert_with(|| (clock.recently(), blocks.clone()));
            noted.set(true);
            let is_hit = match self.extent {
                Extent::Reads(reads) => nth < reads,
                Extent::Outage(time) => clock.recently() < *began + time,
                Extent::Blocks(time) => {
                    clock.recently() < *began + time
                        && blocks.start < first.end
                        && first.start < blocks.end
                }
            };
            is_hit.then_some(self.kind)
        });
        has_begun
    }
}

pub fn run(explorer: &mut Explorer, index: u64) -> Result<(), String> {
    explorer.setup.misreads = false;
    if index % 6 == 5 {
        let (disk, tree) = stopped(explorer)?;
        return at_every_read(explorer, |explorer, fault| grow(explorer, &disk, &tree, fault));
    }
    let (recipe, disk, tree) = prepare(explorer, index - index / 6)?;
    at_every_read(explorer, |explorer, fault| serve(explorer, &disk, &tree, recipe, fault))
}

/// Each trial is the same run as the others up to its fault, and says whether it got that far.
fn at_every_read(
    explorer: &mut Explorer,
    trial: impl Fn(&mut Explorer, Fault) -> Result<bool, String>,
) -> Result<(), String> {
    let seed = explorer.rng.u64(..);
    for first in 0.. {
        explorer.rng = Rng::with_seed(seed);
        let fault = Fault::choose(first, Rng::with_seed(seed ^ first));
        if !trial(explorer, fault).map_err(|violation| format!("with {fault:?}: {violation}"))? {
            break;
        }
        explorer.tally.add(format!("passing faults of kind {:?}", fault.kind), 1);
    }
    Ok(())
}

fn serve(
    explorer: &mut Explorer,
    disk: &Disk,
    tree: &Tree,
    recipe: Recipe,
    fault: Fault,
) -> Result<bool, String> {
    let machine = explorer.boot(disk);
    let (has_begun, may_show) = (fault.inject(&machine), fault.extent != Extent::Reads(1));
    let client = match machine.start()? {
        Ok(client) => client,
        Err(refusal) => {
            ensure!(may_show && has_begun.get(), "{refusal}");
            explorer.tally.add("starts refused for a passing fault", 1);
            verify_unchanged(explorer, &machine, tree)?;
            return Ok(true);
        }
    };
    let mut running = Running { client, tree: tree.clone(), machine };
    let workload = workload(explorer, recipe);
    let recording = explorer.record(&running, workload, may_show)?;
    let (fs, actor) = (running.client.fs.clone(), &recording.actors[0]);
    let during = running.machine.run(async { Ok(fs.collect().await) })?;
    ensure!(during.is_ok() || may_show, "collecting gives {during:?}");
    explorer.tally.add("reads that outlasted their retries", fs.status().read_faults.unrecovered);

    running.machine.device.misread_when(|_| None);
    let after = running.machine.run(async { Ok(fs.collect().await) })?;
    ensure!(after.is_ok(), "the fault has passed, yet collecting gives {after:?}");
    ensure!(fs.status().failure.is_none(), "{:?}", fs.status().failure);
    if !actor.unsure.get() {
        settle(&mut running, &recording)?;
        let _ = actor.model.borrow_mut().apply(actor.step.get(), &Op::Sync);
    }
    let (disk, step) = (explorer.stop(running)?, actor.step.get() + 1);
    let judge = |tree: &Tree| crate::model::admit(&actor.model.borrow(), &actor.home, step, tree);
    explorer.verify(&disk, &judge, false)?;
    Ok(has_begun.get())
}

/// A file system that was stopped cleanly, on a disk with room to grow.
fn stopped(explorer: &mut Explorer) -> Result<(Disk, Tree), String> {
    let machine = explorer.boot(&Disk::blank(1 << 30, Sector::Large));
    machine.mkfs()??;
    let mut running = explorer.start(&machine.device.disk())?;
    let workload = random(explorer, Profile::Names, &Text::default(), 60);
    let recording = explorer.record(&running, vec![workload], false)?;
    settle(&mut running, &recording)?;
    let tree = running.tree.clone();
    Ok((explorer.stop(running)?, tree))
}

fn grow(explorer: &mut Explorer, disk: &Disk, tree: &Tree, fault: Fault) -> Result<bool, String> {
    let (machine, old) = (explorer.boot(disk), explorer.setup.layout);
    let has_begun = fault.inject(&machine);
    match machine.grow(8 * old.end().offset())? {
        Ok(new) => {
            explorer.tally.add("metadata regions moved", (new.metadata != old.metadata).into())
        }
        Err(refusal) => ensure!(fault.extent != Extent::Reads(1), "{refusal}"),
    }
    verify_unchanged(explorer, &machine, tree)?;
    Ok(has_begun.get())
}

fn verify_unchanged(explorer: &mut Explorer, machine: &Machine, tree: &Tree) -> Result<(), String> {
    let disk = machine.device.disk().power_cut(|_| Fate::Kept);
    explorer.verify(&disk, &|found| found.within(tree).and(tree.within(found)), false).map(drop)
}
