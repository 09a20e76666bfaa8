//! Running a query to its end.

use std::collections::BTreeMap;
use std::task::Poll;

use protocol::query::{Finding, Job, Problem, Report, Totals};
use runtime::{Credentials, Query};

use crate::rig::{ROOT, Rig};

pub const SUM: Job<'static> = Job::Sum { bits: 32 };

/// Everything that a query found, by path below the one that it was given.
#[derive(Debug, Default, PartialEq)]
pub struct Answer {
    pub lines: BTreeMap<String, Vec<(u64, Vec<u8>)>>,
    pub counts: BTreeMap<String, u64>,
    pub neighbours: Vec<(f64, String, u64)>,
    pub totals: Option<Totals>,
    pub problems: BTreeMap<String, Problem>,
}

pub fn literal(pattern: &[u8], report: Report) -> Job<'_> {
    Job::Grep { pattern, literal: true, ignore_case: false, report }
}

pub async fn start(rig: &Rig, who: &Credentials, path: &str, job: Job<'_>) -> Query {
    rig.fs.query(who, path.as_bytes(), &job.encode().unwrap()).await.unwrap()
}

pub async fn ask(rig: &Rig, path: &str, job: Job<'_>) -> Answer {
    finish(start(rig, &ROOT, path, job).await, Vec::new()).await
}

/// `stream` is what has been read of `query` already.
pub async fn finish(mut query: Query, mut stream: Vec<u8>) -> Answer {
    while !query.has_ended() {
        stream.extend(query.read(50_000).await.unwrap());
    }
    let (mut answer, mut rest, mut path) = (Answer::default(), &stream[..], String::new());
    let mut line = Vec::new();
    loop {
        let (finding, len) = Finding::decode(rest).unwrap().expect("the stream has an end");
        rest = &rest[len..];
        match finding {
            Finding::File(name) => path = String::from_utf8(name.to_vec()).unwrap(),
            Finding::Line { number, text } => {
                answer.lines.entry(path.clone()).or_default().push((number, text.to_vec()))
            }
            Finding::LinePart { first: true, text } => line = text.to_vec(),
            Finding::LinePart { text, .. } => line.extend(text),
            Finding::LineEnd { number } => {
                let text = std::mem::take(&mut line);
                answer.lines.entry(path.clone()).or_default().push((number, text))
            }
            Finding::Count(count) => assert_eq!(answer.counts.insert(path.clone(), count), None),
            Finding::Neighbour { index, distance } => {
                answer.neighbours.push((distance, path.clone(), index))
            }
            Finding::Problem(problem) => {
                assert_eq!(answer.problems.insert(path.clone(), problem), None)
            }
            Finding::Sum(totals) => answer.totals = Some(totals),
            Finding::Refused(reason) => panic!("{reason}"),
            Finding::End(_) => return Some(answer).filter(|_| rest.is_empty()).unwrap(),
        }
    }
}

/// Finishes queries side by side, with readers that now and then pause for long enough to be parked.
pub async fn finish_slowly(rig: &Rig, queries: Vec<(Query, Vec<u8>)>, seed: u64) -> Vec<Answer> {
    let read = async |(seed, (mut query, mut stream)): (u64, (Query, Vec<u8>))| {
        let mut random = fastrand::Rng::with_seed(seed);
        while !query.has_ended() {
            stream.extend(query.read(200_000).await.unwrap());
            rig.pause([0, 0, 60_000, 400_000][random.usize(..4)]).await;
        }
        finish(query, stream).await
    };
    all((seed..).zip(queries).map(read)).await
}

/// Runs `tasks` side by side.
pub async fn all<F: Future>(tasks: impl IntoIterator<Item = F>) -> Vec<F::Output> {
    let mut tasks: Vec<_> = tasks.into_iter().map(|task| (Box::pin(task), None)).collect();
    std::future::poll_fn(|cx| {
        for (task, output) in tasks.iter_mut().filter(|(_, output)| output.is_none()) {
            if let Poll::Ready(value) = task.as_mut().poll(cx) {
                *output = Some(value);
            }
        }
        if tasks.iter().all(|(_, output)| output.is_some()) {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    })
    .await;
    tasks.into_iter().filter_map(|(_, output)| output).collect()
}

/// The totals of the little-endian integers of `size` bytes in `files`, by plain arithmetic.
pub fn totals<'a>(files: impl IntoIterator<Item = &'a [u8]>, size: usize) -> Option<Totals> {
    let mut totals = Totals::NONE;
    for bytes in files.into_iter().flat_map(|file| file.chunks(size)) {
        let value = bytes.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte));
        (totals.count, totals.sum) = (totals.count + 1, totals.sum + u128::from(value));
        (totals.min, totals.max) = (totals.min.min(value), totals.max.max(value));
    }
    Some(totals)
}
