//! The contents of a chunk: one node's changes, in the order in which it made them.

use serde::{Deserialize, Serialize};

use format::redo::Effect;
use format::{Ino, Malformed};

/// A chunk is cut at the first end of an operation from this length on.
pub const CHUNK_BYTES: usize = 256 << 10;
/// The longest chunk.
pub(super) const MAX_CHUNK: usize = CHUNK_BYTES + format::redo::Group::MAX + (64 << 10);

/// One item of a chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change<'a> {
    /// A result of an operation. The data of a write follows it.
    Effect(#[serde(borrow)] Effect<'a>),
    /// A result of an operation on a file with no name, which only the nodes that have it open still hold.
    OfOrphan(#[serde(borrow)] Effect<'a>),
    /// The operation ends. Every inode that it changed gets this stamp, or else one of its own.
    End(Option<u64>),
    /// The file was closed or synced, so queries see it as it is now.
    Seal(Ino),
    /// An `fsync` of one file waits for this to be durable, or one of them all.
    Sync(Option<Ino>),
}

impl<'a> Change<'a> {
    /// Appends the change, as postcard.
    pub fn encode(&self, out: &mut Vec<u8>) {
        postcard::to_io(self, out).expect("a vector takes any write");
    }

    /// Decodes and checks a chunk. Each change comes with the data that follows it.
    pub fn decode_all(mut bytes: &'a [u8]) -> Result<Vec<(Change<'a>, &'a [u8])>, Malformed> {
        let (mut changes, malformed, mut open) = (Vec::new(), Malformed("chunk"), false);
        while !bytes.is_empty() {
            let (change, rest) = postcard::take_from_bytes(bytes).map_err(|_| malformed)?;
            let mut len = 0;
            match change {
                Change::Effect(effect) | Change::OfOrphan(effect) => {
                    if !effect.is_valid() || matches!(effect, Effect::Queued { .. }) {
                        return Err(malformed);
                    }
                    (len, open) = (effect.data_len(), true);
                }
                Change::End(_) => open = false,
                Change::Seal(_) | Change::Sync(_) => {}
            }
            let (data, rest) = rest.split_at_checked(len).ok_or(malformed)?;
            changes.push((change, data));
            bytes = rest;
        }
        if open { Err(malformed) } else { Ok(changes) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use format::{MAX_FILE_SIZE, Time};

    fn chunk(effect: Effect<'_>, data: &[u8]) -> Vec<u8> {
        let mut bytes = Vec::new();
        Change::Effect(effect).encode(&mut bytes);
        bytes.extend(data);
        Change::End(Some(7)).encode(&mut bytes);
        bytes
    }

    #[test]
    fn a_chunk_that_is_cut_short_or_out_of_range_is_refused() {
        let (ino, now) = (Ino(2), Time::default());
        let write = Effect::Write { ino, offset: 5, len: 3, now };
        let whole = chunk(write, b"abc");
        let expected = [(Change::Effect(write), &b"abc"[..]), (Change::End(Some(7)), b"")];
        assert_eq!(Change::decode_all(&whole).unwrap(), expected);
        assert!((1..whole.len()).all(|len| Change::decode_all(&whole[..len]).is_err()));
        for effect in [
            Effect::Write { ino, offset: MAX_FILE_SIZE + 1, len: 0, now },
            Effect::Resize { ino, len: 0, now: Time { secs: 0, nanos: u32::MAX } },
            Effect::Entry { dir: ino, name: b"a/b", target: None, fresh: false },
            Effect::Link { ino, text: b"" },
            Effect::Delete { ino: Ino::ROOT },
            Effect::Delete { ino: Ino::END },
        ] {
            assert!(Change::decode_all(&chunk(effect, b"")).is_err(), "{effect:?}");
        }
    }
}
