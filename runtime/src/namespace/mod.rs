//! Names and attributes.

pub mod attrs;
pub mod create;
pub mod effects;
pub mod list;
pub mod orphans;
pub mod path;
pub mod permission;
pub mod remove;
pub mod rename;
pub mod xattrs;

use format::redo::Effect;
use format::{Ino, Kind, Target, Time};

use crate::cache::{Inode, Name};
use crate::state::State;

/// Changes the attributes of an inode that the operation has used.
fn touch(state: &mut State, ino: Ino, now: Time, change: impl FnOnce(&mut Inode)) {
    let inode = state.cache.held(ino);
    change(inode);
    inode.attrs.ctime = now;
    state.changes.mark_attrs(ino, inode);
    state.sharing.invalidate(inode);
    state.mirror.attrs_change(ino);
    let effect = Effect::Attrs { ino, attrs: inode.attrs, entries: inode.size.len };
    state.note(effect);
}

/// Changes what `name` refers to, from `old` to `new`, and keeps the directory's counts.
fn set_entry(state: &mut State, dir: Ino, name: &[u8], [old, new]: [Option<Target>; 2], now: Time) {
    let is_dir =
        |target: Option<Target>| u32::from(target.is_some_and(|target| target.kind == Kind::Dir));
    touch(state, dir, now, |dir| {
        dir.size.len = dir.size.len + u64::from(new.is_some()) - u64::from(old.is_some());
        dir.attrs.nlink = dir.attrs.nlink + is_dir(new) - is_dir(old);
        dir.attrs.mtime = now;
    });
    if let Some(old) = old {
        state.mirror.name_goes(dir, name, old.ino);
    }
    state.note(Effect::Entry { dir, name, target: new, fresh: old.is_none() });
    let name = Name::from_slice(name);
    state.cache.set_entry(dir, &name, new);
    state.changes.mark_entry(&mut state.cache, dir, name, old.is_none());
}
