//! Keeping the reverse index in step with a commit.
//!
//! A commit adds each segment's new owners as whole items. Those that do not fill one join the
//! segment's open item, so the size of the index does not depend on how often the drive commits.

use std::cell::RefCell;
use std::ops::RangeInclusive;
use std::rc::Rc;

use format::item::{self, ChunkIndex, Key, SUMMARY_CHUNKS};
use format::{Ino, Segment};

use crate::error::Result;
use crate::tree::Edit;

/// A chunk that points into a segment.
pub type Owner = (Segment, Ino, ChunkIndex);

/// The old value of an open item that had no room, on its way to a key of its own.
type Displaced = Rc<RefCell<Vec<u8>>>;

pub enum Action<'a> {
    Drop,
    AddToOpen(&'a [Owner], Displaced),
    Whole(&'a [Owner]),
    Close(Displaced),
}

/// The edits that add the sorted `owners`, and drop the index of the `emptied` runs of segments. No
/// segment is among both.
pub fn edits<'a>(
    owners: &'a [Owner],
    emptied: &[RangeInclusive<Segment>],
    generation: u64,
) -> Vec<Edit<Action<'a>>> {
    let drop_run = |run: &RangeInclusive<Segment>| {
        let keys = Key::summary_of(*run.start()).start..Key::summary_of(*run.end()).end;
        Edit::range(keys, Action::Drop)
    };
    let (mut edits, mut emptied) = (Vec::new(), emptied.iter().peekable());
    for owners in owners.chunk_by(|a, b| a.0 == b.0) {
        let segment = owners[0].0;
        edits.extend(
            std::iter::from_fn(|| emptied.next_if(|run| *run.end() < segment)).map(drop_run),
        );
        let (whole, displaced) = (owners.chunks_exact(SUMMARY_CHUNKS), Displaced::default());
        // No commit has generation 0.
        let open = Action::AddToOpen(whole.remainder(), displaced.clone());
        edits.push(Edit::key(Key::Summary(segment, 0, 0), open));
        for (part, action) in (0..).zip(whole.map(Action::Whole).chain([Action::Close(displaced)]))
        {
            edits.push(Edit::key(Key::Summary(segment, generation, part), action));
        }
    }
    edits.extend(emptied.map(drop_run));
    edits
}

impl Action<'_> {
    /// Appends the item's new value to `out`, and says whether it has one.
    pub fn apply(&self, old: Option<&[u8]>, out: &mut Vec<u8>) -> Result<bool> {
        let chunks = |owners: &[Owner]| owners.iter().map(|&(_, ino, at)| (ino, at)).collect();
        let chunks: Vec<_> = match self {
            Action::Drop => Vec::new(),
            Action::Whole(owners) => chunks(owners),
            Action::AddToOpen(owners, displaced) => {
                let old = old.unwrap_or_default();
                let mut joined = [item::decode_summary(old)?, chunks(owners)].concat();
                joined.sort_unstable();
                joined.dedup();
                if joined.len() <= SUMMARY_CHUNKS {
                    joined
                } else {
                    displaced.replace(old.to_vec());
                    chunks(owners)
                }
            }
            Action::Close(displaced) => {
                out.extend(displaced.take());
                Vec::new()
            }
        };
        item::encode_summary(out, chunks.into_iter());
        Ok(!out.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use bdev::Malloc;
    use format::{Layout, Pointer, SEGMENT_BYTES, Sizes, Superblock};
    use reactor::Reactor;

    use super::*;
    use crate::media::Media;
    use crate::space_map::SpaceMap;
    use crate::volume::Volume;
    use crate::{NewFs, mkfs};

    /// Runs `test` on a volume of 2,000 segments, whose main area is never read or written.
    fn with_volume(test: impl AsyncFnOnce(&Volume)) {
        let (reactor, device) = (Reactor::simulated(), Rc::new(Malloc::new(32 << 20).unwrap()));
        let (ring, metadata) = (Some(256 << 10), Some(16 << 20));
        let sizes = Sizes { staging: ring, journal: ring, metadata, section: Some(SEGMENT_BYTES) };
        reactor.block_on(async {
            let layout = Layout::plan(32 << 20, Sizes::default()).unwrap();
            let new = NewFs { layout, id: 1, uid: 0, gid: 0 };
            mkfs(&reactor.handle(), device.clone(), new).await.unwrap();
            let media = Rc::new(Media::new(reactor.handle(), device, 0).unwrap());
            let (small, layout) =
                (media.read_superblock().await.unwrap().0, Layout::plan(4 << 30, sizes).unwrap());
            let volume =
                Volume::new(media, Superblock { layout, ..small }, SpaceMap::empty(layout), 64);
            let mut update = volume.update();
            update.next.root = volume.tree.plant(Key::Inode(Ino::ROOT), &[]).await.unwrap();
            update.finish().await.unwrap();
            test(&volume).await;
        });
    }

    /// Commits a first block for each of these chunks, at the chunk's number in the main area.
    async fn set(volume: &Volume, chunks: impl Iterator<Item = (Ino, u64)>, present: bool) {
        let edit = |(ino, nth)| Edit::key(Key::Chunk(ino, ChunkIndex(nth)), (ino, ChunkIndex(nth)));
        let (edits, mut update) = (Vec::from_iter(chunks.map(edit)), volume.update());
        let edited = update.edit(&edits, |accounts, &(ino, index), _, old, out| {
            let pointer = Pointer::new(volume.layout.main.start.plus(index.0).offset(), 4096, 0);
            accounts.edit_chunk((ino, index), old, out, |it| it.0[0] = present.then_some(pointer))
        });
        edited.await.unwrap();
        update.finish().await.unwrap();
    }

    async fn summary(volume: &Volume, segment: u32) -> Vec<Vec<(Ino, ChunkIndex)>> {
        let items = volume.scan(&Key::summary_of(Segment(segment)), 1000).await.unwrap().items;
        items.iter().map(|(_, value)| item::decode_summary(value).unwrap()).collect()
    }

    #[test]
    fn many_small_commits_make_as_few_items_as_one() {
        with_volume(async |volume| {
            for nth in 0..200 {
                set(volume, [(Ino(2), nth)].into_iter(), true).await;
            }
            let items = summary(volume, 0).await;
            assert_eq!(items.len(), 200usize.div_ceil(SUMMARY_CHUNKS));
            let mut owners = items.concat();
            owners.sort_unstable();
            assert!(owners.into_iter().eq((0..200).map(|nth| (Ino(2), ChunkIndex(nth)))));
        });
    }

    #[test]
    fn emptying_every_other_segment_needs_few_free_pages() {
        with_volume(async |volume| {
            // Long inode numbers, as in a cluster, make for a large index.
            let file = |odd: u64| {
                let segments = (odd..2000).step_by(2);
                segments.flat_map(move |at| {
                    (0..48).map(move |nth| (Ino(1 << 60 | odd), at * 512 + nth))
                })
            };
            set(volume, file(0).chain(file(1)), true).await;
            while volume.tree.space.borrow().pages_available() > 64 {
                volume.tree.space.borrow_mut().allocate_page().unwrap();
            }
            set(volume, file(1), false).await;
            for segment in 0..2000 {
                assert_eq!(summary(volume, segment).await.is_empty(), segment % 2 == 1);
            }
        });
    }
}
