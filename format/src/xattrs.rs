//! The extended attributes of one inode, which are stored and logged as one value.
//!
//! Each is a name length (1), a value length (2), the name and the value, in the order of names.

use serde::{Deserialize, Serialize};

use crate::Malformed;
use crate::codec::Reader;

/// The most bytes that the attributes of one inode take, encoded.
pub const MAX_BYTES: usize = 4096;
/// The bytes in each item of the tree but the last.
pub const PART_BYTES: usize = 960;
/// The most items.
pub const PARTS: u8 = 5;
const _: () = assert!(PARTS as usize == MAX_BYTES.div_ceil(PART_BYTES));

/// What to do with the attributes of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the fields are those of the system calls")]
pub enum Request<'a> {
    /// `getxattr`. Gives the value.
    Get { name: &'a [u8] },
    /// `listxattr`. Gives the names, each followed by a NUL.
    List,
    /// `setxattr`. It fails unless the attribute's existence is as `exists` says.
    Set { name: &'a [u8], value: &'a [u8], exists: Option<bool> },
    /// `removexattr`.
    Remove { name: &'a [u8] },
}

impl Request<'_> {
    /// Whether it writes.
    pub fn is_change(&self) -> bool {
        matches!(self, Request::Set { .. } | Request::Remove { .. })
    }
}

/// Encoded attributes that are known to be well formed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Xattrs<'a>(&'a [u8]);

fn read<'a>(reader: &mut Reader<'a>) -> Option<(&'a [u8], &'a [u8])> {
    let (name, value) = (reader.u8()?, reader.u16()?);
    Some((reader.bytes(name.into())?, reader.bytes(value.into())?))
}

impl<'a> Xattrs<'a> {
    /// Checks `bytes`.
    pub fn decode(bytes: &'a [u8]) -> Result<Xattrs<'a>, Malformed> {
        Reader::whole(bytes, "set of extended attributes", |reader| {
            let mut last = &b""[..];
            while !reader.0.is_empty() {
                last = read(reader).filter(|&(name, _)| name > last && !name.contains(&0))?.0;
            }
            (bytes.len() <= MAX_BYTES).then_some(Xattrs(bytes))
        })
    }

    /// The encoding.
    pub fn bytes(self) -> &'a [u8] {
        self.0
    }

    /// The names and values.
    pub fn iter(self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        let mut reader = Reader(self.0);
        std::iter::from_fn(move || read(&mut reader))
    }

    /// The value of `name`.
    pub fn get(self, name: &[u8]) -> Option<&'a [u8]> {
        self.iter().find(|found| found.0 == name).map(|(_, value)| value)
    }

    /// Encodes these with `name` set or removed, if the result is valid and fits.
    pub fn with(self, name: &[u8], value: Option<&[u8]>) -> Option<Vec<u8>> {
        let mut all: Vec<_> = self.iter().filter(|found| found.0 != name).collect();
        all.extend(value.map(|value| (name, value)));
        all.sort_unstable();
        let mut bytes = Vec::new();
        for (name, value) in all {
            bytes.push(name.len().try_into().ok()?);
            bytes.extend(u16::try_from(value.len()).ok()?.to_le_bytes());
            bytes.extend([name, value].concat());
        }
        Xattrs::decode(&bytes).is_ok().then_some(bytes)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::collection::vec;
    use proptest::option;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn edits_follow_a_map(
            edits in vec((vec(1..4u8, 1..3), option::of(vec(any::<u8>(), 0..1500))), 0..24),
        ) {
            let (mut bytes, mut model) = (Vec::new(), BTreeMap::new());
            for (name, value) in edits {
                let mut next = model.clone();
                next.remove(&name);
                next.extend(value.clone().map(|value| (name.clone(), value)));
                let size: usize = next.iter().map(|(name, value)| 3 + name.len() + value.len()).sum();
                let edited = Xattrs::decode(&bytes).unwrap().with(&name, value.as_deref());
                prop_assert_eq!(edited.is_some(), size <= MAX_BYTES);
                if let Some(edited) = edited {
                    (bytes, model) = (edited, next);
                }
                let expected = model.iter().map(|(name, value)| (&name[..], &value[..]));
                prop_assert!(Xattrs::decode(&bytes).unwrap().iter().eq(expected));
            }
        }

        #[test]
        fn any_bytes_are_refused_or_round_trip(bytes in vec(0..3u8, 0..12)) {
            if let Ok(decoded) = Xattrs::decode(&bytes) {
                prop_assert_eq!(decoded.with(b"absent", None), Some(bytes));
            }
        }
    }
}
