//! Changing modes, owners and times.

use format::{Attrs, Ino, Kind, SetAttrs, Time};
use rustix::io::Errno;

use super::touch;
use crate::ops::context::{Context, Need};
use crate::ops::files::Files;
use crate::ops::permission::{Credentials, SET_GID, without_privileges};
use crate::store::cost::Cost;
use crate::store::space::Growth;
use crate::store::stall::Step;

pub fn set(
    files: &mut Files<'_>,
    cx: &mut Context<'_>,
    who: &Credentials,
    ino: Ino,
    set: SetAttrs,
) -> Step<()> {
    let old = files.metadata.inode(ino, cx.lease())?.attrs;
    if set == SetAttrs::default() {
        return Ok(());
    }
    if ![set.atime, set.mtime].into_iter().flatten().all(Time::is_valid) {
        return Err(Errno::INVAL.into());
    }
    if set.mode.is_some() && old.kind == Kind::Symlink {
        return Err(Errno::OPNOTSUPP.into());
    }
    let allowed = who.owns(&old)
        && set.uid.is_none_or(|uid| uid == old.uid || who.is_root())
        && set.gid.is_none_or(|gid| gid == old.gid || who.is_in(gid));
    if !allowed {
        return Err(Errno::PERM.into());
    }
    cx.prepare_change(files, ino)?;
    if set.mode.is_some_and(|mode| mode != without_privileges(mode)) {
        cx.prepare_privileges(ino)?;
    }
    // The inode does not grow, so a full device need not refuse this.
    cx.admit(files, Need { cost: Cost::INODE, growth: Growth::Overwrites, ..Need::default() })?;

    touch(files, cx, ino, |inode| {
        let attrs = &mut inode.attrs;
        attrs.uid = set.uid.unwrap_or(old.uid);
        attrs.gid = set.gid.unwrap_or(old.gid);
        attrs.atime = set.atime.unwrap_or(old.atime);
        attrs.mtime = set.mtime.unwrap_or(old.mtime);
        attrs.mode = match set.mode {
            Some(mode) if who.is_in(attrs.gid) => mode & 0o7777,
            Some(mode) => mode & 0o7777 & !SET_GID,
            None if set.uid.or(set.gid).is_some() && old.kind != Kind::Dir => {
                without_privileges(old.mode)
            }
            None => old.mode,
        };
    });
    withhold_if_opened_up(files, cx, ino, old);
    Ok(())
}

/// Keeps a file's earlier version from those who could not read it under its `old` attributes.
pub fn withhold_if_opened_up(files: &mut Files<'_>, cx: &mut Context<'_>, ino: Ino, old: Attrs) {
    let new = files.metadata.held(ino).attrs;
    if (new.uid, new.gid) != (old.uid, old.gid) || new.mode & !old.mode & 0o444 != 0 {
        cx.withhold_version(files, ino);
    }
}

/// Takes the set-id bits off a file whose contents have just been changed, unless root did that.
/// The write was admitted with room for the inode.
pub fn after_write(files: &mut Files<'_>, cx: &mut Context<'_>, ino: Ino, by_root: bool) {
    if by_root {
        return;
    }
    let mode = files.metadata.held(ino).attrs.mode;
    if mode != without_privileges(mode) {
        touch(files, cx, ino, |inode| inode.attrs.mode = without_privileges(mode));
    }
}
