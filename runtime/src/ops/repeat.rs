//! Repeating what an operation did to the namespace: in an earlier run, or on another node.

use format::cluster::Run;
use format::redo::Effect;
use format::{Attrs, Ino, Kind};
use rustix::io::Errno;
use smallvec::SmallVec;

use super::context::{Context, Need};
use super::files::Files;
use super::namespace::{attrs, xattrs};
use super::outcome::Outcome;
use super::write;
use crate::store::cost::Cost;
use crate::store::directory::Name;
use crate::store::stall::Step;

/// Applies all of `effects` or none, with room for `more`. Each subject is cached, or made by one
/// of them. Effects on contents are passed over.
pub fn apply(
    files: &mut Files<'_>,
    cx: &mut Context<'_>,
    effects: &[Effect<'_>],
    more: Cost,
) -> Step<()> {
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
    cx.admit(files, need)?;

    for &effect in effects.iter().filter(|effect| !effect.is_of_contents()) {
        let mut displaced = None;
        match effect {
            Effect::Create { ino, attrs } => files.metadata.create_as(ino, attrs),
            _ if files.metadata.peek(effect.subject()).is_none() => continue,
            Effect::Delete { ino } => {
                let attrs = Attrs { nlink: 0, ..files.metadata.held(ino).attrs };
                set_attrs(files, cx, ino, attrs, 0);
            }
            Effect::Attrs { ino, attrs, entries } => set_attrs(files, cx, ino, attrs, entries),
            Effect::Entry { dir, name, target, fresh } => {
                displaced =
                    files.metadata.held(dir).names.cached(name).flatten().map(|old| old.ino);
                if let Some(target) = target {
                    cx.withhold_version(files, target.ino);
                }
                files.metadata.set_entry(dir, name, target);
                files.changes.mark_entry(files.metadata, dir, Name::from(name), fresh);
            }
            Effect::Link { ino, text } => write::apply_link(files, cx, ino, text),
            Effect::Xattrs { ino, bytes } => xattrs::store(files, ino, bytes),
            Effect::Resize { .. }
            | Effect::Write { .. }
            | Effect::Queued { .. }
            | Effect::Punch { .. } => {}
        }
        cx.publish(files, Outcome::Repeated { effect: &effect, displaced });
    }
    Ok(())
}

/// Whether an inode outlasts its last name depends on who uses it here and now.
fn set_attrs(files: &mut Files<'_>, cx: &mut Context<'_>, ino: Ino, attrs: Attrs, entries: u64) {
    if attrs.nlink == 0 && !cx.is_in_use(files, ino) {
        files.changes.unlist_doomed(ino);
        return cx.delete(files, ino);
    }
    let inode = files.metadata.held(ino);
    let old = std::mem::replace(&mut inode.attrs, attrs);
    inode.size.len = if attrs.kind == Kind::Dir { entries } else { inode.size.len };
    files.changes.mark_attrs(ino, inode);
    attrs::withhold_if_opened_up(files, cx, ino, old);
}

/// A change does not fit this node's files, so the two have diverged.
pub const MISFIT: Errno = Errno::PROTO;

/// Makes sure that `names` can be applied: their subjects are cached, and of the right kinds.
fn check(files: &mut Files<'_>, cx: &mut Context<'_>, names: &[Effect<'_>]) -> Step<()> {
    let mut made = SmallVec::<[(Ino, Kind); 2]>::new();
    for effect in names {
        let ino = effect.subject();
        let new = made.iter().find(|it| it.0 == ino).map(|it| it.1);
        let mut kind = || {
            new.map_or_else(|| files.metadata.inode(ino, cx.lease()).map(|it| it.attrs.kind), Ok)
        };
        let fits = match *effect {
            Effect::Create { attrs, .. } => {
                cx.prepare_rebirth(files, ino)?;
                made.push((ino, attrs.kind));
                new.is_none() && files.metadata.peek(ino).is_none()
            }
            Effect::Attrs { attrs, .. } => kind()? == attrs.kind,
            Effect::Entry { .. } => kind()? == Kind::Dir,
            Effect::Link { .. } => new == Some(Kind::Symlink),
            _ => kind().map(|_| true)?,
        };
        if !fits || cx.may_change(ino) {
            return Err(MISFIT.into());
        }
    }
    Ok(())
}

/// Applies the effects on the namespace of one operation of the node `origin` at once, and stamps all
/// that it has changed. `held` are the files whose contents it changed, and the orphans.
pub fn end_operation(
    files: &mut Files<'_>,
    cx: &mut Context<'_>,
    origin: Run,
    names: &[Effect<'_>],
    held: &[Ino],
    stamp: Option<u64>,
) -> Step<()> {
    check(files, cx, names)?;
    apply(files, cx, names, Cost::INODE.times(held.len() as u64))?;
    for effect in names {
        match *effect {
            Effect::Create { ino, .. } => cx.note_foreign_creation(files, ino),
            // Its origin does not have it open, whatever became of the last seal.
            Effect::Delete { ino } | Effect::Attrs { ino, attrs: Attrs { nlink: 0, .. }, .. } => {
                cx.seal_here(files, ino)
            }
            _ => {}
        }
    }
    for &ino in held {
        cx.hold_for_rewrite(files, ino, origin);
    }
    if let Some(stamp) = stamp {
        for ino in names.iter().map(Effect::subject).chain(held.iter().copied()) {
            cx.restamp(files, ino, stamp);
        }
    }
    Ok(())
}
