//! Opening files, and making names.

use format::item::ChunkIndex;
use format::redo::Effect;
use format::{Attrs, Ino, Kind, Node, Open, Pointer, Target, Time};
use protocol::queue::Owner;
use rustix::io::Errno;

use super::path::{self, At, Found};
use super::permission::{Credentials, READ, SEARCH, SET_GID, SET_UID, WRITE};
use super::{attrs, set_entry, touch};
use crate::data::{truncate, write};
use crate::log::changes::Cost;
use crate::replica;
use crate::space::admission::{Need, admit};
use crate::state::{State, Step};

/// The most names of a file, as on ext4.
const MAX_LINKS: u32 = 65_000;
/// The most links to a directory, which has one for each directory in it.
const MAX_DIR_LINKS: u32 = i32::MAX as u32;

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
            make(state, (who, who.owner()), &found, Node::new(Kind::File, how.mode), now)?
        }
        Some(_) if exclusive => return Err(Errno::EXIST.into()),
        _ => {
            let target = found.existing()?;
            let writes = how.write || how.truncate;
            match target.kind {
                Kind::Dir if writes || how.create => return Err(Errno::ISDIR.into()),
                Kind::Dir => {}
                _ if how.directory => return Err(Errno::NOTDIR.into()),
                Kind::File => {}
                Kind::Symlink => return Err(Errno::LOOP.into()),
                // Pipes, sockets and devices are the kernel's.
                _ => return Err(Errno::NXIO.into()),
            }
            if writes && state.config.read_only {
                return Err(Errno::ROFS.into());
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

/// Makes a file of any kind, for an owner.
pub fn node(
    state: &mut State,
    by: (&Credentials, Owner),
    at: At<'_>,
    node: Node<'_>,
    now: Time,
) -> Step<Ino> {
    if node.kind == Kind::Symlink {
        path::check(node.text)?;
    }
    let found = path::find(state, by.0, at, false)?;
    Ok(make(state, by, &found, node, now)?.ino)
}

pub fn link(state: &mut State, who: &Credentials, ino: Ino, new: At<'_>, now: Time) -> Step<()> {
    let Attrs { kind, nlink, .. } = state.cache.inode(ino)?.attrs;
    let (target, found) = (Target { ino, kind }, path::find(state, who, new, false)?);
    may_add(state, who, &found, Kind::File)?;
    if target.kind == Kind::Dir {
        return Err(Errno::PERM.into());
    }
    if nlink == 0 {
        return Err(Errno::NOENT.into());
    }
    if nlink >= MAX_LINKS {
        return Err(Errno::MLINK.into());
    }
    replica::claim(state, &[found.dir, ino])?;
    admit(
        state,
        Need { cost: Cost::INODE.times(2) + Cost::entry(&found.name), ..Need::default() },
    )?;
    touch(state, target.ino, now, |inode| inode.attrs.nlink += 1);
    state.versions.withhold(&mut state.space, ino);
    set_entry(state, found.dir, &found.name, [None, Some(target)], now);
    Ok(())
}

/// Checks that the name is free and may be made.
fn may_add(state: &mut State, who: &Credentials, found: &Found<'_>, kind: Kind) -> Step<()> {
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
    Ok(())
}

pub(super) fn may_hold_directory(dir: &Attrs) -> Result<(), Errno> {
    if dir.nlink < MAX_DIR_LINKS { Ok(()) } else { Err(Errno::MLINK) }
}

fn make(
    state: &mut State,
    by: (&Credentials, Owner),
    found: &Found<'_>,
    node: Node<'_>,
    now: Time,
) -> Step<Target> {
    may_add(state, by.0, found, node.kind)?;
    // Anybody may make a whiteout, whose number is 0.
    let is_whiteout = node.kind == Kind::CharDevice && node.device == 0;
    if node.kind.is_device() && !is_whiteout && !by.0.is_root() {
        return Err(Errno::PERM.into());
    }
    let mut need =
        Need { cost: Cost::INODE.times(2) + Cost::entry(&found.name), ..Need::default() };
    if node.kind == Kind::Symlink {
        need.cost += Cost::INODE + Cost::CHUNK + Cost::BLOCK;
        (need.pages, need.bytes) = (1, Pointer::footprint_of(node.text.len()));
    }
    replica::claim(state, &[found.dir])?;
    admit(state, need)?;
    Ok(add(state, by, found, node, now))
}

/// Makes an inode and gives it a name that is free. It has been checked and admitted.
pub(super) fn add(
    state: &mut State,
    (who, (uid, gid)): (&Credentials, Owner),
    found: &Found<'_>,
    Node { kind, mode, device, text }: Node<'_>,
    now: Time,
) -> Target {
    let (dir, is_dir) = (state.cache.held(found.dir).attrs, kind == Kind::Dir);
    let gid = if dir.mode & SET_GID != 0 { dir.gid } else { gid };
    let mode = match kind {
        Kind::Dir => mode & !(SET_UID | SET_GID) | dir.mode & SET_GID,
        Kind::Symlink => 0o777,
        _ if who.is_in(gid) => mode,
        _ => mode & !SET_GID,
    };
    let attrs = Attrs {
        kind,
        mode: mode & 0o7777,
        uid,
        gid,
        nlink: if is_dir { 2 } else { 1 },
        parent: if is_dir { found.dir } else { Ino(0) },
        device: if kind.is_device() { device } else { 0 },
        atime: now,
        mtime: now,
        ctime: now,
        stamp: 0,
    };
    let ino = state.cache.create(attrs);
    state.note(Effect::Create { ino, attrs });
    touch(state, ino, now, |_| ());
    set_entry(state, found.dir, &found.name, [None, Some(Target { ino, kind })], now);
    if kind == Kind::Symlink {
        state.cache.use_chunk(ino, ChunkIndex(0)).expect("an empty file has nothing to fetch");
        write::store(state, ino, 0, text, None);
        state.note(Effect::Link { ino, text });
        state.changes.names.tied.push(ino);
    }
    Target { ino, kind }
}
