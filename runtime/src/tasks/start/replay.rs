//! Replaying the persistent logs onto the snapshot that the device holds.
//!
//! First comes the runtime's log, in order, from where the snapshot ends. Then comes the rest of
//! each client's: writes to files that nobody else had touched since, for they were leased. A
//! journal transaction on the way records how far the first has got, and the second can be repeated,
//! so a crash here does no harm.

use std::cell::RefCell;

use format::item::{ChunkIndex, Key};
use format::redo::Effect;
use format::{Ino, Time};
use rustc_hash::FxHashSet;
use rustix::io::Errno;

use super::found::OldLogs;
use crate::ops::context::{Context, Role};
use crate::ops::files::Files;
use crate::ops::outcome::Origin;
use crate::ops::{holes, repeat, write};
use crate::store::cost::Cost;
use crate::tasks::contents::{self, Writer};
use crate::tasks::engine::Engine;
use crate::tasks::retry::run_promised;
use crate::tasks::run::run;
use crate::tasks::{fetch, queued};

struct Replay<'a> {
    engine: &'a Engine,
    /// Deleted inodes, which the drive may still have.
    gone: RefCell<FxHashSet<Ino>>,
    stamp: u64,
}

/// Every inode that it changes gets `stamp`, since the logs do not hold the one that it had.
pub async fn replay(engine: &Engine, found: &OldLogs, stamp: u64) -> Result<(), Errno> {
    let mut replay = Replay { engine, gone: RefCell::default(), stamp };
    let mut next: Vec<u64> =
        found.rows.iter().map(|row| row.as_ref().map_or(0, |row| row.start)).collect();
    for (group, effects) in found.groups() {
        let effects = Effect::decode_all(effects).map_err(fetch::unreadable)?;
        let is_new = group.position >= engine.stores().replayed;
        for &(effect, data) in &effects {
            match effect {
                Effect::Queued { ino, row, entry, now } => {
                    let row = usize::from(row);
                    let Some(Some(log)) = found.rows.get(row) else { continue };
                    next[row] = next[row].max(entry.end());
                    match is_new.then(|| log.data(&entry)) {
                        Some(Some(data)) => replay.write(ino, entry.offset, &data, now).await?,
                        // Its client can do this, and must not be able to stop everybody's recovery.
                        Some(None) => tracing::warn!(
                            "a write to inode {ino} is lost: its client's log is damaged"
                        ),
                        None => {}
                    }
                }
                Effect::Write { ino, offset, now, .. } if is_new => {
                    replay.write(ino, offset, data, now).await?
                }
                Effect::Resize { ino, len, now } if is_new => {
                    replay
                        .with_file(ino, contents::set_len(engine, Writer::runtime(ino), len, now))
                        .await?;
                }
                Effect::Punch { ino, chunk, mask, now } if is_new => {
                    let punch = |files: &mut Files<'_>, cx: &mut Context<'_>| {
                        holes::clear(files, cx.at(now), ino, ChunkIndex(chunk), mask)
                    };
                    replay.with_file(ino, run(engine, Role::Runtime, punch)).await?;
                }
                _ => {}
            }
        }
        if is_new {
            replay
                .names(effects.into_iter().map(|(effect, _)| effect).collect(), group.end())
                .await?;
        }
    }

    for (row, next) in
        found.rows.iter().zip(next).filter_map(|(row, next)| Some((row.as_ref()?, next)))
    {
        for (entry, data) in row.tail(next) {
            if let Some(ino) = row.file_of(&entry) {
                replay.write(ino, entry.offset, &data, engine.now()).await?;
            }
        }
    }
    Ok(())
}

impl Replay<'_> {
    /// An inode that had no name left when the runtime died has been deleted by the drive.
    async fn exists(&self, ino: Ino) -> Result<bool, Errno> {
        let is_gone = self.gone.borrow().contains(&ino);
        if is_gone || self.engine.stores().metadata.peek(ino).is_some() {
            return Ok(!is_gone);
        }
        let found = fetch::scan(self.engine, Key::Inode(ino).only(), 1).await;
        self.salvaging(found.map(|found| !found.items.is_empty()))
    }

    /// On a device that is only read, a change to a damaged file is left out and the rest go on.
    fn salvaging<T: Default>(&self, result: Result<T, Errno>) -> Result<T, Errno> {
        let stores = self.engine.stores();
        let goes_on = stores.config.read_only && !stores.is_halted();
        result.or_else(|errno| if goes_on { Ok(T::default()) } else { Err(errno) })
    }

    /// Runs `change` with the file held open, if it exists.
    async fn with_file(
        &self,
        ino: Ino,
        change: impl Future<Output = Result<(), Errno>>,
    ) -> Result<(), Errno> {
        if !self.exists(ino).await? {
            return Ok(());
        }
        let open = |files: &mut Files<'_>, cx: &mut Context<'_>| {
            let inode = files.metadata.inode(ino, cx.lease())?;
            // One without a name is left only if the drive's list of those is damaged.
            let is_named = inode.attrs.nlink > 0;
            if is_named {
                inode.open();
            }
            Ok(is_named)
        };
        if !run(self.engine, Role::Runtime, open).await? {
            return Ok(());
        }
        self.engine.stores().metadata.held(ino).attrs.stamp = self.stamp;
        let result = change.await;
        self.engine.at_once(|files, cx| cx.close(files, ino));
        let failed = result.is_err();
        self.salvaging(result)?;
        if failed {
            // It would show bytes that were cut off. Its names stay, and give EIO without it.
            tracing::warn!("inode {ino} is damaged, so a change to it is lost, and it gives EIO");
            self.engine.at_once(|files, cx| cx.delete(files, ino));
            self.gone.borrow_mut().insert(ino);
        }
        Ok(())
    }

    async fn write(&self, ino: Ino, offset: u64, data: &[u8], now: Time) -> Result<(), Errno> {
        let engine = self.engine;
        self.with_file(ino, async {
            let whole = run_promised(engine, |files, cx| {
                write::write(files, cx.at(now), ino, Some(offset), data, Origin::Promised)
            });
            if whole.await.is_err() {
                queued::salvage(engine, ino, offset, data).await;
            }
            if engine.stores().is_halted() { Err(Errno::IO) } else { Ok(()) }
        })
        .await
    }

    /// Applies a group's effects on the namespace at once, and counts the log as applied to `end`.
    async fn names(&mut self, mut effects: Vec<Effect<'_>>, end: u64) -> Result<(), Errno> {
        effects.retain(|effect| !effect.is_of_contents());
        let (mut created, mut existing) = (Vec::new(), Vec::new());
        for effect in &effects {
            let ino = effect.subject();
            if matches!(effect, Effect::Create { .. }) {
                created.push(ino);
            } else if !created.contains(&ino) && self.exists(ino).await? {
                existing.push(ino);
            }
        }
        effects.retain(|it| created.contains(&it.subject()) || existing.contains(&it.subject()));
        let (gone, stamp) = (self.gone.get_mut(), self.stamp);
        let engine = self.engine;
        run_promised(engine, |files, cx| {
            existing.iter().try_for_each(|&ino| files.metadata.inode(ino, cx.lease()).map(drop))?;
            repeat::apply(files, cx, &effects, Cost::default())?;
            for ino in effects.iter().map(Effect::subject) {
                match files.metadata.peek(ino) {
                    Some(inode) => inode.attrs.stamp = stamp,
                    None => drop(gone.insert(ino)),
                }
            }
            Ok(())
        })
        .await?;
        // No other task has run since, so a transaction holds the group exactly when it says so.
        engine.stores().replayed = end;
        Ok(())
    }
}
