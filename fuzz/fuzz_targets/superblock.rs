//! A valid superblock with the input laid over it, and its checksum mended to match.
#![no_main]

use format::page::PageRef;
use format::transaction::Ring;
use format::{BLOCK, Ino, Layout, Segment, Sizes, Superblock, checksum};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let _ = Superblock::decode(input);
    let valid = Superblock {
        owner: Default::default(),
        membership: Default::default(),
        id: 1,
        generation: 1,
        layout: Layout::plan(1 << 30, Sizes::default()).unwrap(),
        epoch: 0,
        cursors: Default::default(),
        root: PageRef { page: 0, crc: 0 },
        next_ino: Ino(2),
        space_map_crc: 0,
        logs: 0,
        published: 0,
        write_features: 0,
    };
    let mut block = [0; BLOCK];
    valid.encode(&mut block);
    block[12..].iter_mut().zip(input).for_each(|(byte, change)| *byte ^= change);
    let crc = checksum(&block[12..]);
    block[8..12].copy_from_slice(&crc.to_le_bytes());

    let Ok(superblock) = Superblock::decode(&block) else { return };
    let layout = superblock.layout;
    let last = Segment(layout.segments() - 1);
    assert_eq!(layout.segment_holding(layout.segment(last)), Some(last));
    assert!(layout.space_map(superblock.generation).end() <= layout.space_maps.end());
    assert!(Ring::ALL.iter().all(|&ring| layout.max_transaction_blocks(ring) > 0));
    superblock.encode(&mut block);
    assert_eq!(Superblock::decode(&block), Ok(superblock));
});
