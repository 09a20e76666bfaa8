//! Renaming.

use format::{Ino, Kind, Node, Rename, Target};
use protocol::queue::Owner;
use rustix::io::Errno;

use super::create::{self, may_hold_directory};
use super::path::{self, At, Found};
use super::remove::{drop_link, may_remove};
use super::{set_entry, touch};
use crate::ops::context::{Context, Need};
use crate::ops::files::Files;
use crate::ops::permission::{Credentials, SEARCH, WRITE};
use crate::store::cost::Cost;
use crate::store::space::Growth;
use crate::store::stall::Step;

/// As `renameat2`. The owner is the whiteout's.
pub fn rename(
    files: &mut Files<'_>,
    cx: &mut Context<'_>,
    by: (&Credentials, Owner),
    [from, to]: [At<'_>; 2],
    how: Rename,
) -> Step<()> {
    if how.exchange && (how.no_replace || how.whiteout) {
        return Err(Errno::INVAL.into());
    }
    let who = by.0;
    let (from, to) =
        (path::find(files, cx, who, from, false)?, path::find(files, cx, who, to, false)?);
    if !from.is_entry() || !to.is_entry() {
        return Err(Errno::BUSY.into());
    }
    let moved = from.existing()?;
    if how.no_replace && to.target.is_some() {
        return Err(Errno::EXIST.into());
    }
    let swapped = how.exchange.then(|| to.existing()).transpose()?;
    let is_dir = moved.kind == Kind::Dir;
    if to.slash && !is_dir && !how.exchange {
        return Err(Errno::NOTDIR.into());
    }
    if is_dir && is_within(files, cx, to.dir, moved.ino)? {
        return Err(Errno::INVAL.into());
    }
    if let Some(old) = to.target.filter(|old| old.kind == Kind::Dir)
        && is_within(files, cx, from.dir, old.ino)?
    {
        return Err(if how.exchange { Errno::INVAL } else { Errno::NOTEMPTY }.into());
    }
    if to.target == Some(moved) {
        return Ok(());
    }

    may_leave(files, cx, who, &from, moved)?;
    match to.target {
        Some(other) if how.exchange => may_leave(files, cx, who, &to, other)?,
        Some(old) => may_remove(files, cx, who, to.dir, old, is_dir)?,
        None => who.may(WRITE | SEARCH, &files.metadata.inode(to.dir, cx.lease())?.attrs)?,
    }
    let arrivals = || [(to.dir, moved)].into_iter().chain(swapped.map(|other| (from.dir, other)));
    for (dir, target) in arrivals().filter(|(_, it)| it.kind == Kind::Dir && from.dir != to.dir) {
        who.may(WRITE, &files.metadata.held(target.ino).attrs)?;
        may_hold_directory(&files.metadata.held(dir).attrs)?;
    }
    let inodes = Cost::INODE.times(4 + u64::from(how.whiteout));
    let cost = inodes + Cost::DELETE + Cost::entry(&from.name) + Cost::entry(&to.name);
    cx.claim(&[from.dir, to.dir, moved.ino, to.target.unwrap_or(moved).ino])?;
    let growth = if to.target.is_some() && !how.whiteout { Growth::Frees } else { Growth::Adds };
    cx.admit(files, Need { cost, growth, ..Need::default() })?;

    set_entry(files, cx, from.dir, &from.name, [Some(moved), swapped]);
    set_entry(files, cx, to.dir, &to.name, [to.target, Some(moved)]);
    for (dir, Target { ino, kind }) in arrivals() {
        let parent = if kind == Kind::Dir { dir } else { Ino(0) };
        touch(files, cx, ino, |inode| inode.attrs.parent = parent);
        if from.dir != to.dir {
            cx.withhold_version(files, ino);
        }
        // The old contents must not be lost to a crash that loses the new ones too.
        if to.target.is_some() {
            files.changes.tie(ino);
        }
    }
    if let Some(old) = to.target.filter(|_| !how.exchange) {
        drop_link(files, cx, old);
    }
    if how.whiteout {
        create::add(files, cx, by, &from, Node::new(Kind::CharDevice, 0));
    }
    Ok(())
}

fn may_leave(
    files: &mut Files<'_>,
    cx: &mut Context<'_>,
    who: &Credentials,
    name: &Found<'_>,
    target: Target,
) -> Step<()> {
    let attrs = files.metadata.inode(target.ino, cx.lease())?.attrs;
    Ok(who.may_remove(&files.metadata.inode(name.dir, cx.lease())?.attrs, &attrs)?)
}

/// Whether `dir` is `ancestor` or lies below it.
fn is_within(
    files: &mut Files<'_>,
    cx: &mut Context<'_>,
    mut dir: Ino,
    ancestor: Ino,
) -> Step<bool> {
    let (mut seen, mut steps) = (dir, 0u64);
    while dir != ancestor && dir != Ino::ROOT {
        dir = files.metadata.inode(dir, cx.lease())?.attrs.parent;
        // Only a faulty node of a cluster can make a cycle, which this meets again in time.
        if dir == seen {
            return Err(Errno::LOOP.into());
        }
        steps += 1;
        seen = if steps.is_power_of_two() { dir } else { seen };
    }
    Ok(dir == ancestor)
}
