//! Repeating another node's changes.

use bdev::GRACE;
use format::cluster::Run;
use format::item::ChunkIndex;
use format::redo::Effect;
use format::{Attrs, Ino, Kind};
use protocol::cluster::Change;
use rustix::io::Errno;
use smallvec::SmallVec;

use super::copy::Held;
use crate::cache::UNLOGGED;
use crate::data::patience::patiently;
use crate::data::write::{self, Origin};
use crate::data::{Writer, holes, truncate};
use crate::engine::Engine;
use crate::log::changes::Cost;
use crate::log::{journal, staging};
use crate::mirror::Caller;
use crate::namespace::{effects, orphans};
use crate::state::{Shortage, Stall, State, Step};

/// A change does not fit this node's files, so the two have diverged.
const MISFIT: Errno = Errno::PROTO;

/// The `fsync`s among some changes.
#[derive(Default)]
pub struct Syncs {
    files: SmallVec<[Ino; 4]>,
    everything: bool,
}

impl Syncs {
    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.files.is_empty() && !self.everything
    }

    pub(super) async fn run(mut self, engine: &Engine) -> Result<(), Errno> {
        // With persistent logs, every change was durable when it was made.
        if engine.state().redo.is_some() {
            return Ok(());
        }
        self.files.sort_unstable();
        self.files.dedup();
        if self.everything || self.files.len() > 2 {
            return journal::commit(engine, false).await;
        }
        for ino in self.files {
            // What is not cached has no changes, and what has no name needs none kept. The namespace may have some.
            let has_name =
                engine.state().cache.peek(ino).is_some_and(|inode| inode.attrs.nlink > 0);
            let ino = if has_name { ino } else { Ino::ROOT };
            let _held =
                patiently(engine, GRACE, async || Held::existing(engine, ino).await).await?;
            staging::sync(engine, ino).await?;
        }
        Ok(())
    }
}

/// Applies `changes`, which `origin` made, and adds their `fsync`s to `syncs`. Until the end of an
/// operation its inodes have stamps of this node's, so a crash cannot leave a part of it under the
/// stamp of the whole.
pub async fn apply(
    engine: &Engine,
    origin: Run,
    changes: &[(Change<'_>, &[u8])],
    syncs: &mut Syncs,
) -> Result<(), Errno> {
    let (mut names, mut files) = (Vec::new(), SmallVec::<[Held<'_>; 1]>::new());
    for &(change, data) in changes {
        match change {
            Change::OfOrphan(effect) if !has_orphan(&mut engine.state(), effect.subject()) => {}
            Change::Effect(effect) | Change::OfOrphan(effect) => {
                let (ino, of_contents) = (effect.subject(), effect.is_of_contents());
                // An orphan could be closed for the last time before the operation ends.
                let hold = of_contents || matches!(change, Change::OfOrphan(_));
                if hold && files.iter().all(|file| file.ino != ino) {
                    files.push(
                        patiently(engine, GRACE, async || Held::existing(engine, ino).await)
                            .await?,
                    );
                }
                match of_contents {
                    true => {
                        patiently(engine, GRACE, async || contents(engine, effect, data).await)
                            .await?
                    }
                    false => names.push(effect),
                }
            }
            Change::End(stamp) => {
                let end =
                    async || engine.run(|state| end(state, origin, &names, &files, stamp)).await;
                patiently(engine, GRACE, end).await?;
                names.clear();
                files.clear();
                engine.reactor.breathe().await;
            }
            Change::Seal(ino) => seal(&mut engine.state(), ino),
            Change::Sync(Some(ino)) => syncs.files.push(ino),
            Change::Sync(None) => syncs.everything = true,
        }
    }
    engine.nudge();
    Ok(())
}

fn has_orphan(state: &mut State, ino: Ino) -> bool {
    state.cache.peek(ino).is_some_and(|inode| inode.opens > 0) || state.mirror.knows(ino)
}

async fn contents(engine: &Engine, effect: Effect<'_>, data: &[u8]) -> Result<(), Errno> {
    let ino = effect.subject();
    if engine.state().cache.held(ino).attrs.kind != Kind::File
        || super::may_change(&engine.state(), ino)
    {
        return Err(MISFIT);
    }
    match effect {
        Effect::Write { offset, now, .. } => {
            let write = |state: &mut State| {
                let len = state.cache.held(ino).size.len;
                let end = write::write(state, ino, Some(offset), data, Origin::Promised, now)?;
                state.mirror.contents_change(ino, offset..end, end > len);
                Ok(())
            };
            engine.run(write).await
        }
        Effect::Resize { len, now, .. } => {
            truncate::set_len(engine, Writer { ino, by_root: true, caller: Caller::Peer }, len, now)
                .await
        }
        Effect::Punch { chunk, mask, now, .. } => {
            engine.run(|state| holes::clear(state, ino, ChunkIndex(chunk), mask, now)).await
        }
        _ => Err(MISFIT),
    }
}

/// Makes sure that `names` can be applied: their subjects are cached, and of the right kinds.
fn check(state: &mut State, names: &[Effect<'_>]) -> Step<()> {
    let mut made = SmallVec::<[(Ino, Kind); 2]>::new();
    for effect in names {
        let ino = effect.subject();
        let new = made.iter().find(|it| it.0 == ino).map(|it| it.1);
        let mut kind = || new.map_or_else(|| state.cache.inode(ino).map(|it| it.attrs.kind), Ok);
        let fits = match *effect {
            Effect::Create { attrs, .. } => {
                // A transaction puts its deletions last, so the old inode has to go first.
                let reborn = state.replication.as_ref().is_some_and(|it| it.gone.contains(&ino));
                if reborn && !state.is_settled() {
                    return Err(Stall::Wait(Shortage::Backlog));
                }
                made.push((ino, attrs.kind));
                new.is_none() && state.cache.peek(ino).is_none()
            }
            Effect::Attrs { attrs, .. } => kind()? == attrs.kind,
            Effect::Entry { .. } => kind()? == Kind::Dir,
            Effect::Link { .. } => new == Some(Kind::Symlink),
            _ => kind().map(|_| true)?,
        };
        if !fits || super::may_change(state, ino) {
            return Err(MISFIT.into());
        }
    }
    Ok(())
}

/// Applies an operation's effects on the namespace at once, and stamps all that it has changed.
fn end(
    state: &mut State,
    origin: Run,
    names: &[Effect<'_>],
    files: &[Held<'_>],
    stamp: Option<u64>,
) -> Step<()> {
    check(state, names)?;
    effects::apply(state, names, Cost::INODE.times(files.len() as u64))?;
    for effect in names {
        match *effect {
            Effect::Create { ino, .. } => {
                state.cache.guard.iter_mut().for_each(|guard| _ = guard.foreign.insert(ino));
                state.replication.iter_mut().for_each(|it| _ = it.gone.remove(&ino));
            }
            // Its origin does not have it open, whatever became of the last seal.
            Effect::Delete { ino } | Effect::Attrs { ino, attrs: Attrs { nlink: 0, .. }, .. } => {
                seal(state, ino)
            }
            _ => {}
        }
    }

    let State { cache, changes, versions, replication: Some(replication), .. } = state else {
        return Ok(());
    };
    for ino in files.iter().map(|file| file.ino) {
        if versions.is_rewritten(ino) && replication.rewriting.insert(ino, origin).is_none() {
            cache.held(ino).opens += 1;
        }
    }
    for ino in names.iter().map(Effect::subject).chain(files.iter().map(|file| file.ino)) {
        let Some((inode, stamp)) = cache.peek(ino).zip(stamp) else { continue };
        inode.attrs.stamp = stamp;
        replication.tell(ino, stamp, None);
        if !inode.content.is_changed() && inode.tenure.pinned_until != UNLOGGED {
            changes.mark_attrs(ino, inode);
        }
    }
    Ok(())
}

/// Makes a file's present state its latest version, and lets go of it if it was held for that.
pub fn seal(state: &mut State, ino: Ino) {
    state.versions.seal(&mut state.space, ino);
    if state.replication.as_mut().is_some_and(|it| it.rewriting.remove(&ino).is_some()) {
        state.cache.held(ino).opens -= 1;
        orphans::release(state, ino);
    }
}
