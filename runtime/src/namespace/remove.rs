//! Removing names.

use format::redo::Effect;
use format::{Ino, Kind, Target, Time};
use rustix::io::Errno;

use super::path::{self, At, Found};
use super::permission::Credentials;
use super::{orphans, set_entry, touch};
use crate::log::changes::Cost;
use crate::space::admission::{Growth, Need, admit};
use crate::state::{State, Step};

pub fn unlink(state: &mut State, who: &Credentials, path: At<'_>, now: Time) -> Step<()> {
    let found = path::find(state, who, path, false)?;
    if !found.is_entry() || (found.slash && found.existing()?.kind == Kind::Dir) {
        return Err(Errno::ISDIR.into());
    }
    remove(state, who, &found, false, now)
}

pub fn rmdir(state: &mut State, who: &Credentials, path: At<'_>, now: Time) -> Step<()> {
    let found = path::find(state, who, path, false)?;
    match &*found.name {
        b"" => Err(Errno::BUSY.into()),
        b"." => Err(Errno::INVAL.into()),
        b".." => Err(Errno::NOTEMPTY.into()),
        _ => remove(state, who, &found, true, now),
    }
}

fn remove(
    state: &mut State,
    who: &Credentials,
    found: &Found<'_>,
    as_dir: bool,
    now: Time,
) -> Step<()> {
    let target = found.target.ok_or(Errno::NOENT)?;
    may_remove(state, who, found.dir, target, as_dir)?;
    let cost = Cost::INODE.times(2) + Cost::DELETE + Cost::entry(&found.name);
    crate::replica::claim(state, &[found.dir, target.ino])?;
    admit(state, Need { cost, growth: Growth::Frees, ..Need::default() })?;
    set_entry(state, found.dir, &found.name, [Some(target), None], now);
    drop_link(state, target, now);
    Ok(())
}

/// Checks that a name of `target` may go from `dir`, for one who takes it for a directory or not.
pub(super) fn may_remove(
    state: &mut State,
    who: &Credentials,
    dir: Ino,
    target: Target,
    as_dir: bool,
) -> Step<()> {
    let dir = state.cache.inode(dir)?.attrs;
    let inode = state.cache.inode(target.ino)?;
    who.may_remove(&dir, &inode.attrs)?;
    match (as_dir, target.kind == Kind::Dir) {
        (true, false) => Err(Errno::NOTDIR.into()),
        (false, true) => Err(Errno::ISDIR.into()),
        (true, true) if inode.size.len > 0 => Err(Errno::NOTEMPTY.into()),
        _ => Ok(()),
    }
}

/// Counts a name of `target` as gone. With its last name it is deleted, unless it is in use.
pub(super) fn drop_link(state: &mut State, Target { ino, kind }: Target, now: Time) {
    let inode = state.cache.held(ino);
    let nlink = if kind == Kind::Dir { 0 } else { inode.attrs.nlink.saturating_sub(1) };
    if nlink == 0 && inode.opens == 0 && !state.mirror.knows(ino) {
        orphans::delete(state, ino);
        state.note(Effect::Delete { ino });
    } else {
        touch(state, ino, now, |inode| inode.attrs.nlink = nlink);
    }
}
