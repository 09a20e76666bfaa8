use std::collections::BTreeMap;

use bdev::Malloc;
use format::item::Key;
use format::page::CAPACITY;
use format::{Ino, Layout, Sizes};
use proptest::prelude::*;
use reactor::Reactor;

use super::*;

type Model = BTreeMap<Vec<u8>, Vec<u8>>;

/// Long keys make for a deep tree.
fn name(number: u32) -> Vec<u8> {
    format!("{number:08}{}", "x".repeat(number as usize * 37 % 240)).into_bytes()
}

/// Checks the items, the structure and the account of pages.
async fn check(tree: &Tree, root: PageRef, model: &Model) {
    let scanned = tree.scan(root, &(vec![]..vec![255]), usize::MAX).await.unwrap();
    assert!(scanned.items.iter().map(|(key, value)| (key, value)).eq(model));
    let (mut walk, mut pages) = (Walk::new(&tree.media, tree.region, root), 0);
    while let Some(visit) = walk.next().await {
        visit.page.unwrap();
        assert!(tree.space.borrow().is_page_used(visit.at.page));
        pages += 1;
    }
    assert_eq!(pages, tree.space.borrow().pages_used());
    let bytes: usize = model.iter().map(|(key, value)| key.len() + value.len() + 4).sum();
    assert!(pages as usize <= 4 * bytes / CAPACITY + 4, "{pages} pages for {bytes} bytes");
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(40))]

    /// Each step either writes a run of keys or deletes a range.
    #[test]
    fn batches_of_edits_match_a_map(
        batches in prop::collection::vec(
            prop::collection::vec((1..900u32, 1..700u32, prop::option::of(0..400usize)), 1..6),
            1..12,
        ),
    ) {
        let reactor = Reactor::simulated();
        let layout = Layout::plan(1 << 29, Sizes { staging: Some(1 << 18), journal: Some(1 << 18), ..Sizes::default() }).unwrap();
        let device = Rc::new(Malloc::new(layout.metadata.end().offset() as usize).unwrap());
        let media = Rc::new(Media::new(reactor.handle(), device, 16).unwrap());
        let tree = Tree::new(media, layout.metadata, SpaceMap::empty(layout), 16);
        let key = |number| Key::Entry(Ino::ROOT, &name(number)).encode();
        reactor.block_on(async {
            let mut model = Model::from([(Key::Inode(Ino::ROOT).encode(), vec![1])]);
            let mut root = tree.plant(Key::Inode(Ino::ROOT), &[1]).await.unwrap();
            for batch in batches {
                let (old_root, old_model) = (root, model.clone());
                let (mut edits, mut end) = (Vec::new(), 0);
                for (gap, count, len) in batch {
                    let numbers = end + gap..end + gap + count;
                    end = numbers.end;
                    let Some(len) = len else {
                        let keys = key(numbers.start)..key(numbers.end);
                        model.retain(|key, _| !keys.contains(key));
                        edits.push(Edit::range(keys, None));
                        continue;
                    };
                    for number in numbers {
                        let value = vec![gap as u8; len];
                        model.insert(key(number), value.clone());
                        edits.push(Edit::key(Key::Entry(Ino::ROOT, &name(number)), Some(value)));
                    }
                }
                let apply = |new: &Option<Vec<u8>>, key: &[u8], old: Option<&[u8]>, out: &mut Vec<u8>| {
                    assert_eq!(old, old_model.get(key).map(Vec::as_slice));
                    Ok(new.as_ref().map(|new| out.extend(new)).is_some())
                };
                root = tree.edit(root, &edits, apply).await.unwrap();
                tree.write_back().await.unwrap();
                if tree.commits.get() > 0 {
                    let before = tree.scan(old_root, &(vec![]..vec![255]), usize::MAX).await.unwrap();
                    assert_eq!(before.items.len(), old_model.len(), "the old root stays whole");
                }
                tree.committed();
                check(&tree, root, &model).await;
            }
        });
    }
}

#[test]
fn edits_go_round_a_damaged_page() {
    let reactor = Reactor::simulated();
    let layout = Layout::plan(32 << 20, Sizes::default()).unwrap();
    let device = Rc::new(Malloc::new(32 << 20).unwrap());
    let media = Rc::new(Media::new(reactor.handle(), device, 16).unwrap());
    let tree = Tree::new(media.clone(), layout.metadata, SpaceMap::empty(layout), 16);
    let put = |inos: std::ops::Range<u64>| -> Vec<_> {
        inos.map(|ino| Edit::key(Key::Inode(Ino(ino)), true)).collect()
    };
    let apply = |&keep: &bool, _: &[u8], _: Option<&[u8]>, out: &mut Vec<u8>| {
        out.extend([7; 100]);
        Ok(keep)
    };
    reactor.block_on(async {
        // Damage is told from an outage by reading the superblock.
        let new = crate::NewFs { layout, id: 1, uid: 0, gid: 0 };
        crate::mkfs(&reactor.handle(), media.device.clone(), new).await.unwrap();
        let root = tree.plant(Key::Inode(Ino::ROOT), &[1]).await.unwrap();
        let root = tree.edit(root, &put(2..200), apply).await.unwrap();
        tree.write_back().await.unwrap();
        tree.committed();
        tree.next_ino.set(Ino(200));

        let top = tree.load(root).await.unwrap();
        let last = PageRef::from_value(top.entry(top.count() - 1).1);
        let (at, intact) = (address(tree.region, last).unwrap(), tree.load(last).await.unwrap());
        tree.cache.borrow_mut().remove(last.page);
        media.write_blocks(&[(at, bdev::allocate(4096).unwrap().freeze())]).await.unwrap();

        let mut edits =
            vec![Edit::range(Key::Inode(Ino(5)).encode()..Key::all_of(Ino(199)).end, false)];
        edits.extend(put(200..300));
        assert!(matches!(tree.edit(root, &edits, apply).await, Err(Error::Unread(..))));
        tree.roll_back();
        tree.on_damage.set(OnDamage::GiveUp);
        let root = tree.edit(root, &edits, apply).await.unwrap();
        media.write_blocks(&[(at, intact.block().clone())]).await.unwrap();
        let count = async |ino| {
            Some(tree.scan(root, &Key::Inode(Ino(ino)).only(), 1).await.ok()?.items.len())
        };
        assert_eq!(
            [count(4).await, count(50).await, count(200).await, count(299).await],
            [1, 0, 1, 1].map(Some)
        );
        assert_eq!(count(199).await, None, "the page missed a deletion, so it stays damaged");
    });
}
