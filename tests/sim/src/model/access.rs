//! Who may do what.

use format::SetAttrs;
use runtime::{Credentials, Errno};

use super::node::{Id, Node};
use super::{Expected, Model, Step, refuse};
use crate::op::{Meta, Reply};

pub const READ: u16 = 4;
pub const WRITE: u16 = 2;
pub const SEARCH: u16 = 1;
pub const SET_UID: u16 = 0o4000;
pub const SET_GID: u16 = 0o2000;
const STICKY: u16 = 0o1000;

pub fn in_group(who: &Credentials, gid: u32) -> bool {
    who.gid == gid || who.groups.contains(&gid)
}

fn owns(who: &Credentials, node: &Node) -> bool {
    who.uid == 0 || who.uid == node.meta.now().uid
}

pub fn denied(who: &Credentials, node: &Node, right: u16) -> bool {
    let meta = node.meta.now();
    let class = if who.uid == meta.uid { 6 } else { 3 * u16::from(in_group(who, meta.gid)) };
    who.uid != 0 && (meta.mode >> class) & right == 0
}

/// Whether the sticky bit of `dir` keeps `who` from removing `victim`.
pub fn stuck(who: &Credentials, dir: &Node, victim: &Node) -> bool {
    dir.meta.now().mode & STICKY != 0 && !owns(who, dir) && !owns(who, victim)
}

/// Takes the set-id bits off a file whose contents have changed, unless root changed them. Workloads
/// set the group's bit only along with group execution, where it is a privilege too.
pub fn changed_by(root: bool, node: &mut Node, step: Step) {
    if !root {
        let old = *node.meta.now();
        node.meta.set(step, Meta { mode: old.mode & !(SET_UID | SET_GID), ..old });
    }
}

pub fn set_attrs(model: &mut Model, who: &Credentials, id: Id, set: &SetAttrs) -> Expected {
    let (step, node) = (model.step, model.node(id));
    let (old, root) = (*node.meta.now(), who.uid == 0);
    refuse([
        (*set != SetAttrs::default() && !owns(who, node), Errno::PERM),
        (!root && set.uid.is_some_and(|uid| uid != old.uid), Errno::PERM),
        (!root && set.gid.is_some_and(|gid| gid != old.gid && !in_group(who, gid)), Errno::PERM),
        (set.atime.iter().chain(&set.mtime).any(|time| !time.is_valid()), Errno::INVAL),
    ])?;
    let mode = match set.mode {
        Some(mode) if root || in_group(who, old.gid) => mode,
        Some(mode) => mode & !SET_GID,
        None if set.uid.or(set.gid).is_some() && !node.is_dir() => old.mode & !(SET_UID | SET_GID),
        None => old.mode,
    };
    let new = Meta {
        mode,
        uid: set.uid.unwrap_or(old.uid),
        gid: set.gid.unwrap_or(old.gid),
        atime: set.atime.or(old.atime),
        mtime: set.mtime.or(old.mtime),
    };
    node.meta.set(step, new);
    Ok(Reply::Done)
}
