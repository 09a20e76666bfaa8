//! Repeating what an operation did to the namespace: in an earlier run, or on another node.

use format::item::ChunkIndex;
use format::redo::Effect;
use format::{Attrs, Ino, Kind};

use super::{orphans, xattrs};
use crate::cache::Name;
use crate::data::write;
use crate::log::changes::Cost;
use crate::space::admission::{Need, admit};
use crate::state::{State, Step};

/// Applies all of `effects` or none, with room for `more`. Each subject is cached, or made by one
/// of them. Effects on contents are passed over.
pub fn apply(state: &mut State, effects: &[Effect<'_>], more: Cost) -> Step<()> {
    let mut need = Need { cost: more, promised: true, ..Need::default() };
    for effect in effects {
        need.cost += match *effect {
            Effect::Entry { name, .. } => Cost::entry(name),
            Effect::Link { .. } => Cost::INODE + Cost::CHUNK + Cost::BLOCK,
            Effect::Xattrs { bytes, .. } => Cost::INODE + Cost::xattrs(bytes),
            _ => Cost::INODE + Cost::DELETE,
        };
        need.pages += usize::from(matches!(effect, Effect::Link { .. }));
    }
    admit(state, need)?;

    for &effect in effects.iter().filter(|effect| !effect.is_of_contents()) {
        match effect {
            Effect::Create { ino, attrs } => state.cache.create_as(ino, attrs),
            _ if state.cache.peek(effect.subject()).is_none() => continue,
            Effect::Delete { ino } => {
                let attrs = Attrs { nlink: 0, ..state.cache.held(ino).attrs };
                set_attrs(state, ino, attrs, 0);
            }
            Effect::Attrs { ino, attrs, entries } => set_attrs(state, ino, attrs, entries),
            Effect::Entry { dir, name, target, fresh } => {
                let name = Name::from(name);
                if let Some(&(Some(old), _)) = state.cache.held(dir).entries.get(&name) {
                    state.mirror.name_goes(dir, &name, old.ino);
                }
                if let Some(target) = target {
                    state.versions.withhold(&mut state.space, target.ino);
                }
                state.cache.set_entry(dir, &name, target);
                state.changes.mark_entry(&mut state.cache, dir, name, fresh);
            }
            Effect::Link { ino, text } => {
                state
                    .cache
                    .use_chunk(ino, ChunkIndex(0))
                    .expect("an empty file has nothing to fetch");
                write::store(state, ino, 0, text, None);
            }
            Effect::Xattrs { ino, bytes } => xattrs::store(state, ino, bytes),
            Effect::Resize { .. }
            | Effect::Write { .. }
            | Effect::Queued { .. }
            | Effect::Punch { .. } => {}
        }
        state.note(effect);
    }
    Ok(())
}

/// Whether an inode outlasts its last name depends on who uses it here and now.
fn set_attrs(state: &mut State, ino: Ino, attrs: Attrs, entries: u64) {
    let inode = state.cache.held(ino);
    if attrs.nlink == 0 && inode.opens == 0 && !state.mirror.knows(ino) {
        state.changes.doomed.retain(|&doomed| doomed != ino);
        return orphans::delete(state, ino);
    }
    let old = std::mem::replace(&mut inode.attrs, attrs);
    inode.size.len = if attrs.kind == Kind::Dir { entries } else { inode.size.len };
    state.changes.mark_attrs(ino, inode);
    super::attrs::withhold_if_opened_up(state, ino, old);
}
