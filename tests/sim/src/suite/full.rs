//! A full device: it says ENOSPC, goes on through crashes, and gives all its space back.

use format::{BLOCK, BLOCK_BYTES, SetAttrs};

use super::crashes::{prepared, random, restart, script, settle};
use crate::explorer::{Explorer, Recording, Running};
use crate::model::Model;
use crate::op::{FileOp, Op, PathOp, SLOTS, Text, User};
use crate::workload::{Profile, Workload, short};

/// What fills the device.
#[derive(Clone, Copy, Debug)]
enum Filler {
    /// Long writes to a few files.
    Streams,
    /// Short pieces, which are packed.
    Pieces,
    /// Long names, which fill the metadata region.
    Names,
}

/// Fills until the device has refused a number of operations.
struct Fill {
    ops: Box<dyn Iterator<Item = Op>>,
    /// What needs no room, and so must work on the full device.
    last: Vec<Op>,
    applied: u64,
    refusals: u32,
}

impl Workload for Fill {
    fn next(&mut self, model: &Model) -> Option<Op> {
        self.refusals += u32::from(self.applied == model.step() && self.applied > 0);
        self.applied = model.step();
        if self.refusals < 30 { self.ops.next() } else { self.last.pop() }
    }
}

fn fill(explorer: &mut Explorer, filler: Filler) -> Fill {
    let mut rng = explorer.rng.fork();
    let (files, chunk) = (rng.usize(1..5), [20_000, 65_536, 262_144][rng.usize(..3)]);
    let opens = (0..files).map(|slot| short::open(slot, &format!("/{slot}"), true));
    let more = (0..).flat_map(move |nth: u64| {
        let (slot, seed) = (nth as usize % files, rng.u64(..));
        let op = match filler {
            Filler::Streams => short::write(slot, None, chunk, seed),
            Filler::Pieces => {
                let offset = nth / files as u64 * BLOCK_BYTES;
                short::write(slot, Some(offset), rng.usize(1500..BLOCK), seed)
            }
            Filler::Names => {
                let name = format!("/{seed:x}{}", "-".repeat(rng.usize(100..239)));
                let link = short::on("/0", PathOp::LinkAs(Text::from(&name[..])));
                if rng.bool() { link } else { short::on(&name, PathOp::Mkdir(0o755)) }
            }
        };
        [op].into_iter().chain((rng.u8(..40) == 0).then_some(Op::File(slot, FileOp::Sync)))
    });
    let chmod = SetAttrs { mode: Some(0o600), ..SetAttrs::default() };
    let last = [FileOp::Sync, FileOp::SetAttrs(User::Root, chmod), FileOp::SetLen(40 << 20)];
    let last = last.map(|op| Op::File(0, op)).into();
    Fill { ops: Box::new(opens.chain(more)), last, applied: 0, refusals: 0 }
}

pub fn run(explorer: &mut Explorer, index: u64) -> Result<(), String> {
    let mut running = prepared(explorer, Vec::new())?;
    let (empty, root) = (running.client.fs.status().space, Text::default());
    let (filler, profile) = [
        (Filler::Streams, Profile::Full),
        (Filler::Pieces, Profile::Full),
        (Filler::Names, Profile::Names),
    ][index as usize % 3];
    for round in 0..4 {
        let workload = match round % 2 {
            0 => (root.clone(), Box::new(fill(explorer, filler)) as Box<dyn Workload>),
            _ => random(explorer, profile, &root, 80),
        };
        let recorded = explorer.record(&running, vec![workload], false);
        running = (recorded.and_then(|recording| crash(explorer, running, recording)))
            .map_err(|fault| format!("round {round}, full of {filler:?}: {fault}"))?;
    }

    let mut ops: Vec<_> = (0..SLOTS).map(Op::Close).collect();
    remove_all(&Model::of(&running.tree), &root, &mut ops, explorer);
    ops.push(Op::Collect);
    let recording = script(explorer, &running, ops)?;
    settle(&mut running, &recording)?;
    let space = running.client.fs.status().space;
    let free = [space, empty].map(|space| (space.free_bytes, space.metadata_free_bytes));
    ensure!(free[0] == free[1], "an emptied device has {space:?}, and a new one {empty:?}");
    crash(explorer, running, recording).map(drop)
}

/// Crashes at a few of the boundaries, since each check reads a whole device, and restarts.
fn crash(
    explorer: &mut Explorer,
    running: Running,
    mut recording: Recording,
) -> Result<Running, String> {
    let (count, mut nth) = (recording.moments.len(), 0);
    recording.moments.retain(|_| {
        nth += 1;
        nth == count || explorer.rng.usize(..count) < 4
    });
    explorer.explore(&recording, 1)?;
    restart(explorer, running, recording)
}

fn remove_all(model: &Model, dir: &Text, ops: &mut Vec<Op>, explorer: &mut Explorer) {
    let mut entries = model.list(dir);
    explorer.rng.shuffle(&mut entries);
    for (name, is_dir) in entries {
        let path = dir.join(name);
        if is_dir {
            remove_all(model, &path, ops, explorer);
        }
        ops.push(Op::Path(User::Root, path, if is_dir { PathOp::Rmdir } else { PathOp::Unlink }));
    }
}
