//! The changes that lead from one committed state to the next.

use std::ops::RangeInclusive;
use std::rc::Weak;

use format::item::{Chunk, ChunkIndex};
use format::{Ino, Pointer, Segment, Superblock};
use protocol::command::{Committed, TreeSize};

use super::{Volume, rebuild_space_map, summaries};
use crate::error::{Error, Result};
use crate::space_map::SpaceMap;
use crate::tree::{Edit, Tree};

/// Changes that become durable together.
pub struct Update<'a> {
    pub volume: &'a Volume,
    /// The superblock that the next commit writes.
    pub next: Superblock,
    /// New entries for the reverse index.
    owners: Vec<(Segment, Ino, ChunkIndex)>,
    /// The inodes edited since the last commit.
    touched: Vec<Ino>,
}

/// Keeps the space map and the reverse index in step with the block maps.
pub struct Accounts<'a> {
    tree: &'a Tree,
    owners: &'a mut Vec<(Segment, Ino, ChunkIndex)>,
}

impl Volume {
    /// Starts an update. There is one at a time. One that was not finished must have failed in a
    /// read, and been rolled back.
    pub fn update(&self) -> Update<'_> {
        self.tree.next_ino.set(self.superblock().next_ino);
        Update { volume: self, next: self.superblock(), owners: Vec::new(), touched: Vec::new() }
    }
}

impl Accounts<'_> {
    /// Edits the value of a [`Key::Chunk`] with `change`, as an action of [`Update::edit`] does.
    pub fn edit_chunk(
        &mut self,
        (ino, index): (Ino, ChunkIndex),
        old: Option<&[u8]>,
        out: &mut Vec<u8>,
        change: impl FnOnce(&mut Chunk),
    ) -> Result<bool> {
        let old = old.map(Chunk::decode).transpose()?.unwrap_or_default();
        let mut new = old.clone();
        change(&mut new);
        let mut space = self.tree.space.borrow_mut();
        let changes = || old.0.iter().zip(&new.0).filter(|(old, new)| old != new);
        changes().filter_map(|(old, _)| *old).try_for_each(|old: Pointer| space.remove(old))?;
        for pointer in changes().filter_map(|(_, new)| *new) {
            let owner = (space.add(pointer)?, ino, index);
            if self.owners.last() != Some(&owner) {
                self.owners.push(owner);
            }
        }
        new.encode(out);
        Ok(new.pointers().next().is_some())
    }
}

impl Update<'_> {
    /// Edits the tree. See [`Tree::edit`].
    pub async fn edit<A>(
        &mut self,
        edits: &[Edit<A>],
        apply: impl Fn(&mut Accounts<'_>, &A, &[u8], Option<&[u8]>, &mut Vec<u8>) -> Result<bool>,
    ) -> Result<()> {
        for ino in edits.iter().filter_map(Edit::owner) {
            if self.touched.last() != Some(&ino) {
                self.touched.push(ino);
            }
        }
        let tree = &self.volume.tree;
        let mut accounts = Accounts { tree, owners: &mut self.owners };
        let apply = |action: &A, key: &[u8], old: Option<&[u8]>, out: &mut Vec<u8>| {
            apply(&mut accounts, action, key, old, out)
        };
        self.next.root = tree.edit(self.next.root, edits, apply).await?;
        Ok(())
    }

    /// Commits unless there are pages left for `keys` more edits. This is for work that is right
    /// at every step, and so need not be atomic.
    pub async fn make_room(&mut self, keys: usize) -> Result<()> {
        let height = u64::from(self.volume.tree.load(self.next.root).await?.level()) + 1;
        let summaries = self.owners.len() / 64;
        let needed = (keys + summaries + 8) as u64 * 2 * height;
        let short = self.volume.tree.space.borrow().pages_available() < needed;
        if short { self.commit().await.map(drop) } else { Ok(()) }
    }

    /// Commits, and says what has changed.
    pub async fn finish(mut self) -> Result<Committed> {
        let height = self.commit().await?;
        let Volume { tree, resumed, .. } = self.volume;
        let usage = tree.space.borrow_mut().report(resumed.take());
        Ok(Committed {
            usage,
            tree: TreeSize { pages: tree.space.borrow().pages_used(), height },
            next_ino: self.next.next_ino,
            published: self.next.published,
        })
    }

    /// Commits, and gives the height of the tree.
    ///
    /// Dropping the reverse index of the emptied segments can rewrite most pages of the index. If
    /// too few pages are free, further commits drop the rest. The index of an empty segment misleads
    /// nobody, while running out of pages would fail every recovery too.
    async fn commit(&mut self) -> Result<u8> {
        let tree = &self.volume.tree;
        if tree.take_shed_damage() {
            Box::pin(self.recount()).await?;
        }
        let emptied = tree.space.borrow().emptied();
        let mut rest = &emptied[..];
        let mut affordable = || {
            let most = (tree.space.borrow().pages_available() / 4).max(16) as usize;
            rest.split_off(..most.min(rest.len())).filter(|runs| !runs.is_empty())
        };
        let mut height = self.commit_dropping(affordable().unwrap_or_default()).await?;
        while let Some(runs) = affordable() {
            match self.commit_dropping(runs).await {
                // What was asked for has been committed, so it must not be asked for again.
                Err(Error::Unread(..)) => {
                    tree.roll_back();
                    self.next = self.volume.superblock();
                }
                result => height = result?,
            }
        }
        Ok(height)
    }

    /// Frees the space that only damaged pages referred to. What that is can be told only by
    /// counting all the rest, so it stays taken while any page of the tree cannot be read.
    async fn recount(&self) -> Result<()> {
        let Volume { media, tree, .. } = self.volume;
        tree.write_back().await?;
        if let (exact, Ok(())) = rebuild_space_map(media, &self.next).await {
            tree.space.borrow_mut().shrink_to(&exact);
        }
        Ok(())
    }

    async fn commit_dropping(&mut self, emptied: &[RangeInclusive<Segment>]) -> Result<u8> {
        let Volume { media, tree, committed, .. } = self.volume;
        self.next.generation += 1;
        self.write_summaries(emptied).await?;
        let height = tree.load(self.next.root).await?.level() + 1;
        // Nothing is read from here on, so a failed read always leaves what can be rolled back.
        tree.write_back().await?;
        SpaceMap::write(&tree.space, media, self.next.generation).await?;
        self.next.space_map_crc = tree.space.borrow().checksum();
        media.write_superblock(&self.next).await?;
        committed.set(self.next);
        tree.committed();
        let touched = std::mem::take(&mut self.touched);
        if let Some(observer) = self.volume.observer.borrow().as_ref().and_then(Weak::upgrade) {
            observer.committed(touched);
        }
        Ok(height)
    }

    /// Adds the new owners to the reverse index, and drops the index of the `emptied` segments.
    async fn write_summaries(&mut self, emptied: &[RangeInclusive<Segment>]) -> Result<()> {
        let mut owners = std::mem::take(&mut self.owners);
        owners.retain(|owner| self.volume.tree.space.borrow().segment(owner.0).grains > 0);
        owners.sort_unstable();
        owners.dedup();
        let edits = summaries::edits(&owners, emptied, self.next.generation);
        self.edit(&edits, |_, action, _, old, out| action.apply(old, out)).await
    }
}
