//! Opening files, and making names.

use format::{Attrs, Ino, Kind, Node, Open, Pointer, Target};
use protocol::queue::Owner;
use rustix::io::Errno;

use super::path::{self, At, Found};
use super::{attrs, set_entry, touch};
use crate::ops::context::{Context, Need};
use crate::ops::files::Files;
use crate::ops::outcome::Outcome;
use crate::ops::permission::{Credentials, READ, SEARCH, SET_GID, SET_UID, WRITE};
use crate::ops::{truncate, write};
use crate::store::cost::Cost;
use crate::store::stall::Step;

/// The most names of a file, as on ext4.
const MAX_LINKS: u32 = 65_000;
/// The most links to a directory, which has one for each directory in it.
const MAX_DIR_LINKS: u32 = i32::MAX as u32;

/// Opens a file or directory, and counts the descriptor.
pub fn open(
    files: &mut Files<'_>,
    cx: &mut Context<'_>,
    who: &Credentials,
    path: &[u8],
    how: Open,
) -> Step<Target> {
    if how.create && how.directory {
        return Err(Errno::INVAL.into());
    }
    let exclusive = how.create && how.exclusive;
    let follow = !(exclusive || how.no_follow) || (!how.create && path.ends_with(b"/"));
    let found = path::find(files, cx, who, path, follow)?;
    let target = match found.target {
        _ if how.create && found.slash && found.is_entry() => return Err(Errno::ISDIR.into()),
        None if how.create => {
            make(files, cx, (who, who.owner()), &found, Node::new(Kind::File, how.mode))?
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
            if writes && cx.is_read_only() {
                return Err(Errno::ROFS.into());
            }
            let access = if how.read { READ } else { 0 } | if writes { WRITE } else { 0 };
            who.may(access, &files.metadata.inode(target.ino, cx.lease())?.attrs)?;
            if how.truncate {
                truncate::empty(files, cx, target.ino)?;
                attrs::after_write(files, cx, target.ino, who.is_root());
            }
            target
        }
    };
    files.metadata.held(target.ino).open();
    Ok(target)
}

/// Opens an inode of any kind by its number, with permissions already checked.
pub fn open_inode(
    files: &mut Files<'_>,
    cx: &mut Context<'_>,
    ino: Ino,
    write: bool,
) -> Step<Target> {
    let inode = files.metadata.inode(cx.check_known(ino)?, cx.lease())?;
    if write && inode.attrs.kind != Kind::File {
        return Err(Errno::INVAL.into());
    }
    inode.open();
    Ok(Target { ino, kind: inode.attrs.kind })
}

/// Makes a file of any kind, for an owner.
pub fn node(
    files: &mut Files<'_>,
    cx: &mut Context<'_>,
    by: (&Credentials, Owner),
    at: At<'_>,
    node: Node<'_>,
) -> Step<Ino> {
    if node.kind == Kind::Symlink {
        path::check(node.text)?;
    }
    let found = path::find(files, cx, by.0, at, false)?;
    Ok(make(files, cx, by, &found, node)?.ino)
}

pub fn link(
    files: &mut Files<'_>,
    cx: &mut Context<'_>,
    who: &Credentials,
    ino: Ino,
    new: At<'_>,
) -> Step<()> {
    let Attrs { kind, nlink, .. } = files.metadata.inode(ino, cx.lease())?.attrs;
    let (target, found) = (Target { ino, kind }, path::find(files, cx, who, new, false)?);
    may_add(files, cx, who, &found, Kind::File)?;
    if target.kind == Kind::Dir {
        return Err(Errno::PERM.into());
    }
    if nlink == 0 {
        return Err(Errno::NOENT.into());
    }
    if nlink >= MAX_LINKS {
        return Err(Errno::MLINK.into());
    }
    cx.claim(&[found.dir, ino])?;
    cx.admit(
        files,
        Need { cost: Cost::INODE.times(2) + Cost::entry(&found.name), ..Need::default() },
    )?;
    touch(files, cx, target.ino, |inode| inode.attrs.nlink += 1);
    cx.withhold_version(files, ino);
    set_entry(files, cx, found.dir, &found.name, [None, Some(target)]);
    Ok(())
}

/// Checks that the name is free and may be made.
fn may_add(
    files: &mut Files<'_>,
    cx: &mut Context<'_>,
    who: &Credentials,
    found: &Found<'_>,
    kind: Kind,
) -> Step<()> {
    if found.target.is_some() {
        return Err(Errno::EXIST.into());
    }
    if found.slash && kind != Kind::Dir {
        return Err(Errno::NOENT.into());
    }
    let dir = files.metadata.inode(found.dir, cx.lease())?.attrs;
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
    files: &mut Files<'_>,
    cx: &mut Context<'_>,
    by: (&Credentials, Owner),
    found: &Found<'_>,
    node: Node<'_>,
) -> Step<Target> {
    may_add(files, cx, by.0, found, node.kind)?;
    // Anybody may make a whiteout, whose number is 0.
    let is_whiteout = node.kind == Kind::CharDevice && node.device == 0;
    if node.kind.is_device() && !is_whiteout && !by.0.is_root() {
        return Err(Errno::PERM.into());
    }
    let mut need =
        Need { cost: Cost::INODE.times(2) + Cost::entry(&found.name), ..Need::default() };
    if node.kind == Kind::Symlink {
        need.cost += Cost::INODE + Cost::CHUNK + Cost::BLOCK;
        need.pages = 1;
        need.bytes = Pointer::footprint_of(node.text.len());
    }
    cx.claim(&[found.dir])?;
    cx.admit(files, need)?;
    Ok(add(files, cx, by, found, node))
}

/// Makes an inode and gives it a name that is free. It has been checked and admitted.
pub(super) fn add(
    files: &mut Files<'_>,
    cx: &mut Context<'_>,
    (who, (uid, gid)): (&Credentials, Owner),
    found: &Found<'_>,
    Node { kind, mode, device, text }: Node<'_>,
) -> Target {
    let (dir, is_dir) = (files.metadata.held(found.dir).attrs, kind == Kind::Dir);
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
        atime: cx.now(),
        mtime: cx.now(),
        ctime: cx.now(),
        stamp: 0,
    };
    let ino = files.metadata.create(attrs);
    cx.publish(files, Outcome::Created { ino });
    touch(files, cx, ino, |_| ());
    set_entry(files, cx, found.dir, &found.name, [None, Some(Target { ino, kind })]);
    if kind == Kind::Symlink {
        write::apply_link(files, cx, ino, text);
        cx.publish(files, Outcome::Link { ino, text });
        files.changes.tie(ino);
    }
    Target { ino, kind }
}
