//! Renaming.

use format::{Ino, Kind, Time};
use rustix::io::Errno;

use super::create::may_hold_directory;
use super::permission::{Credentials, SEARCH, WRITE};
use super::remove::{drop_link, may_remove};
use super::{path, set_entry, touch};
use crate::log::changes::Cost;
use crate::space::admission::{Need, admit};
use crate::state::{State, Step};

pub fn rename(state: &mut State, who: &Credentials, from: &[u8], to: &[u8], now: Time) -> Step<()> {
    let (from, to) = (path::find(state, who, from, false)?, path::find(state, who, to, false)?);
    if !from.is_entry() || !to.is_entry() {
        return Err(Errno::BUSY.into());
    }
    let moved = from.existing()?;
    let is_dir = moved.kind == Kind::Dir;
    if to.slash && !is_dir {
        return Err(Errno::NOTDIR.into());
    }
    if is_dir && is_within(state, to.dir, moved.ino)? {
        return Err(Errno::INVAL.into());
    }
    if let Some(old) = to.target.filter(|old| old.kind == Kind::Dir)
        && is_within(state, from.dir, old.ino)?
    {
        return Err(Errno::NOTEMPTY.into());
    }
    if to.target == Some(moved) {
        return Ok(());
    }

    let attrs = state.cache.inode(moved.ino)?.attrs;
    who.may_remove(&state.cache.inode(from.dir)?.attrs, &attrs)?;
    let new_dir = state.cache.inode(to.dir)?.attrs;
    match to.target {
        Some(old) => may_remove(state, who, to.dir, old, is_dir)?,
        None => who.may(WRITE | SEARCH, &new_dir)?,
    }
    if is_dir && from.dir != to.dir {
        who.may(WRITE, &attrs)?;
        may_hold_directory(&new_dir)?;
    }
    let cost =
        Cost::INODE.times(4) + Cost::DELETE + Cost::entry(&from.name) + Cost::entry(&to.name);
    admit(state, Need { cost, frees: to.target.is_some(), ..Need::default() })?;

    set_entry(state, from.dir, &from.name, [Some(moved), None], now);
    set_entry(state, to.dir, &to.name, [to.target, Some(moved)], now);
    touch(state, moved.ino, now, |inode| inode.attrs.parent = if is_dir { to.dir } else { Ino(0) });
    if let Some(old) = to.target {
        drop_link(state, old, now);
        // The old contents must not be lost to a crash that loses the new ones too.
        state.changes.names.tied.push(moved.ino);
    }
    Ok(())
}

/// Whether `dir` is `ancestor` or lies below it.
fn is_within(state: &mut State, mut dir: Ino, ancestor: Ino) -> Step<bool> {
    while dir != ancestor && dir != Ino::ROOT {
        dir = state.cache.inode(dir)?.attrs.parent;
    }
    Ok(dir == ancestor)
}
