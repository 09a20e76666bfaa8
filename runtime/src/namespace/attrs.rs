//! Reading attributes, and changing modes, owners and times.

use format::{Attrs, Ino, Kind, SetAttrs, Stat, Time};
use rustix::io::Errno;

use super::permission::{Credentials, SET_GID, without_privileges};
use super::{path, touch};
use crate::engine::Engine;
use crate::log::changes::Cost;
use crate::sharing::{lease, publish};
use crate::space::admission::{Growth, Need, admit};
use crate::state::{Shortage, Stall, State, Step};

/// The attributes and size of the file at `path`, with every write to it that has been queued.
pub async fn stat(
    engine: &Engine,
    who: &Credentials,
    path: &[u8],
    follow: bool,
) -> Result<Stat, Errno> {
    let mut drained = None;
    loop {
        let (stat, writer) = engine
            .run(|state| {
                let ino = path::resolve(state, who, path, follow)?.ino;
                let inode = state.cache.held(ino);
                Ok((inode.stat(ino), lease::writer(inode)))
            })
            .await?;
        match writer {
            Some(client) if drained.replace(stat.ino) != Some(stat.ino) => {
                publish::drain(engine, client).await?
            }
            _ => return Ok(stat),
        }
    }
}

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
    lease::before_change(state, ino, now)?;
    // A client can rewrite its log, so a program's bytes must have left there before it gets privileges.
    if set.mode.is_some_and(|mode| mode != without_privileges(mode))
        && !state.rounds.has_finished(state.cache.held(ino).queued_until)
    {
        state.rounds.want_one();
        return Err(Stall::Wait(Shortage::Passing));
    }
    // The inode does not grow, so a full device need not refuse this.
    admit(state, Need { cost: Cost::INODE, growth: Growth::Overwrites, ..Need::default() })?;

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
    withhold_if_opened_up(state, ino, old);
    Ok(())
}

/// Keeps a file's earlier version from those who could not read it under its `old` attributes.
pub fn withhold_if_opened_up(state: &mut State, ino: Ino, old: Attrs) {
    let new = state.cache.held(ino).attrs;
    if (new.uid, new.gid) != (old.uid, old.gid) || new.mode & !old.mode & 0o444 != 0 {
        state.versions.withhold(&mut state.space, ino);
    }
}

/// Takes the set-id bits off a file whose contents have just been changed, unless root did that.
/// The write was admitted with room for the inode.
pub fn after_write(state: &mut State, ino: Ino, by_root: bool, now: Time) {
    if by_root {
        return;
    }
    let mode = state.cache.held(ino).attrs.mode;
    if mode != without_privileges(mode) {
        touch(state, ino, now, |inode| inode.attrs.mode = without_privileges(mode));
    }
}
