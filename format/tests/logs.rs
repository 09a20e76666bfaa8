//! The decoders of the write log and of the runtime's log, against arbitrary values and damage.

use csdfs_format::redo::{Effect, Group, Label, Pair, decode_mark, mark};
use csdfs_format::write_log::Lease;
use csdfs_format::write_log::{Entry, HEADER_LEN, MAX_DATA, parts};
use csdfs_format::{Ino, MAX_FILE_SIZE, Time};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;

fn position() -> impl Strategy<Value = u64> {
    (0..1u64 << 48).prop_map(|lines| lines * 64)
}

fn entry() -> impl Strategy<Value = Entry> {
    let place = (position(), 0..=MAX_FILE_SIZE - MAX_DATA as u64, 1..=MAX_DATA as u32);
    (place, any::<(u8, u32, u32)>()).prop_map(
        |((position, offset, len), (slot, number, data_crc))| Entry {
            position,
            lease: Lease { slot, number },
            offset,
            len,
            data_crc,
        },
    )
}

/// `bytes` with one bit of the first `within` inverted.
fn flipped(bytes: &[u8], within: usize, bit: Index) -> Vec<u8> {
    let (mut bytes, bit) = (bytes.to_vec(), bit.index(8 * within));
    bytes[bit / 8] ^= 1 << (bit % 8);
    bytes
}

proptest! {
    #[test]
    fn an_entry_decodes_only_whole_and_in_its_own_place(entry in entry(), bit: Index) {
        let bytes = entry.encode();
        prop_assert_eq!(Entry::decode(&bytes, entry.position), Ok(entry));
        prop_assert!(Entry::decode(&bytes, entry.position + (1 << 20)).is_err());
        prop_assert!(Entry::decode(&bytes[..bit.index(HEADER_LEN)], entry.position).is_err());
        prop_assert!(Entry::decode(&flipped(&bytes, 34, bit), entry.position).is_err());
    }

    #[test]
    fn an_impossible_write_is_refused_whatever_its_checksum(entry in entry(), excess in 1..1u32 << 31) {
        for entry in [
            Entry { len: 0, ..entry },
            Entry { len: MAX_DATA as u32 + excess, ..entry },
            Entry { offset: MAX_FILE_SIZE - u64::from(entry.len) + u64::from(excess), ..entry },
            Entry { position: u64::MAX - u64::from(excess), ..entry },
        ] {
            prop_assert!(Entry::decode(&entry.encode(), entry.position).is_err());
            let mut bytes = Vec::new();
            Effect::Queued { ino: Ino(2), row: 0, entry, now: Time::default() }.encode(&mut bytes);
            prop_assert!(Effect::decode_all(&bytes).is_err());
        }
    }

    #[test]
    fn parts_put_each_byte_where_the_circle_has_it(position: u32, len in 0..=256usize) {
        let places = parts(256, position.into(), len).flat_map(|(at, bytes)| bytes.zip(at..));
        prop_assert!(places.eq((0..len).map(|nth| (nth, (position as usize + nth) % 256))));
    }

    #[test]
    fn labels_marks_and_pairs_show_any_flipped_bit(
        (id, instance, capacity, volatile) in any::<(u128, u64, u64, bool)>(),
        position in position(),
        number in 1..=u32::MAX,
        bit: Index,
    ) {
        let label = Label { id, instance, capacity, volatile };
        prop_assert_eq!(Label::decode(&label.encode()), Ok(label));
        prop_assert!(Label::decode(&flipped(&label.encode(), Label::LEN, bit)).is_err());

        prop_assert_eq!(decode_mark(mark(position)), Ok(position));
        prop_assert!(decode_mark(flipped(&mark(position), 8, bit).try_into().unwrap()).is_err());

        let (pair, words) = (Pair(instance, number), Pair(instance, number).encode());
        prop_assert_eq!(Pair::decode(words.as_flattened()), Ok(Some(pair)));
        prop_assert_eq!(Pair::decode([words[0], [0; 8]].as_flattened()), Ok(None));
        prop_assert!(Pair::decode(&flipped(words.as_flattened(), Pair::LEN, bit)).is_err());
    }

    #[test]
    fn a_group_decodes_only_whole_and_in_its_own_log_and_place(
        (instance, ino) in (any::<u64>(), 1..Ino::END.0),
        entry in entry(),
        data in vec(any::<u8>(), 0..300),
        bit: Index,
    ) {
        let (ino, now, position) = (Ino(ino), Time::default(), entry.position);
        let effects = vec![
            (Effect::Entry { dir: ino, name: b"name", target: None, fresh: false }, &[][..]),
            (Effect::Write { ino, offset: entry.offset / 2, len: data.len() as u32, now }, &data),
            (Effect::Queued { ino, row: 7, entry, now }, &[]),
        ];
        let mut bytes = vec![0; Group::LEN];
        for (effect, data) in &effects {
            effect.encode(&mut bytes);
            bytes.extend(*data);
        }
        let group = Group { position, durable: position / 2, len: (bytes.len() - Group::LEN) as u32 };
        group.seal(instance, &mut bytes);

        let (found, body) = Group::decode(&bytes, instance, position).unwrap();
        prop_assert_eq!((found, Effect::decode_all(body)), (group, Ok(effects)));
        prop_assert!(Group::decode(&bytes, !instance, position).is_none());
        prop_assert!(Group::decode(&bytes, instance, position + 64).is_none());
        prop_assert!(Group::decode(&bytes[..bit.index(bytes.len())], instance, position).is_none());
        prop_assert!(Group::decode(&flipped(&bytes, bytes.len(), bit), instance, position).is_none());
    }

    #[test]
    fn noise_is_refused_or_read_within_its_bounds(variant in 0..10u8, noise in vec(any::<u8>(), 0..100)) {
        prop_assert!(Label::decode(&noise).is_err() && Entry::decode(&noise, 0).is_err());
        prop_assert!(Group::decode(&noise, 1, 0).is_none());
        let bytes = [&[variant][..], &noise].concat();
        if let Ok(effects) = Effect::decode_all(&bytes) {
            prop_assert!(effects.iter().map(|(_, data)| 1 + data.len()).sum::<usize>() <= bytes.len());
        }
    }
}
