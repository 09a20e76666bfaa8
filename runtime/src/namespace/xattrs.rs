//! Extended attributes, under Linux's rules for each namespace.

use format::redo::Effect;
use format::xattrs::{Request, Xattrs};
use format::{Attrs, Ino, Kind, MAX_NAME, Time};
use rustix::io::Errno;

use super::permission::{Credentials, READ, STICKY, WRITE};
use super::touch;
use crate::log::changes::Cost;
use crate::sharing::lease;
use crate::space::admission::{Growth, Need, admit};
use crate::state::{Miss, State, Step};

/// Gives a value, a list of names that each end in a NUL, or nothing.
pub fn serve(
    state: &mut State,
    who: &Credentials,
    ino: Ino,
    request: Request<'_>,
    now: Time,
) -> Step<Vec<u8>> {
    let inode = state.cache.inode(ino)?;
    if let Request::Get { name } | Request::Set { name, .. } | Request::Remove { name } = request {
        may_use(who, &inode.attrs, name, request.is_change())?;
    }
    let old = inode.xattrs.clone().ok_or(Miss::Xattrs(ino))?;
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
    lease::before_change(state, ino, now)?;
    let growth = if new.len() <= old.bytes().len() { Growth::Frees } else { Growth::Adds };
    admit(state, Need { cost: Cost::INODE + Cost::xattrs(&new), growth, ..Need::default() })?;
    touch(state, ino, now, |_| ());
    store(state, ino, &new);
    state.note(Effect::Xattrs { ino, bytes: &new });
    Ok(Vec::new())
}

/// Replaces the attributes of a cached inode.
pub fn store(state: &mut State, ino: Ino, bytes: &[u8]) {
    state.cache.set_xattrs(ino, bytes);
    state.changes.mark_xattrs(ino, state.cache.held(ino));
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
