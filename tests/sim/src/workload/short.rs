//! Every short sequence of changes to a small tree, in a fixed order.
//!
//! The tree starts as the files `/a` and `/d/b`. Slots 0 and 1 hold them open under whatever names
//! they come to have, slot 2 holds the directory, and slot 3 the file that was made last.

use format::{Open, SetAttrs};

use crate::op::{Data, FileOp, Op, PathOp, User};

pub const CHANGES: u64 = 20;
const ENDINGS: u64 = 4;

pub fn open(slot: usize, path: &str, create: bool) -> Op {
    let how = Open { read: true, write: true, create, mode: 0o644, ..Open::default() };
    Op::Open(slot, User::Root, path.into(), how)
}

pub fn write(slot: usize, offset: Option<u64>, len: usize, seed: u64) -> Op {
    Op::File(slot, FileOp::Write(offset, Data { len, seed }))
}

pub fn fsync(slot: usize) -> Op {
    Op::File(slot, FileOp::Sync)
}

pub fn on(path: &str, op: PathOp) -> Op {
    Op::Path(User::Root, path.into(), op)
}

/// Makes the starting tree.
pub fn setup() -> Vec<Op> {
    let (a, b) = ([open(0, "/a", true), write(0, None, 10_000, 1)], open(1, "/d/b", true));
    [on("/d", PathOp::Mkdir(0o755))]
        .into_iter()
        .chain(a)
        .chain([b, write(1, None, 100, 2)])
        .collect()
}

fn change(which: u64, seed: u64) -> Vec<Op> {
    let rename = |from, to: &str| on(from, PathOp::RenameTo(to.into()));
    let set_len = |slot, len| Op::File(slot, FileOp::SetLen(len));
    let chmod = SetAttrs { mode: Some(seed as u16 & 0o777), ..SetAttrs::default() };
    match which {
        0 => vec![open(3, "/c", true)],
        1 => vec![open(3, "/d/c", true), write(3, None, 5000, seed)],
        2 => vec![write(0, Some(4096), 4096, seed)],
        3 => vec![write(0, Some(4000), 200, seed)],
        4 => vec![write(0, None, 3000, seed)],
        5 => vec![write(1, None, 50, seed)],
        6 => vec![write(1, Some(20_000), 10, seed)],
        7 => vec![set_len(0, 0)],
        8 => vec![set_len(0, 5000)],
        9 => vec![set_len(0, 30_000)],
        10 => vec![on("/a", PathOp::LinkAs("/d/c".into()))],
        11 => vec![rename("/a", "/c")],
        12 => vec![rename("/a", "/d/b")],
        13 => vec![open(3, "/t", true), write(3, None, 6000, seed), rename("/t", "/a")],
        14 => vec![rename("/d", "/e"), on("/d", PathOp::Mkdir(0o700))],
        15 => vec![on("/a", PathOp::Unlink)],
        16 => vec![Op::Close(0), on("/a", PathOp::Unlink), open(0, "/a", true)],
        17 => vec![on("/d/b", PathOp::Unlink), on("/d", PathOp::Rmdir)],
        18 => vec![on("/c", PathOp::Symlink("d/b".into()))],
        _ => vec![Op::File(0, FileOp::SetAttrs(User::Root, chmod))],
    }
}

/// What follows a change.
fn ending(which: u64, change: &[Op]) -> Vec<Op> {
    let slot = change.iter().rev().find_map(|op| match op {
        Op::File(slot, _) | Op::Open(slot, ..) => Some(*slot),
        _ => None,
    });
    match which {
        0 => vec![fsync(slot.unwrap_or(0))],
        1 => vec![],
        2 => vec![fsync(2)],
        _ => vec![Op::Sync],
    }
}

/// How many workloads have at most `changes` changes.
pub const fn count(changes: u32) -> u64 {
    if changes == 0 { 0 } else { (CHANGES * ENDINGS).pow(changes) + count(changes - 1) }
}

/// The workload numbered `index`: those of one change come first, then those of two, and so on.
pub fn nth(index: u64) -> Vec<Op> {
    let dir = Op::Open(2, User::Root, "/d".into(), Open { read: true, ..Open::default() });
    let mut ops = vec![open(0, "/a", false), open(1, "/d/b", false), dir];
    let mut rest = Some(index);
    while let Some(digits) = rest {
        let change = change(digits % CHANGES, 100 + ops.len() as u64);
        let ending = ending(digits / CHANGES % ENDINGS, &change);
        ops.extend(change.into_iter().chain(ending));
        rest = (digits / (CHANGES * ENDINGS)).checked_sub(1);
    }
    ops.push(Op::Checkpoint);
    ops
}
