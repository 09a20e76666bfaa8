//! Workloads whose writes go through leases and write logs.

use format::redo::MARK_BLOCKS;
use format::{BLOCK_BYTES, Open};

use super::crashes;
use crate::explorer::{Explorer, Running};
use crate::logs::explore::{self, Media, Recording};
use crate::op::{Data, FileOp, Op, Text, User};
use crate::tree::Tree;
use crate::workload::{Profile, Rewrites};

/// How much a case does, and how closely it is looked at.
#[derive(Clone, Copy)]
struct Plan {
    profile: Profile,
    moves: usize,
    /// The most writes in a burst.
    burst: usize,
    /// One operation in this many brings each kind of trouble.
    calm: u32,
    /// Whether it fills the device first.
    fills: bool,
    /// The moments to crash at, at most.
    crashes: usize,
}

/// Two lives of one crew or two, the second on what a crash left of the first.
fn lives(explorer: &mut Explorer, persistent: bool, plan: Plan) -> Result<(), String> {
    let mut running = explore::fresh(explorer, persistent)?;
    let homes: Vec<Text> = match explorer.rng.bool() {
        true => vec![Text::default()],
        false => vec!["/one".into(), "/two".into()],
    };
    running.tree = running.machine.run(async {
        for home in homes.iter().filter(|home| !home.0.is_empty()) {
            let made = running.client.fs.mkdir(&User::Root.credentials(), &home.0, 0o777).await;
            made.map_err(|errno| format!("mkdir failed: {errno}"))?;
        }
        running.client.fs.sync().await.map_err(|errno| format!("sync failed: {errno}"))?;
        Tree::read_whole(&running.client).await
    })?;
    for life in 0..2 {
        let workloads = homes.iter().map(|home| {
            let (home, inner) =
                crashes::random(explorer, plan.profile, home, plan.moves / homes.len());
            let workload = Rewrites::new(inner, explorer.rng.fork(), plan.burst);
            let workload = if plan.fills { workload.on_a_full_device(&home) } else { workload };
            (home, Box::new(workload) as _)
        });
        let workloads = workloads.collect();
        running = explore::record(explorer, &running, workloads, plan.calm)
            .and_then(|recording| crash(explorer, &recording, plan.crashes))
            .map_err(|fault| format!("life {life}: {fault}"))?;
    }
    Ok(())
}

fn crash(explorer: &mut Explorer, recording: &Recording, most: usize) -> Result<Running, String> {
    let count = recording.moments.len();
    let mut moments = explorer.rng.choose_multiple(0..count, most.min(count));
    moments.sort_unstable();
    for nth in moments {
        recording.crash(explorer, nth)?;
    }
    let late = explorer.rng.usize(count * 3 / 4..count);
    recording.crash(explorer, late)
}

/// A few writes that pass every kind of fence, crashed at each: cheap enough to repeat until a
/// missing fence shows.
pub fn fences(explorer: &mut Explorer) -> Result<(), String> {
    let running = explore::fresh(explorer, true)?;
    let first = Media::of(&running.machine).crash(explorer);
    explore::verify(explorer, &first, &|_| Ok(()), false)?;

    let how = Open { read: true, write: true, create: true, mode: 0o666, ..Open::default() };
    let mut ops = vec![Op::Open(0, User::Root, "/file".into(), how)];
    let rng = &mut explorer.rng;
    // Each touches two blocks, and a row's start moves on after `MARK_BLOCKS`.
    let (count, calm) = if rng.u8(..4) == 0 { (MARK_BLOCKS / 2 + 4, 1000) } else { (5, 3) };
    for nth in 1..=count {
        let data = Data { len: 2, seed: rng.u64(..) };
        ops.push(Op::File(0, FileOp::Write(Some(nth * BLOCK_BYTES - 1), data)));
    }
    ops.extend([Op::Close(0), Op::Sync]);
    let workloads = vec![(Text::default(), Box::new(ops.into_iter()) as _)];
    let recording = explore::record(explorer, &running, workloads, calm)?;
    let moments = recording.moments.len();
    let first = if count > 5 { moments.saturating_sub(30) } else { 0 };
    (first..moments).try_for_each(|nth| recording.crash(explorer, nth).map(drop))
}

pub fn short(explorer: &mut Explorer) -> Result<(), String> {
    let profile = [Profile::Syncs, Profile::Syncs, Profile::Mixed][explorer.rng.usize(..3)];
    let calm = explorer.rng.u32(3..10);
    lives(
        explorer,
        true,
        Plan { profile, moves: 16, burst: 8, calm, fills: false, crashes: usize::MAX },
    )
}

pub fn long(explorer: &mut Explorer, persistent: bool, round: u64) -> Result<(), String> {
    let (profile, burst, calm, fills, crashes) = [
        (Profile::Syncs, 20, 10, false, 30),
        (Profile::Streams, 4, 100, false, 10),
        (Profile::Mixed, 10, 6, false, 30),
        (Profile::Full, 2, 5000, true, 4),
        (Profile::Names, 2, 20, false, 10),
        (Profile::Syncs, 10, 30, true, 6),
    ][round as usize % 6];
    let moves = if fills { 30 } else { profile.moves() };
    lives(explorer, persistent, Plan { profile, moves, burst, calm, fills, crashes })
}
