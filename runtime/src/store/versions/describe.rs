//! Telling the drive how a version differs from its tree.

use format::item::ChunkIndex;
use format::{FileBlock, Seq};
use protocol::query::{PART_BLOCKS, Part, Patch};

use super::Versions;
use super::version::{Content, chunks_of, mask_of};
use crate::store::block_map::{Mapping, slots};
use crate::store::inode::Inode;
use crate::store::pages::Pages;

/// The cached chunks that are looked through for the next change.
const LOOK_AHEAD: usize = 64;

impl Versions {
    /// The part of version `id` that starts at `from`, unless the version has been lost. It ends
    /// once it carries the bytes of `inline` blocks, which is at least one. `inode` is the file's,
    /// if that is cached.
    pub fn describe(
        &self,
        id: usize,
        inode: Option<&Inode>,
        (pages, checkpointed): (&Pages, Seq),
        path: &[u8],
        from: FileBlock,
        mut inline: usize,
    ) -> Option<Part> {
        let version = Some(&self.all[id]).filter(|version| !version.is_lost)?;
        let ino = version.ino;
        // The tree is right about an inode that is not cached. Of one that has been deleted, the
        // version has all that the tree lacks.
        let inode = inode.filter(|_| !version.is_deleted);
        let is_changed = |mapping: &Mapping| mapping.tenure.is_pinned(checkpointed);
        let floor = match version.in_tree.is_empty() {
            true => inode
                .map_or(FileBlock::END, |inode| inode.blocks.floor(checkpointed))
                .min(version.cut),
            false => version.in_tree.end,
        };

        let end = FileBlock::past(version.len);
        let (blocks, mut patches) = (from..from.plus(PART_BLOCKS).min(end), Vec::new());
        let (chunks, mut to) = (chunks_of(&blocks), blocks.end);
        'chunks: for index in (chunks.start.0..chunks.end.0).map(ChunkIndex) {
            let saved = version.blocks.get(&index);
            let mapping = inode
                .and_then(|inode| inode.blocks.get(index))
                .filter(|mapping| is_changed(mapping));
            for (slot, block) in
                slots(mask_of(index, &blocks)).map(|slot| (slot, index.block(slot)))
            {
                let content = match (saved, mapping) {
                    (Some(saved), _) if saved.mask >> slot & 1 == 1 => saved.get(slot).cloned(),
                    (_, Some(mapping)) if block < version.cut => {
                        Content::of(pages, ino, block, mapping)
                    }
                    _ => continue,
                };
                match content {
                    Some(Content::Stored(pointer)) => patches.push((block, Patch::Stored(pointer))),
                    Some(Content::Page(page)) => {
                        patches.push((block, Patch::Bytes(page.to_vec())));
                        inline -= 1;
                        if inline == 0 {
                            to = block.plus(1);
                            break 'chunks;
                        }
                    }
                    None => patches.extend((block < floor).then_some((block, Patch::Hole))),
                }
            }
        }

        // Without patches the drive can go on by itself, and pass over holes, as far as the next one.
        if patches.is_empty() && to < end {
            let next = ChunkIndex::of(to).0;
            let cached =
                inode.into_iter().flat_map(|inode| inode.blocks.range(next..ChunkIndex::END));
            let changed = cached
                .enumerate()
                .find(|(seen, (_, mapping))| *seen == LOOK_AHEAD || is_changed(mapping));
            let saved = version.blocks.range(next..).next().map(|(&index, _)| index);
            let first = changed.map(|(_, (index, _))| index).into_iter().chain(saved).min();
            to = first.map_or(end, |index| index.block(0).clamp(to, end));
        }
        Some(Part { ino, path: path.to_vec(), len: version.len, from, to, floor, patches })
    }
}
