//! Removing names.

use format::{Ino, Kind, Target};
use rustix::io::Errno;

use super::path::{self, At, Found};
use super::{set_entry, touch};
use crate::ops::context::{Context, Need};
use crate::ops::files::Files;
use crate::ops::outcome::Outcome;
use crate::ops::permission::Credentials;
use crate::store::cost::Cost;
use crate::store::space::Growth;
use crate::store::stall::Step;

pub fn unlink(
    files: &mut Files<'_>,
    cx: &mut Context<'_>,
    who: &Credentials,
    path: At<'_>,
) -> Step<()> {
    let found = path::find(files, cx, who, path, false)?;
    if !found.is_entry() || (found.slash && found.existing()?.kind == Kind::Dir) {
        return Err(Errno::ISDIR.into());
    }
    remove(files, cx, who, &found, false)
}

pub fn rmdir(
    files: &mut Files<'_>,
    cx: &mut Context<'_>,
    who: &Credentials,
    path: At<'_>,
) -> Step<()> {
    let found = path::find(files, cx, who, path, false)?;
    match &*found.name {
        b"" => Err(Errno::BUSY.into()),
        b"." => Err(Errno::INVAL.into()),
        b".." => Err(Errno::NOTEMPTY.into()),
        _ => remove(files, cx, who, &found, true),
    }
}

fn remove(
    files: &mut Files<'_>,
    cx: &mut Context<'_>,
    who: &Credentials,
    found: &Found<'_>,
    as_dir: bool,
) -> Step<()> {
    let target = found.target.ok_or(Errno::NOENT)?;
    may_remove(files, cx, who, found.dir, target, as_dir)?;
    let cost = Cost::INODE.times(2) + Cost::DELETE + Cost::entry(&found.name);
    cx.claim(&[found.dir, target.ino])?;
    cx.admit(files, Need { cost, growth: Growth::Frees, ..Need::default() })?;
    set_entry(files, cx, found.dir, &found.name, [Some(target), None]);
    drop_link(files, cx, target);
    Ok(())
}

/// Checks that a name of `target` may go from `dir`, for one who takes it for a directory or not.
pub(super) fn may_remove(
    files: &mut Files<'_>,
    cx: &mut Context<'_>,
    who: &Credentials,
    dir: Ino,
    target: Target,
    as_dir: bool,
) -> Step<()> {
    let dir = files.metadata.inode(dir, cx.lease())?.attrs;
    let inode = files.metadata.inode(target.ino, cx.lease())?;
    who.may_remove(&dir, &inode.attrs)?;
    match (as_dir, target.kind == Kind::Dir) {
        (true, false) => Err(Errno::NOTDIR.into()),
        (false, true) => Err(Errno::ISDIR.into()),
        (true, true) if inode.size.len > 0 => Err(Errno::NOTEMPTY.into()),
        _ => Ok(()),
    }
}

/// Counts a name of `target` as gone. With its last name it is deleted, unless it is in use.
pub(super) fn drop_link(files: &mut Files<'_>, cx: &mut Context<'_>, Target { ino, kind }: Target) {
    let inode = files.metadata.held(ino);
    let nlink = if kind == Kind::Dir { 0 } else { inode.attrs.nlink.saturating_sub(1) };
    if nlink == 0 && !cx.is_in_use(files, ino) {
        cx.delete(files, ino);
        cx.publish(files, Outcome::Deleted { ino });
    } else {
        touch(files, cx, ino, |inode| inode.attrs.nlink = nlink);
    }
}
