//! What a query finds.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use protocol::query as wire;

/// A result of a query. A path is the one that was queried, joined with the names below it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Finding {
    /// A matching line. Those of one file come together, in order.
    #[non_exhaustive]
    Line {
        /// Its file.
        path: Arc<Path>,
        /// From 1.
        number: u64,
        /// Without its newline.
        text: Vec<u8>,
    },
    /// A file with matching lines.
    #[non_exhaustive]
    Count {
        /// The file.
        path: Arc<Path>,
        /// How many; 1 for [`Report::Files`](super::Report::Files).
        lines: u64,
    },
    /// The integers of all the files that were not left out.
    #[non_exhaustive]
    Sum {
        /// How many there are.
        count: u128,
        /// Their exact sum.
        sum: u128,
        /// The least and the greatest, if there are any.
        range: Option<(u64, u64)>,
    },
    /// One of the nearest vectors. They come last, nearest first.
    #[non_exhaustive]
    Neighbor {
        /// Its file.
        path: Arc<Path>,
        /// Its position there, from 0.
        index: u64,
        /// The L2 distance.
        distance: f64,
    },
    /// Something was left out, and the query goes on.
    #[non_exhaustive]
    Problem {
        /// A file or a directory.
        path: Arc<Path>,
        /// Why.
        problem: Problem,
    },
}

/// Why a file, a directory or a record was left out of a query. Its text gives the cause and the
/// remedy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Problem(pub(super) wire::Problem);

/// The cause of a [`Problem`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ProblemKind {
    /// The caller may not read it.
    Denied,
    /// It is being rewritten or has been deleted, and its old version had to make room. Trying again can help.
    Busy,
    /// It cannot be read from the device.
    Damaged,
    /// Its path is too long.
    TooDeep,
    /// Its length is no multiple of an integer's or a vector's. Nothing in it counts.
    PartialRecord,
    /// Some of its vectors hold a NaN. The others count.
    NotANumber,
    /// A matching line is too long to be given back.
    LongLine,
    /// A line that is not ASCII is too long to be searched for a Unicode word boundary.
    WordBoundary,
}

impl Problem {
    /// Its cause.
    pub fn kind(&self) -> ProblemKind {
        use wire::Problem::*;
        match self.0 {
            Denied => ProblemKind::Denied,
            Busy => ProblemKind::Busy,
            Damaged => ProblemKind::Damaged,
            TooDeep => ProblemKind::TooDeep,
            PartialInteger { .. } | PartialVector { .. } => ProblemKind::PartialRecord,
            NotANumber { .. } => ProblemKind::NotANumber,
            LongLine => ProblemKind::LongLine,
            WordBoundary => ProblemKind::WordBoundary,
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Problem {}
