//! Queries: over files that never change, but are moved about by garbage collection, and over the
//! documents as they are being written.

use std::collections::BTreeMap;
use std::io;

use fastrand::Rng;
use libfs::{Client, Finding, Grep, ProblemKind, Report, Search};

use crate::documents;
use crate::ledger::WRITERS;
use crate::way::{Checked, promised};

const NUMBERS: u32 = 100_000;
const TEXTS: usize = 64;

pub fn prepare(client: &Client) -> io::Result<()> {
    client.create_dir_all("fixed/texts")?;
    client.write("fixed/integers", Vec::from_iter((0..NUMBERS).flat_map(u32::to_le_bytes)))?;
    let vectors = (0..NUMBERS).flat_map(|number| (number as f32).to_le_bytes());
    client.write("fixed/vectors", Vec::from_iter(vectors))?;
    (0..TEXTS).try_for_each(|nth| {
        client.write(format!("fixed/texts/{nth}"), "hay\na needle\nmore hay\n".repeat(nth * 5 + 1))
    })
}

pub const KINDS: u8 = 4;

/// Runs and checks one query of this kind.
pub fn check(client: &Client, kind: u8, rng: &mut Rng) -> Checked {
    let run = |path: &str, search| client.query(path, search)?.collect::<io::Result<Vec<_>>>();
    let grep = |pattern, report| Search::Grep(Grep::new(pattern).report(report));
    let nearest = rng.u32(..NUMBERS / 2);
    let vector = [2.0 * nearest as f32, 2.0 * nearest as f32 + 1.0];
    match kind {
        0 => {
            let (count, found) = (u128::from(NUMBERS), run("fixed/integers", Search::sum(32))?);
            let range = Some((0, u64::from(NUMBERS) - 1));
            promised!(
                matches!(found[..], [Finding::Sum { count: n, sum, range: ends, .. }] if (n, sum, ends) == (count, count * (count - 1) / 2, range)),
                "sum gives {found:?}"
            );
        }
        1 => {
            let found = run("fixed/vectors", Search::knn(&vector, 1))?;
            let is_right = match found[..] {
                [Finding::Neighbor { index, distance, .. }] => {
                    (index, distance) == (nearest.into(), 0.0)
                }
                _ => false,
            };
            promised!(is_right, "knn gives {found:?} for vector {nearest}");
        }
        2 => {
            let found = run("fixed/texts", grep(b"ne+dle", Report::Counts))?;
            let is_right = |finding: &Finding| {
                let Finding::Count { path, lines, .. } = finding else { return false };
                path.ends_with((lines / 5).to_string()) && lines % 5 == 1
            };
            promised!(found.len() == TEXTS && found.iter().all(is_right), "grep gives {found:?}");
        }
        _ => {
            // The first line and every tenth, which must all be of one version and in their places.
            let (dir, mut starts) = (documents::directory(rng.usize(..WRITERS)), BTreeMap::new());
            for finding in run(&dir, grep(b"0$|\\x00", Report::Lines))? {
                match finding {
                    Finding::Line { path, number, text, .. } => {
                        let start = starts
                            .entry(path.clone())
                            .or_insert_with(|| text[..text.len().min(25)].to_vec());
                        let expected = [start, format!("{:06}", number - 1).as_bytes()].concat();
                        promised!(text == expected, "a query sees {path:?} torn at line {number}");
                    }
                    Finding::Problem { problem, .. } if problem.kind() == ProblemKind::Busy => {}
                    other => promised!(false, "a query gives {other:?}"),
                }
            }
        }
    }
    Ok(())
}
