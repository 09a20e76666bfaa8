//! The keys and values of the metadata tree, pointers, and entries of the space map.
#![no_main]

use format::item::{self, Chunk, Key};
use format::space_map::SegmentUse;
use format::{BLOCK, Pointer};

fn encoded(encode: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode(&mut bytes);
    bytes
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Ok(key) = Key::decode(input) {
        assert_eq!(key.encode(), input);
    }
    if let Ok((attrs, size)) = item::decode_inode(input) {
        assert_eq!(encoded(|out| item::encode_inode(out, &attrs, size)), input);
    }
    if let Ok(target) = item::decode_entry(input) {
        assert_eq!(encoded(|out| item::encode_entry(out, target)), input);
    }
    if let Ok(chunk) = Chunk::decode(input) {
        assert_eq!(encoded(|out| chunk.encode(out)), input);
    }
    if let Ok(chunks) = item::decode_summary(input) {
        let again = encoded(|out| item::encode_summary(out, chunks.iter().copied()));
        assert_eq!(item::decode_summary(&again), Ok(chunks));
    }
    if let Some(&bytes) = input.first_chunk()
        && let Ok(pointer) = Pointer::try_from(bytes)
    {
        assert_eq!(<[u8; Pointer::LEN]>::from(pointer), bytes);
        pointer.verify(&[0; 2 * BLOCK][..pointer.extent().bytes() as usize]);
    }
    if let Some(&bytes) = input.first_chunk() {
        assert_eq!(SegmentUse::from_bytes(bytes).to_bytes(), bytes);
    }
});
