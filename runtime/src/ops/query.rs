//! The names that the runtime deals with for a query, and whether its caller may read them.

use format::{Attrs, Ino, Kind, Seq, Target};
use protocol::query::{Access, Names};
use rustix::io::Errno;

use super::context::Context;
use super::permission::{Credentials, READ, SEARCH};
use crate::store::inode::Inode;
use crate::store::metadata::Metadata;
use crate::store::stall::Step;

/// About the most memory that the changed names of one request take, with their paths.
pub const EXCEPTION_BYTES: usize = 96 << 10;

/// What is at `path` below `top` now. The drive's word is not taken for it, since the name may have
/// been given to another file. No symbolic link is followed.
pub fn resolve(
    metadata: &mut Metadata,
    cx: &Context<'_>,
    who: &Credentials,
    top: Target,
    path: &[u8],
) -> Step<Target> {
    let mut target = top;
    for name in path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
        if target.kind != Kind::Dir {
            return Err(Errno::NOENT.into());
        }
        who.may(SEARCH, &metadata.inode(target.ino, cx.lease())?.attrs)?;
        target = metadata.entry(target.ino, name, cx.lease())?.ok_or(Errno::NOENT)?;
    }
    if !matches!(target.kind, Kind::File | Kind::Dir) {
        return Err(Errno::NOENT.into());
    }
    who.may(needs(target.kind == Kind::Dir), &metadata.inode(target.ino, cx.lease())?.attrs)?;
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
pub fn names(inode: &Inode, checkpointed: Seq, dir: Ino, prefix: Vec<u8>, after: Vec<u8>) -> Names {
    let mut except = Vec::new();
    let mut until = None;
    let mut bytes = 0;
    if inode.is_pending(checkpointed) {
        for name in inode.names.changed_after(&after, checkpointed) {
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
