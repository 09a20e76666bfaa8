//! What changes take in a transaction and in the drive's tree.

use std::ops::{Add, AddAssign, SubAssign};

use format::{Pointer, record};

/// An upper bound on what changes take.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cost {
    /// Items of the drive's tree that they touch.
    pub keys: u64,
    /// Bytes of records.
    pub bytes: u64,
}

impl Cost {
    pub const INODE: Cost = Cost { keys: 1, bytes: record::INODE_LEN as u64 };
    pub const CHUNK: Cost = Cost { keys: 1, bytes: 0 };
    pub const BLOCK: Cost = Cost { keys: 0, bytes: (record::BLOCKS_LEN + Pointer::LEN) as u64 };
    /// Removing a range changes the pages at its two ends.
    pub const CUT: Cost = Cost { keys: 2, bytes: record::PUNCH_LEN as u64 };
    pub const DELETE: Cost = Cost { keys: 3, bytes: record::DELETE_LEN as u64 };

    pub fn entry(name: &[u8]) -> Cost {
        Cost { keys: 1, bytes: (record::ENTRY_LEN + name.len()) as u64 }
    }

    /// The items are neighbours, and fill three pages at most.
    pub fn xattrs(bytes: &[u8]) -> Cost {
        Cost { keys: 3, bytes: (record::XATTRS_LEN + bytes.len()) as u64 }
    }

    pub fn times(self, count: u64) -> Cost {
        Cost { keys: self.keys * count, bytes: self.bytes * count }
    }
}

impl Add for Cost {
    type Output = Cost;

    fn add(self, other: Cost) -> Cost {
        Cost { keys: self.keys + other.keys, bytes: self.bytes + other.bytes }
    }
}

impl AddAssign for Cost {
    fn add_assign(&mut self, other: Cost) {
        *self = *self + other;
    }
}

impl SubAssign for Cost {
    fn sub_assign(&mut self, other: Cost) {
        *self = Cost { keys: self.keys - other.keys, bytes: self.bytes - other.bytes };
    }
}
