//! A device error at every point of a recovery, a workload and a stop.

use std::cell::Cell;
use std::rc::Rc;

use bdev::sim::{Disk, Fate, Request};
use fastrand::Rng;
use runtime::Errno;

use super::crashes::{prepared, random, settle};
use crate::crash::Crash;
use crate::explorer::{Explorer, Running};
use crate::op::{Op, Text};
use crate::tree::Tree;
use crate::workload::{Profile, Workload, short};

/// The random workloads, each short enough to run hundreds of times.
const PROFILES: [(Profile, usize); 4] =
    [(Profile::Mixed, 60), (Profile::Syncs, 50), (Profile::Streams, 10), (Profile::Names, 20)];

/// A profile and its number of moves. With none, the workload leaves garbage in a section and
/// collects it.
pub type Recipe = Option<(Profile, usize)>;

pub fn workload(explorer: &mut Explorer, profile: Recipe) -> Vec<(Text, Box<dyn Workload>)> {
    let Some((profile, moves)) = profile else {
        let mut write = |len| short::write(0, Some(0), len, explorer.rng.u64(..));
        let ops = [short::open(0, "/a", true), write(100_000), Op::Checkpoint, write(50_000)];
        let ops: Vec<_> =
            ops.into_iter().chain([Op::Collect, write(9000), short::fsync(0)]).collect();
        return vec![(Text::default(), Box::new(ops.into_iter()))];
    };
    vec![random(explorer, profile, &Text::default(), moves)]
}

/// Chooses the workload of a case, and gives a disk that was cut off after one run of it.
pub fn prepare(explorer: &mut Explorer, index: u64) -> Result<(Recipe, Disk, Tree), String> {
    let profile = PROFILES.get(index as usize % (PROFILES.len() + 1)).copied();
    if profile.is_none() {
        explorer.setup.host_gc = index % 2 == 1;
    }
    let mut running = prepared(explorer, short::setup())?;
    let first = workload(explorer, profile);
    let recording = explorer.record(&running, first, false)?;
    settle(&mut running, &recording)?;
    Ok((profile, running.machine.device.disk().power_cut(|_| Fate::Lost), running.tree))
}

pub fn run(explorer: &mut Explorer, index: u64) -> Result<(), String> {
    explorer.setup.misreads = false;
    let (profile, disk, tree) = prepare(explorer, index)?;
    // Each trial is the same run as the others, up to its failure.
    let seed = explorer.rng.u64(..);
    for nth in 0.. {
        explorer.rng = Rng::with_seed(seed);
        let lasting = Rng::with_seed(seed ^ nth).u8(..4) == 0;
        let failed = trial(explorer, &disk, &tree, profile, (nth, lasting)).map_err(|fault| {
            format!("with request {nth} failing (for good: {lasting}): {fault}")
        })?;
        if !failed {
            break;
        }
    }
    Ok(())
}

/// Says whether the run got as far as the failure.
fn trial(
    explorer: &mut Explorer,
    disk: &Disk,
    tree: &Tree,
    profile: Recipe,
    (nth, lasting): (u64, bool),
) -> Result<bool, String> {
    let machine = explorer.boot(disk);
    let first = Rc::new(Cell::new(None));
    let (noted, mut count, verbose) = (first.clone(), 0, explorer.verbose);
    machine.device.fail_when(move |request| {
        if count == nth {
            if verbose {
                eprintln!("failing {request:?}");
            }
            noted.set(Some(match request {
                Request::Read(_) => "failed reads",
                Request::Write(_) => "failed writes",
                Request::Unmap(_) => "failed unmaps",
                Request::Flush => "failed flushes",
            }));
        }
        count += 1;
        count == nth + 1 || (lasting && count > nth)
    });
    let Ok(client) = machine.start()? else {
        explorer.tally.add(first.get().ok_or("start failed for no reason")?, 1);
        explorer.tally.add("failed starts", 1);
        let disk = machine.device.disk();
        let crash = Crash::any(&disk, &mut explorer.rng);
        explorer.verify(&crash.of(&disk), &|found| tree.within(found), false)?;
        return Ok(true);
    };
    let running = Running { client, tree: tree.clone(), machine };
    let workload = workload(explorer, profile);
    let recording = explorer.record(&running, workload, true)?;
    let (fs, actor) = (&running.client.fs, &recording.actors[0]);
    let unsure = actor.unsure.get();
    let (lost, live, synced, stopped) = running.machine.run(async {
        // Lets a failure that is under way be reported first.
        running.client.reactor.sleep(std::time::Duration::from_millis(50)).await;
        let lost =
            first.get().is_some_and(|kind| matches!(kind, "failed writes" | "failed flushes"));
        let live = if lost { Some(Tree::read(&running.client).await?) } else { None };
        Ok((lost, live, fs.sync().await, fs.stop().await))
    })?;
    // Whatever has failed, all that the workload was told of can still be read.
    if let Some(live) = live.filter(|_| !lasting) {
        ensure!(live.unreadable.is_empty(), "cannot read {:?}", live.unreadable);
    }
    for result in [synced, stopped] {
        ensure!(
            result.is_ok() || (result == Err(Errno::IO) && first.get().is_some()),
            "{result:?}"
        );
    }
    ensure!(!(lost && stopped.is_ok()), "a clean stop after {:?}", first.get());
    if !unsure && synced.or(stopped).is_ok() {
        let _ = actor.model.borrow_mut().apply(actor.step.get(), &Op::Sync);
    }
    let disk = running.machine.device.disk();
    let crash = Crash::any(&disk, &mut explorer.rng);
    let step = actor.step.get() + 1;
    let judge = |tree: &Tree| crate::model::admit(&actor.model.borrow(), &actor.home, step, tree);
    explorer
        .verify(&crash.of(&disk), &judge, false)
        .map_err(|fault| format!("{crash:?}: {fault}"))?;
    first.get().inspect(|kind| explorer.tally.add(*kind, 1));
    Ok(first.get().is_some())
}
