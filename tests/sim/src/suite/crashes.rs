//! Workloads that end in crashes.

use crate::crash::Crash;
use crate::explorer::{Explorer, Recording, Running};
use crate::op::{Op, PathOp, Text};
use crate::tree::Tree;
use crate::workload::{Profile, Random, Workload, short};

/// Runs fixed operations in the root.
pub fn script(
    explorer: &mut Explorer,
    running: &Running,
    ops: Vec<Op>,
) -> Result<Recording, String> {
    explorer.record(running, vec![(Text::default(), Box::new(ops.into_iter()))], false)
}

/// A new file system on which `ops` have been done and synced.
pub fn prepared(explorer: &mut Explorer, mut ops: Vec<Op>) -> Result<Running, String> {
    let disk = explorer.format()?;
    let mut running = explorer.start(&disk)?;
    ops.push(Op::Sync);
    if explorer.rng.bool() {
        ops.push(Op::Checkpoint);
    }
    let recording = script(explorer, &running, ops)?;
    settle(&mut running, &recording)?;
    Ok(running)
}

/// Reads the live tree, which must be just what the models hold, and syncs it.
pub fn settle(running: &mut Running, recording: &Recording) -> Result<(), String> {
    running.tree = running.machine.run(async {
        let tree = Tree::read_whole(&running.client).await?;
        running.client.fs.sync().await.map_err(|errno| format!("sync failed: {errno}"))?;
        Ok(tree)
    })?;
    recording.actors.iter().try_for_each(|actor| {
        let (mut model, step) = (actor.model.borrow_mut(), actor.step.get());
        let _ = model.apply(step, &Op::Sync);
        crate::model::admit(&model, &actor.home, step + 1, &running.tree)
            .map_err(|fault| format!("with no crash: {fault}"))
    })
}

pub fn random(
    explorer: &mut Explorer,
    profile: Profile,
    home: &Text,
    moves: usize,
) -> (Text, Box<dyn Workload>) {
    (home.clone(), Box::new(Random::new(explorer.rng.u64(..), profile, home.clone(), moves)))
}

fn homes(tasks: usize) -> (Vec<Text>, Vec<Op>) {
    if tasks == 1 {
        return (vec![Text::default()], Vec::new());
    }
    let names = (0..tasks).map(|nth| format!("/home{nth}"));
    names.map(|name| (Text::from(&name[..]), short::on(&name, PathOp::Mkdir(0o777)))).unzip()
}

/// Ends a run with a clean stop or a crash, and starts the next on what that leaves.
pub fn restart(
    explorer: &mut Explorer,
    mut running: Running,
    recording: Recording,
) -> Result<Running, String> {
    if explorer.rng.u8(..4) == 0 {
        settle(&mut running, &recording)?;
        let tree = std::mem::take(&mut running.tree);
        if explorer.rng.bool() {
            recording.actors.iter().for_each(|actor| drop(actor.slots.take()));
        }
        let disk = explorer.stop(running)?;
        let running = explorer.start(&disk)?;
        tree.within(&running.tree).map_err(|fault| format!("across a clean stop: {fault}"))?;
        explorer.tally.add("clean stops", 1);
        return Ok(running);
    }
    let count = recording.moments.len();
    let nth = explorer.rng.usize(count.saturating_sub(6)..count);
    let (moment, again) = (&recording.moments[nth], explorer.rng.u8(..4) == 0);
    let crash = Crash::any(&moment.disk, &mut explorer.rng);
    (explorer.verify(&crash.of(&moment.disk), &|tree| recording.judge(moment, tree), again))
        .map_err(|fault| format!("{crash:?} at boundary {nth}: {fault}"))
}

pub fn lives(explorer: &mut Explorer, tasks: usize) -> Result<(), String> {
    let (homes, ops) = homes(tasks);
    let mut running = prepared(explorer, ops)?;
    let usual = Profile::ALL[explorer.rng.usize(..Profile::ALL.len())];
    for life in 0..8 {
        let workloads = homes.iter().map(|home| {
            let rng = &mut explorer.rng;
            let profile = if rng.u8(..3) > 0 { usual } else { Profile::ALL[rng.usize(..4)] };
            // A very short life leaves the records of the one before it nearly whole.
            let moves = [10, profile.moves(), profile.moves()][rng.usize(..3)] * 2 / (tasks + 1);
            random(explorer, profile, home, moves)
        });
        let workloads = workloads.collect();
        let recorded = explorer.record(&running, workloads, false);
        running = (recorded.and_then(|recording| restart(explorer, running, recording)))
            .map_err(|fault| format!("life {life}: {fault}"))?;
    }
    Ok(())
}

pub fn short(explorer: &mut Explorer, index: u64) -> Result<(), String> {
    let running = prepared(explorer, short::setup())?;
    let recording = script(explorer, &running, short::nth(index))?;
    explorer.explore(&recording, usize::MAX)
}

pub fn long(explorer: &mut Explorer) -> Result<(), String> {
    let (homes, ops) = homes([1, 3][explorer.rng.usize(..2)]);
    let running = prepared(explorer, ops)?;
    let profiles = [
        Profile::Syncs,
        Profile::Syncs,
        Profile::Mixed,
        Profile::Mixed,
        Profile::Names,
        Profile::Streams,
    ];
    let profile = profiles[explorer.rng.usize(..profiles.len())];
    let moves = profile.moves() / homes.len();
    let workloads = homes.iter().map(|home| random(explorer, profile, home, moves)).collect();
    let recording = explorer.record(&running, workloads, false)?;
    explorer.explore(&recording, 1)
}
