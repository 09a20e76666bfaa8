//! What comes before each change to a file's contents. Each of these runs in the same step as its
//! change, when the chunks that it touches are cached.

use std::ops::Range;

use format::item::ChunkIndex;
use format::{FileBlock, Ino, Kind, Seq};

use super::Versions;
use super::version::{Content, chunks_of, mask_of};
use crate::store::inode::Inode;
use crate::store::pages::Pages;
use crate::store::space::Space;

/// A file as it is just before a change.
#[derive(Clone, Copy)]
pub struct Current<'a> {
    pub ino: Ino,
    pub inode: &'a Inode,
    pub pages: &'a Pages,
    pub checkpointed: Seq,
}

impl Versions {
    /// Comes before a write of `bytes`, or a hole there.
    pub fn before_write(&mut self, space: &mut Space, file: Current<'_>, bytes: Range<u64>) {
        let blocks = FileBlock::holding(bytes.start)..FileBlock::past(bytes.end);
        self.before_change(space, file, |versions, space, id| {
            // What is appended lies past the version's end, even if it shares a block with that.
            if bytes.start < versions.all[id].len {
                let chunks = chunks_of(&blocks);
                for index in (chunks.start.0..chunks.end.0).map(ChunkIndex) {
                    versions.save(space, file, id, index, mask_of(index, &blocks));
                }
            }
        });
    }

    /// Comes before a change of length. What the drive's tree has right is left there, so that a
    /// truncation reads nothing. [`rescue`](Self::rescue) saves it before the next checkpoint.
    pub fn before_resize(&mut self, space: &mut Space, file: Current<'_>, len: u64) {
        self.before_change(space, file, |versions, space, id| {
            versions.cut_off(space, file, id, len)
        });
    }

    /// Comes before an inode is deleted. The versions that queries are reading take over its blocks, as
    /// if it were truncated, so its space counts as free at once and can be had when writers need it.
    pub fn before_delete(&mut self, space: &mut Space, file: Current<'_>) {
        let Some(ids) = self.of_file.get(&file.ino).cloned() else { return };
        let is_file = file.inode.attrs.kind == Kind::File;
        for id in ids {
            let version = &mut self.all[id];
            let is_read = version.readers > 0 && !version.is_lost && !version.is_deleted;
            version.is_latest = false;
            version.is_old = true;
            version.is_deleted = true;
            if is_file && is_read {
                self.cut_off(space, file, id, 0);
            }
            self.drop_if_unused(space, id);
        }
    }

    /// Has a version keep what its file is about to lose from `len` on.
    fn cut_off(&mut self, space: &mut Space, file: Current<'_>, id: usize, len: u64) {
        let Current { inode, checkpointed, .. } = file;
        if len >= inode.size.len {
            return;
        }
        let removed = FileBlock::past(len)..self.all[id].cut;
        let (floor, cached) =
            (inode.blocks.floor(checkpointed), inode.blocks.range(chunks_of(&removed)));
        let changed = cached.filter(|(_, mapping)| mapping.tenure.is_pinned(checkpointed));
        let changed: Vec<_> = changed.map(|(index, _)| index).collect();
        let trimmed = FileBlock::holding(len)..removed.start;
        if !trimmed.is_empty() {
            let index = chunks_of(&trimmed).start;
            self.save(space, file, id, index, mask_of(index, &trimmed));
        }
        changed
            .into_iter()
            .for_each(|index| self.save(space, file, id, index, mask_of(index, &removed)));

        let version = &mut self.all[id];
        if !removed.is_empty() && !version.is_lost {
            let pending = Some(version.in_tree.end).filter(|_| !version.in_tree.is_empty());
            version.in_tree = removed.start..pending.unwrap_or(removed.end.min(floor));
            version.cut = removed.start;
        }
    }

    /// Makes sure that the file has its latest version, and has `preserve` see to each of its versions.
    fn before_change(
        &mut self,
        space: &mut Space,
        file: Current<'_>,
        mut preserve: impl FnMut(&mut Versions, &mut Space, usize),
    ) {
        for id in self.with_latest(file.ino, file.inode.size.len) {
            let version = &mut self.all[id];
            version.is_old = true;
            if !version.is_lost && !version.is_deleted {
                preserve(self, space, id);
            }
        }
    }

    fn save(
        &mut self,
        space: &mut Space,
        file: Current<'_>,
        id: usize,
        index: ChunkIndex,
        mask: u32,
    ) {
        let version = &mut self.all[id];
        let (ino, mask) = (version.ino, mask & mask_of(index, &(FileBlock(0)..version.cut)));
        if mask == 0 || version.blocks.get(&index).is_some_and(|saved| mask & !saved.mask == 0) {
            return;
        }
        let mapping = file.inode.blocks.get(index).expect("the chunk is cached");
        let content = |slot| Content::of(file.pages, ino, index.block(slot), mapping);
        version.save((&mut self.footprint, space), (index, mask), content);
        self.keep_within_memory(space, id);
    }
}
