//! Extended attributes, under Linux's rules for each namespace.

use format::xattrs::{Request, Xattrs};
use format::{Attrs, Ino, Kind, MAX_NAME};
use rustix::io::Errno;

use super::touch;
use crate::ops::context::{Context, Need};
use crate::ops::files::Files;
use crate::ops::outcome::Outcome;
use crate::ops::permission::{Credentials, READ, STICKY, WRITE};
use crate::store::cost::Cost;
use crate::store::space::Growth;
use crate::store::stall::{Miss, Step};

/// Gives a value, a list of names that each end in a NUL, or nothing.
pub fn serve(
    files: &mut Files<'_>,
    cx: &mut Context<'_>,
    who: &Credentials,
    ino: Ino,
    request: Request<'_>,
) -> Step<Vec<u8>> {
    let inode = files.metadata.inode(ino, cx.lease())?;
    if let Request::Get { name } | Request::Set { name, .. } | Request::Remove { name } = request {
        may_use(who, &inode.attrs, name, request.is_change())?;
    }
    let old = inode.xattrs().cloned().ok_or(Miss::Xattrs(ino))?;
    let old = Xattrs::decode(&old).expect("checked before it was cached");
    let (name, value, exists) = match request {
        Request::Get { name } => return Ok(old.get(name).ok_or(Errno::NODATA)?.to_vec()),
        Request::List => {
            let shown =
                old.iter().filter(|(name, _)| who.is_root() || !name.starts_with(b"trusted."));
            return Ok(shown.flat_map(|(name, _)| [name, b"\0"]).flatten().copied().collect());
        }
        Request::Set { name, value, exists } => (name, Some(value), exists),
        Request::Remove { name } => (name, None, Some(true)),
    };
    match (exists, old.get(name)) {
        (Some(true), None) => return Err(Errno::NODATA.into()),
        (Some(false), Some(_)) => return Err(Errno::EXIST.into()),
        _ => {}
    }
    let new = old.with(name, value).ok_or(Errno::NOSPC)?;
    cx.prepare_change(files, ino)?;
    let growth = if new.len() <= old.bytes().len() { Growth::Frees } else { Growth::Adds };
    cx.admit(files, Need { cost: Cost::INODE + Cost::xattrs(&new), growth, ..Need::default() })?;
    touch(files, cx, ino, |_| ());
    store(files, ino, &new);
    cx.publish(files, Outcome::Xattrs { ino, bytes: &new });
    Ok(Vec::new())
}

/// Replaces the attributes of a cached inode.
pub fn store(files: &mut Files<'_>, ino: Ino, bytes: &[u8]) {
    files.metadata.set_xattrs(ino, bytes);
    files.changes.mark_xattrs(ino, files.metadata.held(ino));
}

fn may_use(who: &Credentials, attrs: &Attrs, name: &[u8], change: bool) -> Result<(), Errno> {
    if name.is_empty() || name.len() > MAX_NAME {
        return Err(Errno::RANGE);
    }
    let dot = name.iter().position(|&byte| byte == b'.').ok_or(Errno::OPNOTSUPP)?;
    let allowed = match &name[..dot] {
        b"user" => {
            let guarded = attrs.kind == Kind::Dir && attrs.mode & STICKY != 0 && !who.owns(attrs);
            matches!(attrs.kind, Kind::File | Kind::Dir) && !(change && guarded)
        }
        b"trusted" => who.is_root(),
        // A write would have to take it off again, and a queued write cannot.
        b"security" if name == b"security.capability" => return Err(Errno::OPNOTSUPP),
        b"security" => !change || who.is_root(),
        _ => return Err(Errno::OPNOTSUPP),
    };
    if !allowed {
        return Err(if change { Errno::PERM } else { Errno::NODATA });
    }
    if name.starts_with(b"user.") {
        who.may(if change { WRITE } else { READ }, attrs)?;
    }
    if dot + 1 == name.len() || name.contains(&0) { Err(Errno::INVAL) } else { Ok(()) }
}
