//! The results of a query: one stream of postcard values, from the drive through the runtime to the
//! client. It may be cut anywhere on the way.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::MAX_LINE;
use format::{MAX_PATH, Malformed};

/// One value of the stream.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Finding<'a> {
    /// What follows is about this path, below the one that was queried. Empty means that one.
    File(#[serde(with = "serde_bytes")] &'a [u8]),
    /// A matching line.
    Line {
        /// From 1.
        number: u64,
        /// Without its newline.
        #[serde(with = "serde_bytes")]
        text: &'a [u8],
    },
    /// So many lines match.
    Count(u64),
    /// One of the nearest vectors. They come last, nearest first.
    Neighbour {
        /// Its position in the file, from 0.
        index: u64,
        /// The L2 distance.
        distance: f64,
    },
    /// Something was left out.
    Problem(Problem),
    /// The result of a sum.
    Sum(Totals),
    /// The end of the stream.
    End(Effort),
    /// The query cannot run, for this reason. Nothing follows.
    Refused(&'a str),
    /// Some of a matching line that is too long for one value. The line counts only once its
    /// [`LineEnd`](Finding::LineEnd) has come, which it never does if the file is left out first.
    LinePart {
        /// It is the front of the line.
        first: bool,
        /// The next bytes.
        #[serde(with = "serde_bytes")]
        text: &'a [u8],
    },
    /// The parts since the last first one are a whole line, without its newline.
    LineEnd {
        /// From 1.
        number: u64,
    },
}

/// Why a file, a directory or a record was left out of a query.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Problem {
    /// The caller may not read it.
    #[error("Permission denied")]
    Denied,
    /// It is being rewritten or has been deleted, and its old version had to make room.
    #[error(
        "busy: it is being rewritten or has been deleted, and its old version had to make room; try again once its writer has closed or synced it"
    )]
    Busy,
    /// It cannot be read from the device.
    #[error("Input/output error; check the device with `csdfs fsck`")]
    Damaged,
    /// Its path is too long.
    #[error("it lies too deep (a path has at most {MAX_PATH} bytes); query it by itself")]
    TooDeep,
    /// Its length is no multiple of an integer's. Nothing in it counts.
    #[error(
        "it ends in a partial record: {len} bytes are no whole number of {size}-byte integers; check the width"
    )]
    PartialInteger {
        /// The file's bytes.
        len: u64,
        /// An integer's bytes.
        size: u32,
    },
    /// Its length is no multiple of the query vector's. Nothing in it counts.
    #[error(
        "it ends in a partial record, or has the wrong dimension: {len} bytes are no whole number of f32 vectors of dimension {dimension}"
    )]
    PartialVector {
        /// The file's bytes.
        len: u64,
        /// The query vector's.
        dimension: u32,
    },
    /// Some vectors hold a NaN. The others count.
    #[error("vector {first} holds a NaN; {count} such left out")]
    NotANumber {
        /// The position of the first, from 0.
        first: u64,
        /// How many there are.
        count: u64,
    },
    /// A matching line is too long to be given back.
    #[error("a matching line is longer than {} MiB; count the lines instead", MAX_LINE >> 20)]
    LongLine,
    /// A line that is not ASCII is too long to be searched for a Unicode word boundary.
    #[error("a line is too long to search for a Unicode word boundary; write \\b as (?-u:\\b)")]
    WordBoundary,
}

/// What a sum finds. With no integers, `min` is above `max`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    /// How many integers there are. Sparse files can have more than 64 bits count.
    pub count: u128,
    /// Their exact sum.
    pub sum: u128,
    /// The least.
    pub min: u64,
    /// The greatest.
    pub max: u64,
}

impl Totals {
    /// Those of no integers.
    pub const NONE: Totals = Totals { count: 0, sum: 0, min: u64::MAX, max: 0 };

    /// Takes in the integers of `other`.
    pub fn add(&mut self, other: Totals) {
        (self.count, self.sum) = (self.count + other.count, self.sum + other.sum);
        (self.min, self.max) = (self.min.min(other.min), self.max.max(other.max));
    }
}

/// What the drive did for a query.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Effort {
    /// The files that it began to scan.
    pub files: u64,
    /// Their length.
    pub bytes: u64,
    /// Its time for reading their data.
    pub reading: Duration,
    /// Its time for checking and scanning that.
    pub computing: Duration,
}

impl<'a> Finding<'a> {
    /// Appends the value.
    pub fn encode(&self, out: &mut Vec<u8>) {
        postcard::to_io(self, out).expect("a vector takes any write");
    }

    /// The first value of `bytes` and its length, unless more bytes are needed.
    pub fn decode(bytes: &'a [u8]) -> Result<Option<(Finding<'a>, usize)>, Malformed> {
        match postcard::take_from_bytes(bytes) {
            Ok((finding, rest)) => Ok(Some((finding, bytes.len() - rest.len()))),
            Err(postcard::Error::DeserializeUnexpectedEnd) => Ok(None),
            Err(_) => Err(Malformed("query result")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_that_is_cut_anywhere_waits_for_the_rest() {
        let line = Finding::Line { number: 300, text: &[7; 200] };
        for finding in [line, Finding::Sum(Totals::NONE), Finding::End(Effort::default())] {
            let mut bytes = Vec::new();
            finding.encode(&mut bytes);
            assert!((0..bytes.len()).all(|cut| Finding::decode(&bytes[..cut]) == Ok(None)));
            assert_eq!(Finding::decode(&bytes), Ok(Some((finding, bytes.len()))));
        }
    }
}
