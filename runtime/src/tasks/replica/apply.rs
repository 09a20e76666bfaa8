//! Repeating another node's changes.
#![warn(clippy::cast_possible_truncation, clippy::cast_sign_loss, clippy::cast_possible_wrap)]

use bdev::GRACE;
use format::cluster::Run;
use format::item::ChunkIndex;
use format::redo::Effect;
use format::{Ino, Kind};
use protocol::cluster::Change;
use rustix::io::Errno;
use smallvec::SmallVec;
use tracing::warn;

use super::pin::PinnedInode;
use crate::ops::context::{Context, Role};
use crate::ops::files::Files;
use crate::ops::outcome::Origin;
use crate::ops::repeat::{self, MISFIT};
use crate::ops::{holes, write};
use crate::tasks::contents::{self, Writer};
use crate::tasks::engine::Engine;
use crate::tasks::retry::patiently;
use crate::tasks::run::run;
use crate::tasks::{journal, staging};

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
        if engine.stores().redo.is_some() {
            return Ok(());
        }
        self.files.sort_unstable();
        self.files.dedup();
        if self.everything || self.files.len() > 2 {
            return journal::commit(engine, false).await;
        }
        for ino in self.files {
            // What is not cached has no changes, and what has no name needs none kept. The
            // namespace may have some.
            let has_name =
                engine.stores().metadata.peek(ino).is_some_and(|inode| inode.attrs.nlink > 0);
            let ino = if has_name { ino } else { Ino::ROOT };
            let _held =
                patiently(engine, GRACE, async || PinnedInode::existing(engine, ino).await).await?;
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
    let (mut names, mut files) = (Vec::new(), SmallVec::<[PinnedInode<'_>; 1]>::new());
    for &(change, data) in changes {
        match change {
            Change::OfOrphan(effect)
                if !engine.at_once(|files, cx| cx.keeps_orphan(files, effect.subject())) => {}
            Change::Effect(effect) | Change::OfOrphan(effect) => {
                let (ino, of_contents) = (effect.subject(), effect.is_of_contents());
                // An orphan could be closed for the last time before the operation ends.
                let hold = of_contents || matches!(change, Change::OfOrphan(_));
                if hold && files.iter().all(|file| file.ino != ino) {
                    files.push(
                        patiently(engine, GRACE, async || PinnedInode::existing(engine, ino).await)
                            .await?,
                    );
                }
                match of_contents {
                    true => {
                        patiently(engine, GRACE, async || {
                            apply_to_contents(engine, effect, data).await
                        })
                        .await?
                    }
                    false => names.push(effect),
                }
            }
            Change::End(stamp) => {
                let held: SmallVec<[Ino; 1]> = files.iter().map(|file| file.ino).collect();
                let end = |files: &mut Files<'_>, cx: &mut Context<'_>| {
                    repeat::end_operation(files, cx, origin, &names, &held, stamp)
                };
                let end = async || run(engine, Role::Runtime, end).await;
                patiently(engine, GRACE, end).await?;
                names.clear();
                files.clear();
                engine.reactor.breathe().await;
            }
            Change::Seal(ino) => engine.at_once(|files, cx| cx.seal_here(files, ino)),
            Change::Sync(Some(ino)) => syncs.files.push(ino),
            Change::Sync(None) => syncs.everything = true,
        }
    }
    engine.nudge();
    Ok(())
}

async fn apply_to_contents(engine: &Engine, effect: Effect<'_>, data: &[u8]) -> Result<(), Errno> {
    let ino = effect.subject();
    if engine.stores().metadata.held(ino).attrs.kind != Kind::File
        || engine.at_once(|_, cx| cx.may_change(ino))
    {
        return Err(MISFIT);
    }
    match effect {
        Effect::Write { offset, now, .. } => {
            let write = |files: &mut Files<'_>, cx: &mut Context<'_>| {
                write::write(files, cx.at(now), ino, Some(offset), data, Origin::Peer)
            };
            run(engine, Role::Runtime, write).await.map(drop)
        }
        Effect::Resize { len, now, .. } => {
            contents::set_len(engine, Writer::runtime(ino), len, now).await
        }
        Effect::Punch { chunk, mask, now, .. } => {
            run(engine, Role::Runtime, |files, cx| {
                holes::clear(files, cx.at(now), ino, ChunkIndex(chunk), mask)
            })
            .await
        }
        _ => Err(MISFIT),
    }
}
