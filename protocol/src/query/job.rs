//! What a query computes. The runtime passes it on unread, so the drive takes it for untrusted.

use serde::{Deserialize, Serialize};

/// The longest pattern, in bytes.
pub const MAX_PATTERN: usize = 16 << 10;
/// The longest line that a search gives back.
pub const MAX_LINE: usize = 16 << 20;
/// The most numbers in a vector.
pub const MAX_DIMENSION: usize = 32_768;
/// The most neighbours that one query finds.
pub const MAX_NEIGHBOURS: usize = 65_536;

/// What a search tells of a file that has matching lines.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Report {
    /// Each of those lines.
    #[default]
    Lines,
    /// How many there are.
    Counts,
    /// Only that there is one: a count of 1.
    Files,
}

/// A kernel, with its arguments.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Job<'a> {
    /// Finds lines.
    Grep {
        /// One alternative on each line.
        pattern: &'a [u8],
        /// The alternatives are plain bytes, not regular expressions.
        literal: bool,
        /// Upper and lower case are the same.
        ignore_case: bool,
        /// What to give.
        report: Report,
    },
    /// Adds up little-endian unsigned integers.
    Sum {
        /// 32 or 64.
        bits: u32,
    },
    /// Finds the nearest vectors.
    Knn {
        /// Little-endian `f32`s.
        vector: &'a [u8],
        /// How many to find.
        k: u64,
    },
}

/// Why a job cannot run.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum BadJob {
    /// It does not decode.
    #[error("the query is malformed")]
    Malformed,
    /// Holds the pattern's length.
    #[error("the pattern is too long: it has {0} bytes, and the limit is {MAX_PATTERN}")]
    Pattern(usize),
    /// Holds the width.
    #[error("integers cannot be {0} bits wide; give 32 or 64")]
    Width(u32),
    /// Holds the dimension.
    #[error("the query vector has dimension {0}; give from 1 to {MAX_DIMENSION} numbers")]
    Dimension(usize),
    /// Holds the number's position, from 1, and the number.
    #[error("number {0} of the query vector is {1}; give finite numbers")]
    NotFinite(usize, f32),
    /// Holds `k`.
    #[error("cannot find {0} neighbours; ask for 1 to {MAX_NEIGHBOURS}")]
    Neighbours(u64),
}

impl<'a> Job<'a> {
    /// Encodes a job that is within the limits.
    pub fn encode(&self) -> Result<Vec<u8>, BadJob> {
        self.check()?;
        postcard::to_stdvec(self).map_err(|_| BadJob::Malformed)
    }

    /// Decodes a job that is within the limits.
    pub fn decode(bytes: &'a [u8]) -> Result<Job<'a>, BadJob> {
        match postcard::take_from_bytes::<Job<'a>>(bytes) {
            Ok((job, [])) => job.check().map(|()| job),
            _ => Err(BadJob::Malformed),
        }
    }

    fn check(&self) -> Result<(), BadJob> {
        match *self {
            Job::Grep { pattern, .. } if pattern.len() > MAX_PATTERN => {
                Err(BadJob::Pattern(pattern.len()))
            }
            Job::Grep { .. } | Job::Sum { bits: 32 | 64 } => Ok(()),
            Job::Sum { bits } => Err(BadJob::Width(bits)),
            Job::Knn { vector, k } => {
                let (numbers, []) = vector.as_chunks() else { return Err(BadJob::Malformed) };
                if !(1..=MAX_DIMENSION).contains(&numbers.len()) {
                    return Err(BadJob::Dimension(numbers.len()));
                }
                if !(1..=MAX_NEIGHBOURS as u64).contains(&k) {
                    return Err(BadJob::Neighbours(k));
                }
                let mut numbers = (1..).zip(numbers.iter().copied().map(f32::from_le_bytes));
                let bad = numbers.find(|(_, number)| !number.is_finite());
                bad.map_or(Ok(()), |(position, number)| Err(BadJob::NotFinite(position, number)))
            }
        }
    }
}
