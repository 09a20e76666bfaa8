//! What a query is asked to compute.

use std::io::{self, ErrorKind};

use protocol::query::{self as wire, Job};

/// What a query computes. Each [`Grep`] converts into one.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Search<'a> {
    /// Finds lines.
    Grep(Grep<'a>),
    /// See [`Search::sum`].
    #[non_exhaustive]
    Sum {
        /// The width of an integer.
        bits: u32,
    },
    /// See [`Search::knn`].
    #[non_exhaustive]
    Knn {
        /// What the others are measured from.
        vector: &'a [f32],
        /// How many to find.
        k: usize,
    },
}

/// A search for lines, as `rg -a` makes it. It gives [`Finding::Line`](super::Finding::Line) or
/// [`Finding::Count`](super::Finding::Count).
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Grep<'a> {
    pattern: &'a [u8],
    literal: bool,
    ignore_case: bool,
    report: Report,
}

/// What a [`Grep`] tells of a file that has matching lines.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Report {
    /// Each of those lines.
    #[default]
    Lines,
    /// How many there are.
    Counts,
    /// Only that there is one: a count of 1.
    Files,
}

impl<'a> Grep<'a> {
    /// Finds the regular expression `pattern`, of up to 16 KiB. Each line of it is an alternative.
    pub const fn new(pattern: &'a [u8]) -> Grep<'a> {
        Grep { pattern, literal: false, ignore_case: false, report: Report::Lines }
    }

    /// Takes the pattern for plain bytes.
    pub const fn literal(self, literal: bool) -> Grep<'a> {
        Grep { literal, ..self }
    }

    /// Takes upper and lower case for the same.
    pub const fn ignore_case(self, ignore_case: bool) -> Grep<'a> {
        Grep { ignore_case, ..self }
    }

    /// Chooses what to tell of each file that matches.
    pub const fn report(self, report: Report) -> Grep<'a> {
        Grep { report, ..self }
    }
}

impl<'a> From<Grep<'a>> for Search<'a> {
    fn from(grep: Grep<'a>) -> Search<'a> {
        Search::Grep(grep)
    }
}

impl<'a> Search<'a> {
    /// Adds up little-endian unsigned integers of 32 or 64 `bits`, and gives one
    /// [`Finding::Sum`](super::Finding::Sum).
    pub const fn sum(bits: u32) -> Search<'a> {
        Search::Sum { bits }
    }

    /// Finds the `k` nearest among little-endian `f32` vectors, each a
    /// [`Finding::Neighbor`](super::Finding::Neighbor). `vector` has up to 32,768 finite numbers,
    /// and as many as those in the files. `k` is from 1 to 65,536.
    pub const fn knn(vector: &'a [f32], k: usize) -> Search<'a> {
        Search::Knn { vector, k }
    }

    pub(super) fn encode(self) -> io::Result<Vec<u8>> {
        let encoded = match self {
            Search::Grep(Grep { pattern, literal, ignore_case, report }) => {
                let report = match report {
                    Report::Lines => wire::Report::Lines,
                    Report::Counts => wire::Report::Counts,
                    Report::Files => wire::Report::Files,
                };
                Job::Grep { pattern, literal, ignore_case, report }.encode()
            }
            Search::Sum { bits } => Job::Sum { bits }.encode(),
            Search::Knn { vector, k } => {
                let vector: Vec<u8> =
                    vector.iter().flat_map(|number| number.to_le_bytes()).collect();
                Job::Knn { vector: &vector, k: k as u64 }.encode()
            }
        };
        encoded.map_err(|bad| io::Error::new(ErrorKind::InvalidInput, bad))
    }
}
