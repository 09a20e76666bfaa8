//! What comes before each change to a file's contents. Each of these runs in the same step as its
//! change, when the chunks that it touches are cached.

use std::ops::Range;

use format::item::ChunkIndex;
use format::{FileBlock, Ino, Kind};

use super::version::{Content, chunks_of, mask_of};
use crate::state::State;

/// Comes before a write. If the file is `sealed` in the same step, no query can come to want the
/// state before it, unless other nodes have to hear of the seal.
pub fn before_write(state: &mut State, ino: Ino, bytes: Range<u64>, sealed: bool) {
    if sealed && state.replication.is_none() && !state.versions.of_file.contains_key(&ino) {
        return;
    }
    let blocks = FileBlock::holding(bytes.start)..FileBlock::past(bytes.end);
    before_change(state, ino, |state, id| {
        // What is appended lies past the version's end, even if it shares a block with that.
        if bytes.start < state.versions.all[id].len {
            let chunks = chunks_of(&blocks);
            for index in (chunks.start.0..chunks.end.0).map(ChunkIndex) {
                save(state, id, index, mask_of(index, &blocks));
            }
        }
    });
}

/// Comes before a change of length. What the drive's tree has right is left there, so that a
/// truncation reads nothing: see [`keep::take_from_tree`](super::keep::take_from_tree).
pub fn before_resize(state: &mut State, ino: Ino, len: u64) {
    before_change(state, ino, |state, id| cut_off(state, id, len));
}

/// Comes before an inode is deleted. The versions that queries are reading take over its blocks, as
/// if it were truncated, so its space counts as free at once and can be had when writers need it.
pub fn before_delete(state: &mut State, ino: Ino) {
    let Some(ids) = state.versions.of_file.get(&ino).cloned() else { return };
    let is_file = state.cache.held(ino).attrs.kind == Kind::File;
    for id in ids {
        let version = &mut state.versions.all[id];
        let is_read = version.readers > 0 && !version.is_lost && !version.is_deleted;
        version.is_latest = false;
        version.is_old = true;
        version.is_deleted = true;
        if is_file && is_read {
            cut_off(state, id, 0);
        }
        state.versions.drop_if_unused(&mut state.space, id);
    }
}

/// Has a version keep what its file is about to lose from `len` on.
fn cut_off(state: &mut State, id: usize, len: u64) {
    let (checkpointed, inode) =
        (state.ledger.checkpointed(), state.cache.held(state.versions.all[id].ino));
    if len >= inode.size.len {
        return;
    }
    let removed = FileBlock::past(len)..state.versions.all[id].cut;
    let (floor, cached) = (inode.floor(checkpointed), inode.chunks.range(chunks_of(&removed)));
    let changed = cached.filter(|(_, mapping)| mapping.tenure.pinned_until > checkpointed);
    let changed: Vec<_> = changed.map(|(index, _)| index).collect();
    let trimmed = FileBlock::holding(len)..removed.start;
    if !trimmed.is_empty() {
        let index = chunks_of(&trimmed).start;
        save(state, id, index, mask_of(index, &trimmed));
    }
    changed.into_iter().for_each(|index| save(state, id, index, mask_of(index, &removed)));

    let version = &mut state.versions.all[id];
    if !removed.is_empty() && !version.is_lost {
        let pending = Some(version.in_tree.end).filter(|_| !version.in_tree.is_empty());
        version.in_tree = removed.start..pending.unwrap_or(removed.end.min(floor));
        version.cut = removed.start;
    }
}

/// Makes sure that the file has its latest version, and has `preserve` see to each of its versions.
fn before_change(state: &mut State, ino: Ino, mut preserve: impl FnMut(&mut State, usize)) {
    for id in state.versions.with_latest(ino, state.cache.held(ino).size.len) {
        let version = &mut state.versions.all[id];
        version.is_old = true;
        if !version.is_lost && !version.is_deleted {
            preserve(state, id);
        }
    }
}

fn save(state: &mut State, id: usize, index: ChunkIndex, mask: u32) {
    let State { versions, cache, pages, space, .. } = state;
    let version = &mut versions.all[id];
    let (ino, mask) = (version.ino, mask & mask_of(index, &(FileBlock(0)..version.cut)));
    if mask == 0 || version.blocks.get(&index).is_some_and(|saved| mask & !saved.mask == 0) {
        return;
    }
    let mapping = cache.held(ino).mapping(index);
    let content = |slot| Content::of(pages, ino, index.block(slot), mapping);
    version.save((&mut versions.held, space), (index, mask), content);
    versions.keep_within_memory(space, id);
}
