//! Operations on paths.

use format::{Ino, Kind, MAX_PATH};
use runtime::{Credentials, Errno};

use super::access::{self, SET_GID, SET_UID, WRITE, denied, in_group, stuck};
use super::node::{Id, Node};
use super::resolve::{Place, existing, place};
use super::{Expected, Model, ROOT, refuse};
use crate::op::{Meta, PathOp, Reply, Text};

pub fn apply(model: &mut Model, who: &Credentials, path: &Text, op: &PathOp) -> Expected {
    let step = model.step;
    match op {
        PathOp::Stat { follow } => {
            return Ok(model.nodes[&existing(model, who, path, *follow)?].stat());
        }
        PathOp::SetAttrs { follow, set } => {
            let id = existing(model, who, path, *follow)?;
            return access::set_attrs(model, who, id, set);
        }
        PathOp::ReadLink => {
            let node = &model.nodes[&existing(model, who, path, false)?];
            refuse([(node.kind != Kind::Symlink, Errno::INVAL)])?;
            return Ok(Reply::Bytes(node.target.0.clone()));
        }
        PathOp::Mkdir(mode) => {
            let place = vacant(model, who, path, true)?;
            create(model, who, &place, Kind::Dir, *mode);
        }
        PathOp::Symlink(target) => {
            let len = target.0.len();
            let valid = refuse([(len == 0, Errno::NOENT), (len > MAX_PATH, Errno::NAMETOOLONG)]);
            let ((), place) = both(valid, vacant(model, who, path, false))?;
            let id = create(model, who, &place, Kind::Symlink, 0o777);
            model.node(id).target = target.clone();
            model.node(id).len.set(step, len as u64);
        }
        PathOp::LinkAs(new) => {
            let source = existing(model, who, path, false)
                .and_then(|id| refuse([(model.nodes[&id].is_dir(), Errno::PERM)]).map(|()| id));
            let (id, place) = both(source, vacant(model, who, new, false))?;
            attach(model, &place, id);
        }
        PathOp::RenameTo(to) => rename(model, who, path, to)?,
        PathOp::SwapWith(other) => swap(model, who, path, other)?,
        PathOp::Unlink | PathOp::Rmdir => remove(model, who, path, matches!(op, PathOp::Rmdir))?,
    }
    Ok(Reply::Done)
}

fn both<A, B>(first: Expected<A>, second: Expected<B>) -> Expected<(A, B)> {
    match (first, second) {
        (Ok(first), Ok(second)) => Ok((first, second)),
        (first, second) => Err(first.err().into_iter().chain(second.err()).flatten().collect()),
    }
}

fn vacant(model: &Model, who: &Credentials, path: &Text, for_dir: bool) -> Expected<Place> {
    let place = place(model, who, path, false)?;
    // Programs such as `mkdir -p` count on EEXIST coming before EACCES.
    refuse([(place.id.is_some(), Errno::EXIST)])?;
    refuse([
        (place.slash && !for_dir, Errno::NOENT),
        (denied(who, &model.nodes[&place.dir], WRITE), Errno::ACCESS),
    ])?;
    Ok(place)
}

pub fn create(model: &mut Model, who: &Credentials, place: &Place, kind: Kind, mode: u16) -> Id {
    let above = *model.nodes[&place.dir].meta.now();
    let mut meta = Meta { mode, uid: who.uid, gid: who.gid, atime: None, mtime: None };
    if above.mode & SET_GID != 0 {
        meta.gid = above.gid;
    }
    if kind == Kind::Dir {
        meta.mode = mode & !(SET_UID | SET_GID) | above.mode & SET_GID;
    } else if who.uid != 0 && !in_group(who, meta.gid) {
        meta.mode &= !SET_GID;
    }
    let id = Ino::END.0 + model.step;
    model.nodes.insert(id, Node::new(kind, meta, place.dir));
    attach(model, place, id);
    id
}

fn attach(model: &mut Model, place: &Place, id: Id) {
    model.node(id).parent = place.dir;
    relink(model, place, id, 1);
}

/// Adds or removes an entry. A directory's also stands for its `.` and its `..`.
fn relink(model: &mut Model, place: &Place, id: Id, sign: i32) {
    let (step, dots) = (model.step, i32::from(model.nodes[&id].is_dir()));
    model.node(id).add_links(step, sign * (1 + dots));
    model.node(place.dir).add_links(step, sign * dots);
    model.node(place.dir).set_entry(step, &place.name, (sign > 0).then_some(id));
    model.renamed.set(step, step);
}

/// The reasons why `who` cannot take `id` out of `place`, given that it should be a directory or not.
fn removable(model: &Model, who: &Credentials, place: &Place, id: Id, dir: bool) -> Expected<()> {
    let (above, victim) = (&model.nodes[&place.dir], &model.nodes[&id]);
    refuse([
        (denied(who, above, WRITE), Errno::ACCESS),
        (stuck(who, above, victim), Errno::PERM),
        (victim.is_dir() && !dir, Errno::ISDIR),
        (!victim.is_dir() && (dir || place.slash), Errno::NOTDIR),
    ])
}

fn empty(node: &Node) -> Expected<()> {
    refuse([(node.is_dir() && *node.len.now() > 0, Errno::NOTEMPTY)])
}

fn remove(model: &mut Model, who: &Credentials, path: &Text, dir: bool) -> Expected<()> {
    let place = place(model, who, path, false)?;
    refuse([
        (!dir && !place.is_entry(), Errno::ISDIR),
        (dir && place.name.0.is_empty(), Errno::BUSY),
        (dir && place.name.0 == b".", Errno::INVAL),
        (dir && place.name.0 == b"..", Errno::NOTEMPTY),
    ])?;
    let id = place.id.ok_or(vec![Errno::NOENT])?;
    both(
        removable(model, who, &place, id, dir),
        if dir { empty(&model.nodes[&id]) } else { Ok(()) },
    )?;
    relink(model, &place, id, -1);
    Ok(())
}

/// Linux says EBUSY of a dot, and POSIX says EINVAL.
fn entry(model: &Model, who: &Credentials, path: &Text) -> Expected<Place> {
    let place = place(model, who, path, false)?;
    if place.is_entry() { Ok(place) } else { Err(vec![Errno::BUSY, Errno::INVAL]) }
}

fn source(model: &Model, who: &Credentials, path: &Text) -> Expected<(Id, Place)> {
    entry(model, who, path).and_then(|from| Ok((from.id.ok_or(vec![Errno::NOENT])?, from)))
}

/// `start` and the directories above it.
fn above(model: &Model, start: Id) -> impl Iterator<Item = Id> {
    std::iter::successors(Some(start), |id| (*id != ROOT).then(|| model.nodes[id].parent))
}

fn swap(model: &mut Model, who: &Credentials, one: &Text, other: &Text) -> Expected<()> {
    let side = |path| {
        let (id, place) = source(model, who, path)?;
        refuse([(place.slash && !model.nodes[&id].is_dir(), Errno::NOTDIR)]).map(|()| (id, place))
    };
    let ((a, one), (b, other)) = both(side(one), side(other))?;
    if a == b {
        return Ok(());
    }
    let may_move = |id, from: &Place, to: &Place| {
        let node = &model.nodes[&id];
        let shape = refuse([
            (above(model, to.dir).any(|dir| dir == id), Errno::INVAL),
            (node.is_dir() && from.dir != to.dir && denied(who, node, WRITE), Errno::ACCESS),
        ]);
        both(shape, removable(model, who, from, id, node.is_dir()))
    };
    both(may_move(a, &one, &other), may_move(b, &other, &one))?;
    relink(model, &one, a, -1);
    relink(model, &other, b, -1);
    let step = model.step;
    for (place, id) in [(one, b), (other, a)] {
        attach(model, &place, id);
        if model.nodes[&id].kind == Kind::File {
            model.node(id).replaced.set(step, step);
        }
    }
    Ok(())
}

fn rename(model: &mut Model, who: &Credentials, from: &Text, to: &Text) -> Expected<()> {
    let ((id, from), to) = both(source(model, who, from), entry(model, who, to))?;
    let (step, node) = (model.step, &model.nodes[&id]);
    let slash = (!node.is_dir() && (from.slash || to.slash), Errno::NOTDIR);
    if to.id == Some(id) {
        return refuse([slash]);
    }
    let shape = refuse([
        slash,
        (above(model, to.dir).any(|dir| dir == id), Errno::INVAL),
        (above(model, from.dir).any(|dir| Some(dir) == to.id), Errno::NOTEMPTY),
        (denied(who, &model.nodes[&to.dir], WRITE), Errno::ACCESS),
        (node.is_dir() && from.dir != to.dir && denied(who, node, WRITE), Errno::ACCESS),
    ]);
    let victim = to.id.map(|victim| {
        both(removable(model, who, &to, victim, node.is_dir()), empty(&model.nodes[&victim]))
    });
    both(both(shape, removable(model, who, &from, id, node.is_dir())), victim.transpose())?;
    if let Some(victim) = to.id {
        relink(model, &to, victim, -1);
        if model.nodes[&id].kind == Kind::File {
            model.node(id).replaced.set(step, step);
        }
    }
    relink(model, &from, id, -1);
    attach(model, &to, id);
    Ok(())
}
