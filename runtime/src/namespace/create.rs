//! Opening files, and making names.

use format::item::ChunkIndex;
use format::redo::Effect;
use format::{Attrs, Ino, Kind, Open, Pointer, Target, Time};
use rustix::io::Errno;

use super::path::{self, Found};
use super::permission::{Credentials, READ, SEARCH, SET_GID, SET_UID, WRITE};
use super::{attrs, set_entry, touch};
use crate::data::{truncate, write};
use crate::log::changes::Cost;
use crate::space::admission::{Need, admit};
use crate::state::{State, Step};

/// The most hard links to a file, and the most directories in one.
const MAX_LINKS: u32 = i32::MAX as u32;

/// Opens a file or directory, and counts the descriptor.
pub fn open(
    state: &mut State,
    who: &Credentials,
    path: &[u8],
    how: Open,
    now: Time,
) -> Step<Target> {
    if how.create && how.directory {
        return Err(Errno::INVAL.into());
    }
    let exclusive = how.create && how.exclusive;
    let follow = !(exclusive || how.no_follow) || (!how.create && path.ends_with(b"/"));
    let found = path::find(state, who, path, follow)?;
    let target = match found.target {
        _ if how.create && found.slash && found.is_entry() => return Err(Errno::ISDIR.into()),
        None if how.create => {
            make(state, who, &found, (Kind::File, how.mode), Need::default(), now)?
        }
        Some(_) if exclusive => return Err(Errno::EXIST.into()),
        _ => {
            let target = found.existing()?;
            let writes = how.write || how.truncate;
            match target.kind {
                Kind::Dir if writes || how.create => return Err(Errno::ISDIR.into()),
                Kind::File | Kind::Symlink if how.directory => return Err(Errno::NOTDIR.into()),
                Kind::Symlink => return Err(Errno::LOOP.into()),
                Kind::File | Kind::Dir => {}
            }
            let access = if how.read { READ } else { 0 } | if writes { WRITE } else { 0 };
            who.may(access, &state.cache.inode(target.ino)?.attrs)?;
            if how.truncate {
                truncate::empty(state, target.ino, now)?;
                attrs::after_write(state, target.ino, who.is_root(), now);
            }
            target
        }
    };
    state.cache.held(target.ino).opens += 1;
    Ok(target)
}

pub fn mkdir(state: &mut State, who: &Credentials, path: &[u8], mode: u16, now: Time) -> Step<()> {
    let found = path::find(state, who, path, false)?;
    make(state, who, &found, (Kind::Dir, mode & !(SET_UID | SET_GID)), Need::default(), now)
        .map(drop)
}

pub fn symlink(
    state: &mut State,
    who: &Credentials,
    text: &[u8],
    path: &[u8],
    now: Time,
) -> Step<()> {
    path::check(text)?;
    let found = path::find(state, who, path, false)?;
    let cost = Cost::INODE + Cost::CHUNK + Cost::BLOCK;
    let data =
        Need { pages: 1, growth: Pointer::footprint_of(text.len()), cost, ..Need::default() };
    let ino = make(state, who, &found, (Kind::Symlink, 0o777), data, now)?.ino;
    state.cache.use_chunk(ino, ChunkIndex(0)).expect("an empty file has nothing to fetch");
    write::store(state, ino, 0, text);
    state.note(Effect::Link { ino, text });
    state.changes.names.tied.push(ino);
    Ok(())
}

pub fn link(
    state: &mut State,
    who: &Credentials,
    existing: &[u8],
    new: &[u8],
    now: Time,
) -> Step<()> {
    let target = path::resolve(state, who, existing, false)?;
    let found = path::find(state, who, new, false)?;
    may_add(state, who, &found, Kind::File)?;
    if target.kind == Kind::Dir {
        return Err(Errno::PERM.into());
    }
    if state.cache.held(target.ino).attrs.nlink >= MAX_LINKS {
        return Err(Errno::MLINK.into());
    }
    admit(
        state,
        Need { cost: Cost::INODE.times(2) + Cost::entry(&found.name), ..Need::default() },
    )?;
    touch(state, target.ino, now, |inode| inode.attrs.nlink += 1);
    set_entry(state, found.dir, &found.name, [None, Some(target)], now);
    Ok(())
}

/// Checks that the name is free and may be made. Gives the directory's attributes.
fn may_add(state: &mut State, who: &Credentials, found: &Found<'_>, kind: Kind) -> Step<Attrs> {
    if found.target.is_some() {
        return Err(Errno::EXIST.into());
    }
    if found.slash && kind != Kind::Dir {
        return Err(Errno::NOENT.into());
    }
    let dir = state.cache.inode(found.dir)?.attrs;
    who.may(WRITE | SEARCH, &dir)?;
    if kind == Kind::Dir {
        may_hold_directory(&dir)?;
    }
    Ok(dir)
}

pub(super) fn may_hold_directory(dir: &Attrs) -> Result<(), Errno> {
    if dir.nlink < MAX_LINKS { Ok(()) } else { Err(Errno::MLINK) }
}

/// Makes an inode and its name. `data` is what the caller will go on to write into it.
fn make(
    state: &mut State,
    who: &Credentials,
    found: &Found<'_>,
    (kind, mode): (Kind, u16),
    data: Need,
    now: Time,
) -> Step<Target> {
    let dir = may_add(state, who, found, kind)?;
    admit(
        state,
        Need { cost: data.cost + Cost::INODE.times(2) + Cost::entry(&found.name), ..data },
    )?;

    let (inherits, is_dir) = (dir.mode & SET_GID != 0, kind == Kind::Dir);
    let gid = if inherits { dir.gid } else { who.gid };
    let mode = match is_dir {
        true => mode | dir.mode & SET_GID,
        false if who.is_in(gid) => mode,
        false => mode & !SET_GID,
    };
    let attrs = Attrs {
        kind,
        mode: mode & 0o7777,
        uid: who.uid,
        gid,
        nlink: if is_dir { 2 } else { 1 },
        parent: if is_dir { found.dir } else { Ino(0) },
        atime: now,
        mtime: now,
        ctime: now,
    };
    let ino = state.cache.create(attrs);
    state.note(Effect::Create { ino, attrs });
    touch(state, ino, now, |_| ());
    set_entry(state, found.dir, &found.name, [None, Some(Target { ino, kind })], now);
    Ok(Target { ino, kind })
}
