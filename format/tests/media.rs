//! The decoders of the media and of the drive's messages: what was encoded comes back, and no bytes
//! cause a panic or pass for something else.

use csdfs_format::item::{self, Chunk, ChunkIndex, Key};
use csdfs_format::page::{self, Page, PageRef};
use csdfs_format::record::{self, Pointers, Record};
use csdfs_format::space_map::SegmentUse;
use csdfs_format::transaction::{COMMIT_LEN, HEADER_LEN, Header, Ring};
use csdfs_format::*;
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;

fn pointer() -> impl Strategy<Value = Pointer> {
    (0..1u64 << 39, 1..=BLOCK, any::<u32>())
        .prop_map(|(block, len, crc)| Pointer::new(block * BLOCK_BYTES, len, crc))
}

fn attrs(number: u32) -> Attrs {
    let time = Time { secs: -i64::from(number), nanos: number % 1_000_000_000 };
    let (kind, mode, parent) = (Kind::Dir, number as u16 & 0o7777, Ino(number.into()));
    Attrs {
        device: number,
        kind,
        mode,
        uid: number,
        gid: !number,
        nlink: 2,
        parent,
        atime: time,
        mtime: time,
        ctime: time,
        stamp: !u64::from(number),
    }
}

fn flip(bytes: &mut [u8], bit: usize) {
    bytes[bit / 8 % bytes.len()] ^= 1 << (bit % 8);
}

proptest! {
    #[test]
    fn a_superblock_comes_back_and_any_flipped_bit_is_refused(id: u128, epoch: u64, size in 32u64 << 20..1 << 48, bit: usize) {
        let superblock = Superblock {
            id, generation: 7, layout: Layout::plan(size, Sizes::default()).unwrap(), epoch,
            cursors: [Cursor { index: 3, position: 9 }; 2], root: PageRef { page: 5, crc: 6 },
            next_ino: Ino(9), space_map_crc: 4, logs: !epoch, published: 64,
            owner: Owner { seat: 5, run: epoch }, write_features: epoch >> 3,
            membership: cluster::Membership {
                cluster: 6, copy: epoch, had_found_flag: epoch & 1 == 0,
                epochs: cluster::LastEpochs {
                    written: cluster::Epoch { number: 8, id: !epoch }, seen: cluster::Epoch { number: 9, id: epoch },
                    was_left_out: epoch & 2 == 0, chain: [[b'n'; cluster::NAME_BYTES]; cluster::MAX_NODES],
                },
            },
        };
        let mut block = [0; BLOCK];
        superblock.encode(&mut block);
        prop_assert_eq!(Superblock::decode(&block), Ok(superblock));
        flip(&mut block, bit);
        prop_assert!(Superblock::decode(&block).is_err());
    }

    #[test]
    fn a_descriptor_comes_back_and_any_flipped_bit_is_refused(records: Vec<u8>, epoch: u64, bit: usize) {
        let header = Header {
            id: 1, epoch, ring: Ring::Journal, seq: Seq(9), index: 2, durable: [7, 1], published: 128,
            records_len: records.len() as u32, blocks: 2,
        };
        let mut bytes = [&[0; HEADER_LEN][..], &records, &[0; COMMIT_LEN]].concat();
        header.seal(&mut bytes);
        prop_assert_eq!((Header::decode(&bytes), header.records(&bytes)), (Ok(header), Ok(&records[..])));
        flip(&mut bytes, bit);
        prop_assert!(Header::decode(&bytes).and_then(|header| header.records(&bytes)).is_err());
    }

    #[test]
    fn records_come_back_and_altered_ones_decode_to_what_they_say(
        number: u32, name in "[a-z]{1,255}", pointers in vec(pointer(), 1..40), bit: usize,
    ) {
        let (ino, block) = (Ino(2 + u64::from(number)), FileBlock(number.into()));
        let pointers: Vec<[u8; Pointer::LEN]> = pointers.into_iter().map(Into::into).collect();
        let records = [
            Record::Attrs(ino, attrs(number)),
            Record::Size(ino, Size { len: number.into(), stored: 64 }),
            Record::Entry(ino, name.as_bytes(), Some(Target { ino, kind: Kind::File })),
            Record::Entry(ino, name.as_bytes(), None),
            Record::Punch(ino, block, FileBlock::END),
            Record::Blocks(ino, block, Heat::Hot, Pointers::new(&pointers).unwrap()),
            Record::Delete(ino),
        ];
        let (mut bytes, mut again) = (Vec::new(), Vec::new());
        records.iter().for_each(|record| record.encode(&mut bytes));
        prop_assert!(record::decode(&bytes).eq(records.map(Ok)));
        flip(&mut bytes, bit);
        record::decode(&bytes).flatten().for_each(|record| record.encode(&mut again));
        prop_assert!(bytes.starts_with(&again));
    }

    #[test]
    fn a_page_comes_back_and_an_altered_one_is_refused_or_sorted(
        items in btree_map(vec(any::<u8>(), 1..20), vec(any::<u8>(), 0..60), 1..40), bit in 0..2000usize,
    ) {
        let (mut block, entries) = (vec![0; BLOCK], || items.iter().map(|(key, value)| (&key[..], &value[..])));
        page::encode(&mut block, 0, entries());
        prop_assert!(Page::decode(&block[..]).unwrap().entries().eq(entries()));
        flip(&mut block, bit);
        if let Ok(page) = Page::decode(&block[..]) {
            prop_assert!(page.entries().is_sorted_by(|a, b| a.0 < b.0));
        }
    }

    #[test]
    fn keys_come_back_in_order_and_altered_ones_decode_to_what_they_say(number: u32, name in "[a-z]{1,255}", bit: usize) {
        let ino = Ino(number.into());
        let keys = [
            Key::Inode(ino), Key::Entry(ino, name.as_bytes()), Key::Chunk(ino, ChunkIndex(number.into())),
            Key::Orphan(ino), Key::Summary(Segment(number), 1, 2),
        ];
        prop_assert!(keys.map(Key::encode).is_sorted());
        for key in keys {
            let mut bytes = key.encode();
            prop_assert_eq!(Key::decode(&bytes), Ok(key));
            flip(&mut bytes, bit);
            prop_assert!(Key::decode(&bytes).map_or(true, |altered| altered.encode() == bytes));
        }
    }

    #[test]
    fn values_come_back_and_not_when_cut_short(number: u32, slots in vec(prop::option::of(pointer()), 32), entry: [u8; 4]) {
        let (ino, size) = (Ino(1 + u64::from(number)), Size { len: number.into(), stored: 0 });
        let (target, chunk) = (Target { ino, kind: Kind::Symlink }, Chunk(slots.try_into().unwrap()));
        let owners = [(ino, ChunkIndex(number.into()))];
        let [mut inode, mut name, mut map, mut summary] = <[Vec<u8>; 4]>::default();
        item::encode_inode(&mut inode, &attrs(number), size);
        item::encode_entry(&mut name, target);
        chunk.encode(&mut map);
        item::encode_summary(&mut summary, owners.into_iter());
        prop_assert_eq!(item::decode_inode(&inode), Ok((attrs(number), size)));
        prop_assert_eq!(item::decode_entry(&name), Ok(target));
        prop_assert_eq!(Chunk::decode(&map), Ok(chunk));
        prop_assert_eq!(item::decode_summary(&summary), Ok(owners.to_vec()));
        prop_assert_eq!(SegmentUse::from_bytes(entry).to_bytes(), entry);
        for value in [&mut inode, &mut name, &mut map, &mut summary] {
            value.pop();
        }
        prop_assert!(item::decode_inode(&inode).is_err() && item::decode_entry(&name).is_err());
        prop_assert!(Chunk::decode(&map).is_err() && item::decode_summary(&summary).is_err());
    }
}
