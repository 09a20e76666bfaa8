//! The runtime's persistent log, and a client's write log.
#![no_main]

use format::redo::{self, Effect, Group, Label, Pair};
use format::write_log::{Entry, HEADER_LEN, MAX_DATA};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Ok(label) = Label::decode(input) {
        assert_eq!(label.encode(), input);
    }
    if let Ok(Some(pair)) = Pair::decode(input) {
        assert_eq!(pair.encode().as_flattened(), input);
    }
    if let Ok(effects) = Effect::decode_all(input) {
        let mut again = Vec::new();
        for (effect, data) in &effects {
            effect.encode(&mut again);
            again.extend(*data);
        }
        assert_eq!(Effect::decode_all(&again), Ok(effects));
    }

    // The position that the reader expects comes first, and checksums are mended to match.
    let Some((&word, rest)) = input.split_first_chunk() else { return };
    if let Ok(position) = redo::decode_mark(word) {
        assert_eq!(redo::mark(position), word);
    }
    let position = u64::from_le_bytes(word);
    let _ = (Group::decode(rest, 1, position), Entry::decode(rest, position));
    let mut bytes = rest.to_vec();
    if let Some(len) = bytes.len().checked_sub(Group::LEN) {
        let group = Group { position, durable: 0, len: len as u32 };
        group.seal(1, &mut bytes);
        assert_eq!(Group::decode(&bytes, 1, position), Some((group, &rest[Group::LEN..])));
    }
    let mut bytes = rest.to_vec();
    bytes.resize(HEADER_LEN, 0);
    let crc = format::checksum(&bytes[4..34]);
    bytes[..4].copy_from_slice(&crc.to_le_bytes());
    if let Ok(entry) = Entry::decode(&bytes, position) {
        assert!(entry.end() > position && entry.blocks() <= (MAX_DATA / format::BLOCK + 1) as u64);
        assert_eq!(Entry::decode(&entry.encode(), position), Ok(entry));
    }
});
