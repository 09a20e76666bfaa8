//! Telling the drive how a version differs from its tree.

use format::FileBlock;
use format::item::ChunkIndex;
use format::query::{PART_BLOCKS, Part, Patch};

use super::Pinned;
use super::version::{Content, chunks_of, mask_of};
use crate::cache::{Mapping, slots};
use crate::state::State;

/// The cached chunks that are looked through for the next change.
const LOOK_AHEAD: usize = 64;

/// The part of a version that starts at `from`, unless the version has been lost.
pub fn describe(state: &mut State, pinned: &Pinned, path: &[u8], from: FileBlock) -> Option<Part> {
    let State { versions, cache, pages, ledger, .. } = state;
    let version = Some(&versions.all[pinned.id]).filter(|version| !version.is_lost)?;
    let (ino, inode, checkpointed) = (pinned.ino, &*cache.held(pinned.ino), ledger.checkpointed());
    let is_changed = |mapping: &Mapping| mapping.tenure.pinned_until > checkpointed;
    let floor = match version.in_tree.is_empty() {
        true => inode.floor(checkpointed).min(version.cut),
        false => version.in_tree.end,
    };

    let end = FileBlock::past(version.len);
    let (blocks, mut patches) = (from..from.plus(PART_BLOCKS).min(end), Vec::new());
    let chunks = chunks_of(&blocks);
    for index in (chunks.start.0..chunks.end.0).map(ChunkIndex) {
        let saved = version.blocks.get(&index);
        let mapping = inode.chunks.get(index).filter(|mapping| is_changed(mapping));
        for (slot, block) in slots(mask_of(index, &blocks)).map(|slot| (slot, index.block(slot))) {
            let content = match (saved, mapping) {
                (Some(saved), _) if saved.mask >> slot & 1 == 1 => saved.get(slot).cloned(),
                (_, Some(mapping)) if block < version.cut => {
                    Content::of(pages, ino, block, mapping)
                }
                _ => continue,
            };
            match content {
                Some(Content::Stored(pointer)) => patches.push((block, Patch::Stored(pointer))),
                Some(Content::Page(page)) => patches.push((block, Patch::Bytes(page.to_vec()))),
                None => patches.extend((block < floor).then_some((block, Patch::Hole))),
            }
        }
    }

    // Without patches the drive can go on by itself, and pass over holes, as far as the next one.
    let mut to = blocks.end;
    if patches.is_empty() && to < end {
        let next = ChunkIndex::of(to).0;
        let mut cached = inode.chunks.range(next..ChunkIndex::END).enumerate();
        let changed =
            cached.find(|(seen, (_, mapping))| *seen == LOOK_AHEAD || is_changed(mapping));
        let saved = version.blocks.range(next..).next().map(|(&index, _)| index);
        let first = changed.map(|(_, (index, _))| index).into_iter().chain(saved).min();
        to = first.map_or(end, |index| index.block(0).clamp(to, end));
    }
    Some(Part { ino, path: path.to_vec(), len: version.len, from, to, floor, patches })
}
