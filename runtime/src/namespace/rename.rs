//! Renaming.

use format::{Ino, Kind, Node, Rename, Target, Time};
use protocol::queue::Owner;
use rustix::io::Errno;

use super::create::{self, may_hold_directory};
use super::path::{self, At, Found};
use super::permission::{Credentials, SEARCH, WRITE};
use super::remove::{drop_link, may_remove};
use super::{set_entry, touch};
use crate::log::changes::Cost;
use crate::space::admission::{Growth, Need, admit};
use crate::state::{State, Step};

/// As `renameat2`. The owner is the whiteout's.
pub fn rename(
    state: &mut State,
    by: (&Credentials, Owner),
    [from, to]: [At<'_>; 2],
    how: Rename,
    now: Time,
) -> Step<()> {
    if how.exchange && (how.no_replace || how.whiteout) {
        return Err(Errno::INVAL.into());
    }
    let who = by.0;
    let (from, to) = (path::find(state, who, from, false)?, path::find(state, who, to, false)?);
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
    if is_dir && is_within(state, to.dir, moved.ino)? {
        return Err(Errno::INVAL.into());
    }
    if let Some(old) = to.target.filter(|old| old.kind == Kind::Dir)
        && is_within(state, from.dir, old.ino)?
    {
        return Err(if how.exchange { Errno::INVAL } else { Errno::NOTEMPTY }.into());
    }
    if to.target == Some(moved) {
        return Ok(());
    }

    may_leave(state, who, &from, moved)?;
    match to.target {
        Some(other) if how.exchange => may_leave(state, who, &to, other)?,
        Some(old) => may_remove(state, who, to.dir, old, is_dir)?,
        None => who.may(WRITE | SEARCH, &state.cache.inode(to.dir)?.attrs)?,
    }
    let arrivals = || [(to.dir, moved)].into_iter().chain(swapped.map(|other| (from.dir, other)));
    for (dir, target) in arrivals().filter(|(_, it)| it.kind == Kind::Dir && from.dir != to.dir) {
        who.may(WRITE, &state.cache.held(target.ino).attrs)?;
        may_hold_directory(&state.cache.held(dir).attrs)?;
    }
    let inodes = Cost::INODE.times(4 + u64::from(how.whiteout));
    let cost = inodes + Cost::DELETE + Cost::entry(&from.name) + Cost::entry(&to.name);
    crate::replica::claim(state, &[from.dir, to.dir, moved.ino, to.target.unwrap_or(moved).ino])?;
    let growth = if to.target.is_some() && !how.whiteout { Growth::Frees } else { Growth::Adds };
    admit(state, Need { cost, growth, ..Need::default() })?;

    set_entry(state, from.dir, &from.name, [Some(moved), swapped], now);
    set_entry(state, to.dir, &to.name, [to.target, Some(moved)], now);
    for (dir, Target { ino, kind }) in arrivals() {
        let parent = if kind == Kind::Dir { dir } else { Ino(0) };
        touch(state, ino, now, |inode| inode.attrs.parent = parent);
        if from.dir != to.dir {
            state.versions.withhold(&mut state.space, ino);
        }
        // The old contents must not be lost to a crash that loses the new ones too.
        state.changes.names.tied.extend(to.target.and(Some(ino)));
    }
    if let Some(old) = to.target.filter(|_| !how.exchange) {
        drop_link(state, old, now);
    }
    if how.whiteout {
        create::add(state, by, &from, Node::new(Kind::CharDevice, 0), now);
    }
    Ok(())
}

fn may_leave(state: &mut State, who: &Credentials, name: &Found<'_>, target: Target) -> Step<()> {
    let attrs = state.cache.inode(target.ino)?.attrs;
    Ok(who.may_remove(&state.cache.inode(name.dir)?.attrs, &attrs)?)
}

/// Whether `dir` is `ancestor` or lies below it.
fn is_within(state: &mut State, mut dir: Ino, ancestor: Ino) -> Step<bool> {
    let (mut seen, mut steps) = (dir, 0u64);
    while dir != ancestor && dir != Ino::ROOT {
        dir = state.cache.inode(dir)?.attrs.parent;
        // Only a faulty node of a cluster can make a cycle, which this meets again in time.
        if dir == seen {
            return Err(Errno::LOOP.into());
        }
        steps += 1;
        seen = if steps.is_power_of_two() { dir } else { seen };
    }
    Ok(dir == ancestor)
}
