//! Changing modes, owners and times.

use format::{Ino, Kind, SetAttrs, Time};
use rustix::io::Errno;

use super::permission::{Credentials, SET_GID, without_privileges};
use super::touch;
use crate::log::changes::Cost;
use crate::space::admission::{Need, admit};
use crate::state::{State, Step};

pub fn set(state: &mut State, who: &Credentials, ino: Ino, set: SetAttrs, now: Time) -> Step<()> {
    let old = state.cache.inode(ino)?.attrs;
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
    // The inode does not grow, so a full device need not refuse this.
    admit(state, Need { cost: Cost::INODE, frees: true, ..Need::default() })?;

    touch(state, ino, now, |inode| {
        let attrs = &mut inode.attrs;
        (attrs.uid, attrs.gid) = (set.uid.unwrap_or(old.uid), set.gid.unwrap_or(old.gid));
        (attrs.atime, attrs.mtime) =
            (set.atime.unwrap_or(old.atime), set.mtime.unwrap_or(old.mtime));
        attrs.mode = match set.mode {
            Some(mode) if who.is_in(attrs.gid) => mode & 0o7777,
            Some(mode) => mode & 0o7777 & !SET_GID,
            None if set.uid.or(set.gid).is_some() && old.kind != Kind::Dir => {
                without_privileges(old.mode)
            }
            None => old.mode,
        };
    });
    Ok(())
}

/// Takes the set-id bits off a file whose contents have just been changed, unless root did that.
/// The mode is logged with the contents.
pub fn after_write(state: &mut State, ino: Ino, by_root: bool) {
    if !by_root {
        let attrs = &mut state.cache.held(ino).attrs;
        attrs.mode = without_privileges(attrs.mode);
    }
}
