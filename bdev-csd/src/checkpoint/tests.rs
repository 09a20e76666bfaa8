use std::rc::Rc;

use bdev::Malloc;
use format::item::Key;
use format::record::{Pointers, Record};
use format::{Attrs, FileBlock, Heat, Ino, Kind, Layout, Pointer, Size, Sizes, Target, Time};
use proptest::prelude::*;
use protocol::command::{Piece, Scanned};
use reactor::Reactor;

use super::*;
use crate::media::Media;
use crate::{NewFs, mkfs};

/// What kind of record, for which inode, and two numbers.
type Step = (u8, u64, u64, u64);

fn encode(steps: &[Step], layout: &Layout) -> Vec<Vec<u8>> {
    let mut free = layout.main;
    let transaction = |&(what, ino, a, b): &Step| {
        let (ino, time, mut out) = (Ino(ino), Time { secs: a as i64, nanos: 0 }, Vec::new());
        let (kind, parent, nlink) = (Kind::File, Ino(0), 1);
        let attrs = Attrs {
            device: 0,
            kind,
            mode: 0,
            uid: 0,
            gid: 0,
            nlink,
            parent,
            atime: time,
            mtime: time,
            ctime: time,
            stamp: 0,
        };
        let (name, target) =
            ([b'a' + (a % 4) as u8], Some(Target { ino, kind }).filter(|_| b % 2 == 0));
        let mut pointer = || Pointer::new(free.take(1).start.offset(), 4096, 0).into();
        let pointers: Vec<_> = (0..b).map(|_| pointer()).collect();
        Record::Attrs(ino, attrs).encode(&mut out);
        let record = match what {
            0 => Record::Delete(ino),
            1 => Record::Punch(ino, FileBlock(a), FileBlock::END),
            2 => Record::Punch(ino, FileBlock(a), FileBlock(a + b)),
            3 => Record::Size(ino, Size { len: a, stored: b }),
            4 => Record::Entry(ino, &name, target),
            _ => Record::Blocks(ino, FileBlock(a), Heat::Warm, Pointers::new(&pointers).unwrap()),
        };
        record.encode(&mut out);
        out
    };
    steps.iter().map(transaction).collect()
}

/// The files and the use of the segments, after applying `steps` in deltas of `group`.
fn outcome(steps: &[Step], group: usize) -> (Scanned, Vec<u16>) {
    let reactor = Reactor::simulated();
    let layout = Layout::plan(32 << 20, Sizes::default()).unwrap();
    let device = Rc::new(Malloc::new(32 << 20).unwrap());
    reactor.block_on(async {
        let new = NewFs { layout, id: 1, uid: 0, gid: 0 };
        mkfs(&reactor.handle(), device.clone(), new).await.unwrap();
        let media = Rc::new(Media::new(reactor.handle(), device, 16).unwrap());
        let superblock = media.read_superblock().await.unwrap().0;
        let volume = Volume::load(media, superblock, 16).await.unwrap();
        for transactions in encode(steps, &layout).chunks(group) {
            let (mut update, mut delta) = (volume.update(), Delta::default());
            format::record::decode(&transactions.concat())
                .for_each(|record| delta.absorb(record.unwrap()));
            let inodes = delta.into_sorted();
            let mut pieces = Vec::new();
            for &(ino, ref inode) in &inodes {
                pieces.extend(inode.data.blocks().map(|(block, (pointer, _))| Piece {
                    ino,
                    block,
                    pointer,
                }));
            }
            apply::apply(&mut update, &inodes, &pieces).await.unwrap();
            update.finish().await.unwrap();
        }
        let files = Key::Inode(Ino(2)).encode()..Key::orphans().end;
        let items = volume.scan(&files, usize::MAX).await.unwrap();
        (items, volume.tree.space.borrow().segments().map(|usage| usage.grains).collect())
    })
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    /// Three inode numbers are deleted and used again, among writes, truncations and punches.
    #[test]
    fn coalescing_leaves_what_ordered_replay_leaves(
        steps in prop::collection::vec((0..10u8, 2..5u64, 0..120u64, 1..50u64), 1..80),
        group in 2..40usize,
    ) {
        prop_assert_eq!(outcome(&steps, group), outcome(&steps, 1));
    }
}

#[test]
fn an_item_of_a_later_release_needs_its_feature_and_goes_with_its_inode() {
    let (reactor, device) = (Reactor::simulated(), Rc::new(Malloc::new(32 << 20).unwrap()));
    let layout = Layout::plan(32 << 20, Sizes::default()).unwrap();
    reactor.block_on(async {
        let (handle, new) = (reactor.handle(), NewFs { layout, id: 1, uid: 0, gid: 0 });
        mkfs(&handle, device.clone(), new).await.unwrap();
        let media = Rc::new(Media::new(handle.clone(), device.clone(), 16).unwrap());
        let superblock = media.read_superblock().await.unwrap().0;
        let volume = Volume::load(media, superblock, 16).await.unwrap();
        for write_features in [0, 1] {
            let mut update = volume.update();
            let [root, other] = [Ino::ROOT, Ino(2)].map(|ino| Key::Unknown(ino, 9, b"key"));
            let edits = [root, other, Key::UnknownGlobal(b"key")]
                .map(|key| crate::tree::Edit::key(key, ()));
            update.edit(&edits, |_, _, _, _, _| Ok(true)).await.unwrap();
            update.next.write_features = write_features;
            update.finish().await.unwrap();
            let report = crate::fsck(&handle, device.clone()).await.unwrap();
            assert_eq!(report.findings.is_empty(), write_features != 0);
        }
        let (mut update, mut delta) = (volume.update(), Delta::default());
        delta.absorb(Record::Delete(Ino(2)));
        apply::apply(&mut update, &delta.into_sorted(), &[]).await.unwrap();
        update.finish().await.unwrap();
        for (ino, items) in [(Ino::ROOT, 2), (Ino(2), 0)] {
            assert_eq!(volume.scan(&Key::all_of(ino), 9).await.unwrap().items.len(), items);
        }
    });
}
