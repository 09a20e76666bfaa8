//! The nearest vectors by L2 distance.
//!
//! A vectorised pass in `f32` rules out most records. The few others are measured again in `f64`,
//! in order, so the result is the same with every instruction set. Ties go by path and position.

use std::collections::BinaryHeap;
use std::rc::Rc;

use protocol::query::{Finding, Problem};

use super::isa::Isa;
use super::paths::{KeptPath, Paths};
use super::records::Records;
use super::{Kernel, Needs, SLICE};
use crate::query::findings::{Findings, Sink};

const LANES: usize = 16;
/// The memory that is set aside for the path of each neighbour. Longer paths claim more as they come.
const PATH_BYTES: usize = 112;

pub struct Knn {
    records: Records,
    search: Search,
    /// The result that is still to be given, nearest last.
    sorted: Vec<Candidate>,
}

struct Search {
    query: Vec<f32>,
    k: usize,
    isa: Isa,
    /// The nearest of the files that have ended, and of this one.
    all: BinaryHeap<Candidate>,
    file: BinaryHeap<Candidate>,
    /// No record whose squared distance is greater can be among the nearest.
    limit: f64,
    paths: Paths,
    path: Option<Rc<KeptPath>>,
    /// The position of the next record.
    index: u64,
    /// The first record with a NaN, and how many there are.
    unordered: Option<(u64, u64)>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    /// The bits of the squared distance, which sort as it does.
    square: u64,
    path: Rc<KeptPath>,
    index: u64,
}

impl Knn {
    pub fn new(vector: &[u8], k: usize, isa: Isa) -> Knn {
        let query = vector.as_chunks().0.iter().copied().map(f32::from_le_bytes).collect();
        let search = Search {
            query,
            k,
            isa,
            all: Default::default(),
            file: Default::default(),
            limit: f64::INFINITY,
            paths: Default::default(),
            path: Default::default(),
            index: Default::default(),
            unordered: Default::default(),
        };
        Knn { records: Records::new(vector.len()), search, sorted: Vec::new() }
    }
}

#[inline(always)]
fn rough_square(query: &[f32], record: &[[u8; 4]]) -> f32 {
    let ((query, query_rest), (record, rest)) =
        (query.as_chunks::<LANES>(), record.as_chunks::<LANES>());
    let mut lanes = [0f32; LANES];
    for (query, record) in query.iter().zip(record) {
        for lane in 0..LANES {
            let difference = query[lane] - f32::from_le_bytes(record[lane]);
            lanes[lane] += difference * difference;
        }
    }
    let mut sum = fold::<2, 1>(fold::<4, 2>(fold::<8, 4>(fold::<LANES, 8>(lanes))))[0];
    for (query, &bytes) in query_rest.iter().zip(rest) {
        let difference = query - f32::from_le_bytes(bytes);
        sum += difference * difference;
    }
    sum
}

/// Adds the upper half of the lanes to the lower.
#[inline(always)]
fn fold<const WHOLE: usize, const HALF: usize>(lanes: [f32; WHOLE]) -> [f32; HALF] {
    let mut sums = [0.0; HALF];
    for lane in 0..HALF {
        sums[lane] = lanes[lane] + lanes[HALF + lane];
    }
    sums
}

/// How many records at the front are surely further than `limit`.
#[inline(always)]
fn beyond(query: &[f32], numbers: &[[u8; 4]], limit: f32) -> usize {
    let mut count = 0;
    while let Some(record) = numbers.get(count * query.len()..(count + 1) * query.len())
        && rough_square(query, record) > limit
    {
        count += 1;
    }
    count
}

impl Search {
    fn square(&self, record: impl Iterator<Item = f32>) -> f64 {
        let differences = self.query.iter().zip(record).map(|(&a, b)| f64::from(a) - f64::from(b));
        differences.fold(0.0, |sum, difference| sum + difference * difference)
    }

    fn scan(&mut self, bytes: &[u8], sink: &Sink<'_>) {
        let (dimension, mut numbers) = (self.query.len(), bytes.as_chunks::<4>().0);
        loop {
            // Each operation in `f32` errs by half an epsilon at most, or by less than the least number.
            let slack = 1.0 + (dimension + 8) as f64 * f64::from(f32::EPSILON);
            let (limit, query) = ((self.limit * slack) as f32 + f32::MIN_POSITIVE, &self.query[..]);
            let passed = self.isa.run(
                #[inline(always)]
                || beyond(query, numbers, limit),
            );
            self.index += passed as u64;
            let Some((record, rest)) = numbers[passed * dimension..].split_at_checked(dimension)
            else {
                return;
            };
            self.offer(self.square(record.iter().copied().map(f32::from_le_bytes)), sink);
            numbers = rest;
        }
    }

    /// Considers the next record, and says whether it is among the file's nearest so far.
    fn offer(&mut self, square: f64, sink: &Sink<'_>) -> bool {
        let index = self.index;
        self.index += 1;
        if square.is_nan() {
            self.unordered.get_or_insert((index, 0)).1 += 1;
        }
        if square.is_nan() || square > self.limit {
            return false;
        }
        let path = self.path.get_or_insert_with(|| self.paths.keep(sink.path)).clone();
        let kept =
            keep(&mut self.file, self.k, Candidate { square: square.to_bits(), path, index });
        self.limit = self.limit.min(furthest(&self.file, self.k));
        kept
    }
}

fn keep(nearest: &mut BinaryHeap<Candidate>, k: usize, candidate: Candidate) -> bool {
    if nearest.len() < k {
        nearest.push(candidate);
        return true;
    }
    let furthest = nearest.peek_mut().filter(|furthest| candidate < **furthest);
    furthest.map(|mut furthest| *furthest = candidate).is_some()
}

fn furthest(nearest: &BinaryHeap<Candidate>, k: usize) -> f64 {
    let furthest = nearest.peek().filter(|_| nearest.len() == k);
    furthest.map_or(f64::INFINITY, |furthest| f64::from_bits(furthest.square))
}

impl Kernel for Knn {
    fn needs(&self) -> Needs {
        let Search { query, k, paths, .. } = &self.search;
        // The front of a record may take twice the room of the query.
        let fixed = 3 * size_of_val(&query[..]) + 2 * k * size_of::<Candidate>();
        Needs { kept: fixed + paths.weight().max(k * PATH_BYTES), working: 0 }
    }

    fn prepare(&mut self) -> Result<bool, String> {
        let Search { all, file, k, .. } = &mut self.search;
        if self.sorted.is_empty() {
            all.reserve_exact(*k - all.len());
            file.reserve_exact(*k - file.len());
        }
        Ok(true)
    }

    fn begin(&mut self, len: u64) -> Result<(), Problem> {
        let search = &mut self.search;
        search.file.clear();
        (search.path, search.index, search.unordered) = (None, 0, None);
        search.limit = furthest(&search.all, search.k);
        let dimension = search.query.len() as u32;
        self.records.begin(len).then_some(()).ok_or(Problem::PartialVector { len, dimension })
    }

    fn data(&mut self, bytes: &[u8], sink: &mut Sink<'_>) {
        self.records.data(bytes, |whole| self.search.scan(whole, sink));
    }

    fn zeros(&mut self, count: u64, sink: &mut Sink<'_>) -> u64 {
        let search = &mut self.search;
        let square = search.square(std::iter::repeat(0.0));
        // All are equally near, so once one is turned down the rest are too.
        let may_be_kept = square <= search.limit && square < furthest(&search.file, search.k);
        let count = if may_be_kept { count.min(SLICE as u64) } else { count };
        let zeros = self.records.zeros(count, |whole| search.scan(whole, sink));
        let end = search.index + zeros;
        while search.index < end && search.offer(square, sink) {}
        search.index = end;
        count
    }

    fn end(&mut self, sink: &mut Sink<'_>) {
        let Search { all, file, k, unordered, .. } = &mut self.search;
        file.drain().for_each(|candidate| _ = keep(all, *k, candidate));
        if let Some((first, count)) = *unordered {
            sink.push(Finding::Problem(Problem::NotANumber { first, count }));
        }
    }

    fn finish(&mut self, findings: &mut Findings) -> bool {
        if !self.search.all.is_empty() {
            self.sorted = std::mem::take(&mut self.search.all).into_sorted_vec();
            self.sorted.reverse();
        }
        while !findings.is_full()
            && let Some(Candidate { square, path, index }) = self.sorted.pop()
        {
            let distance = f64::from_bits(square).sqrt();
            findings.about(&path.joined(), Finding::Neighbour { index, distance });
        }
        self.sorted.is_empty()
    }
}
