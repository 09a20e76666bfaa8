//! Data sets in the shapes of the LightFS paper's table IV, and the right answers about them.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use libfs::{Finding, Grep, Report, Search};

use crate::settings::Bench;

pub const NEEDLE: &str = "ERROR 4711";
const DIMENSION: usize = 128;
const VECTOR_BYTES: usize = 4 * DIMENSION;
const QUERY: [f32; DIMENSION] = [0.25; DIMENSION];
const NEIGHBOURS: usize = 10;

#[derive(Clone, Copy)]
pub struct DataSet {
    pub name: &'static str,
    pub files: usize,
    pub mean_bytes: usize,
    pub directories: usize,
}

pub const CIFAR: DataSet =
    DataSet { name: "cifar-10", files: 50_000, mean_bytes: 924, directories: 10 };
pub const ALL: [DataSet; 4] = [
    DataSet { name: "hadoop", files: 979, mean_bytes: 49_640, directories: 10 },
    DataSet { name: "doppler", files: 17_485, mean_bytes: 5287, directories: 10 },
    DataSet { name: "weather", files: 1530, mean_bytes: 250_977, directories: 5 },
    CIFAR,
];

pub const KERNELS: [(&str, Search<'static>); 4] = [
    ("sum32", Search::sum(32)),
    ("sum64", Search::sum(64)),
    ("knn", Search::knn(&QUERY, NEIGHBOURS)),
    ("grep", Search::Grep(Grep::new(NEEDLE.as_bytes()).literal(true).report(Report::Counts))),
];

impl DataSet {
    pub fn scaled(self, bench: &Bench) -> DataSet {
        DataSet { files: self.files.div_ceil(bench.scale.unwrap_or(1) as usize), ..self }
    }

    pub fn bytes(self) -> u64 {
        (self.files * self.mean_bytes) as u64
    }

    /// Each file's path and contents: lines of digits, which are finite as `f32`s too. One in a
    /// thousand has the needle. If `varied`, lengths are whole vectors, within half of the mean.
    pub fn contents(self, varied: bool) -> impl Iterator<Item = (PathBuf, Vec<u8>)> {
        let (mut random, mut ahead) = (fastrand::Rng::with_seed(self.files as u64), 0);
        (0..self.files).map(move |index| {
            let mut len = self.mean_bytes;
            if varied {
                let wanted = random.usize(len / 2..=len + len / 2).saturating_add_signed(-ahead);
                len = (wanted / VECTOR_BYTES).max(1) * VECTOR_BYTES;
                ahead += len as isize - self.mean_bytes as isize;
            }
            let mut bytes = vec![0; len];
            random.fill(&mut bytes);
            for byte in &mut bytes {
                *byte =
                    if *byte < 3 { b'\n' } else { b"0123456789 .,:-="[usize::from(*byte % 16)] };
            }
            if index % 1000 == 0 {
                bytes[len / 2..][..NEEDLE.len()].copy_from_slice(NEEDLE.as_bytes());
            }
            (format!("{}/{index}", index * self.directories / self.files).into(), bytes)
        })
    }
}

/// What the kernels must find, or have found.
#[derive(Debug, Default)]
pub struct Answers {
    /// The sums of 32-bit and of 64-bit integers.
    sums: [u128; 2],
    distances: Vec<f64>,
    lines: u64,
}

impl Answers {
    /// Adds a file, by plain arithmetic.
    pub fn reckon(&mut self, bytes: &[u8]) {
        self.sums[0] +=
            bytes.as_chunks().0.iter().map(|&it| u128::from(u32::from_le_bytes(it))).sum::<u128>();
        self.sums[1] +=
            bytes.as_chunks().0.iter().map(|&it| u128::from(u64::from_le_bytes(it))).sum::<u128>();
        for vector in bytes.chunks(VECTOR_BYTES) {
            let numbers = vector.as_chunks().0.iter().map(|&it| f64::from(f32::from_le_bytes(it)));
            let squares =
                numbers.zip(QUERY).map(|(number, query)| (f64::from(query) - number).powi(2));
            self.distances.push(squares.sum::<f64>().sqrt());
        }
        self.trim();
        self.lines += u64::from(bytes[bytes.len() / 2..].starts_with(NEEDLE.as_bytes()));
    }

    fn trim(&mut self) {
        self.distances.sort_by(f64::total_cmp);
        self.distances.truncate(NEIGHBOURS);
    }

    /// Adds a finding of `search`.
    pub fn take(&mut self, search: Search<'_>, finding: Finding) -> Result<()> {
        match finding {
            Finding::Sum { sum, .. } => {
                self.sums[usize::from(matches!(search, Search::Sum { bits: 64, .. }))] += sum
            }
            Finding::Neighbor { distance, .. } => self.distances.push(distance),
            Finding::Count { lines, .. } => self.lines += lines,
            other => anyhow::bail!("a query gave {other:?}"),
        }
        Ok(())
    }

    /// Fails unless this is what `search` had to find under `top`.
    pub fn check(mut self, search: Search<'_>, right: &Answers, top: &Path) -> Result<()> {
        self.trim();
        let agrees = match search {
            Search::Sum { bits, .. } => {
                self.sums[usize::from(bits == 64)] == right.sums[usize::from(bits == 64)]
            }
            Search::Knn { .. } => self.distances == right.distances,
            _ => self.lines == right.lines,
        };
        ensure!(agrees, "a query of {} gave {self:?} for {right:?}", top.display());
        Ok(())
    }
}
