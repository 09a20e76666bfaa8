//! The names that the runtime deals with for a query, and whether its caller may read them.

use std::ops::Bound;

use format::{Attrs, Ino, Kind, Target};
use protocol::query::{Access, Names};
use rustix::io::Errno;

use super::changed::is_pending;
use crate::Credentials;
use crate::namespace::permission::{READ, SEARCH};
use crate::state::{State, Step};

/// About the most memory that the changed names of one request take, with their paths.
pub const EXCEPTION_BYTES: usize = 96 << 10;

/// What is at `path` below `top` now. The drive's word is not taken for it, since the name may have
/// been given to another file. No symbolic link is followed.
pub fn resolve(state: &mut State, who: &Credentials, top: Target, path: &[u8]) -> Step<Target> {
    let mut target = top;
    for name in path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
        if target.kind != Kind::Dir {
            return Err(Errno::NOENT.into());
        }
        who.may(SEARCH, &state.cache.inode(target.ino)?.attrs)?;
        target = state.cache.entry(target.ino, name)?.ok_or(Errno::NOENT)?;
    }
    if !matches!(target.kind, Kind::File | Kind::Dir) {
        return Err(Errno::NOENT.into());
    }
    who.may(needs(target.kind == Kind::Dir), &state.cache.inode(target.ino)?.attrs)?;
    Ok(target)
}

fn needs(dir: bool) -> u16 {
    if dir { READ | SEARCH } else { READ }
}

/// The verdict on every file or directory with these permissions. `like` is any inode's attributes.
pub fn judge(who: &Credentials, Access { dir, mode, uid, gid }: Access, like: Attrs) -> bool {
    who.may(needs(dir), &Attrs { mode, uid, gid, ..like }).is_ok()
}

/// The next range of a cached directory for the drive to walk, without the names that have changed.
pub fn names(state: &mut State, dir: Ino, prefix: Vec<u8>, after: Vec<u8>) -> Names {
    let (checkpointed, inode) = (state.ledger.checkpointed(), state.cache.held(dir));
    let (mut except, mut until, mut bytes) = (Vec::new(), None, 0);
    if is_pending(inode, checkpointed) {
        let later = inode.entries.range::<[u8], _>((Bound::Excluded(&after[..]), Bound::Unbounded));
        let changed = later.filter(|(_, (_, tenure))| tenure.pinned_until > checkpointed);
        for (name, _) in changed {
            except.push(name.to_vec());
            bytes += prefix.len() + 2 * name.len() + 4 * size_of::<Vec<u8>>();
            if bytes >= EXCEPTION_BYTES {
                until = Some(name.to_vec());
                break;
            }
        }
    }
    Names { dir, prefix, after, until, except }
}
