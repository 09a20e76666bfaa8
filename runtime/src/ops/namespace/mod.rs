//! Names and attributes. Each operation here makes all of its checks and is admitted before it
//! changes anything, and a directory's counts change in the same step as its entries. So the
//! namespace between two operations is always whole, and that is when transactions take it.

pub mod attrs;
pub mod create;
pub mod path;
pub mod remove;
pub mod rename;
pub mod xattrs;

use format::{Ino, Kind, Target};

use super::context::Context;
use super::files::Files;
use super::outcome::Outcome;
use crate::store::directory::Name;
use crate::store::inode::Inode;

/// Changes the attributes of an inode that the operation has used, and publishes that.
fn touch(files: &mut Files<'_>, cx: &mut Context<'_>, ino: Ino, change: impl FnOnce(&mut Inode)) {
    let inode = files.metadata.held(ino);
    change(inode);
    inode.attrs.ctime = cx.now();
    files.changes.mark_attrs(ino, inode);
    cx.publish(files, Outcome::Attrs { ino });
}

/// Changes what `name` refers to, from `old` to `new`, keeps the directory's counts, and publishes
/// that.
fn set_entry(
    files: &mut Files<'_>,
    cx: &mut Context<'_>,
    dir: Ino,
    name: &[u8],
    [old, new]: [Option<Target>; 2],
) {
    debug_assert_eq!(
        files.metadata.held(dir).names.cached(name).flatten(),
        old,
        "the name is as the operation found it"
    );
    let is_dir =
        |target: Option<Target>| u32::from(target.is_some_and(|target| target.kind == Kind::Dir));
    let now = cx.now();
    touch(files, cx, dir, |dir| {
        dir.size.len = dir.size.len + u64::from(new.is_some()) - u64::from(old.is_some());
        dir.attrs.nlink = dir.attrs.nlink + is_dir(new) - is_dir(old);
        dir.attrs.mtime = now;
    });
    files.metadata.set_entry(dir, name, new);
    files.changes.mark_entry(files.metadata, dir, Name::from_slice(name), old.is_none());
    cx.publish(files, Outcome::Entry { dir, name, old, new });
}
