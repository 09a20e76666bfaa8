//! Each kernel against plain reference code, on trees of fragmented and sparse files that lie partly
//! in memory, partly in the rings and partly in the main area.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;

use bdev::sim::Request;
use fastrand::Rng;
use proptest::prelude::*;
use protocol::query::{Job, Problem, Report, Totals};

use crate::answer::{Answer, SUM, ask, finish_slowly, literal, start, totals};
use crate::rig::{LEAST_MEMORY, MIB, ROOT, Rig, fresh, layout, with_memory, write};

type Tree = BTreeMap<String, Vec<u8>>;

/// Builds a tree under `/t` by writes in any order. Lengths are mostly multiples of `record`.
async fn grow(
    rig: &Rig,
    random: &mut Rng,
    record: usize,
    fill: fn(&mut Rng, usize) -> Vec<u8>,
) -> Tree {
    let long = "long name ".repeat(25);
    let dirs = ["", "a/", "a/b/", &format!("a/{long}/"), "z/"].map(String::from);
    for dir in &dirs {
        rig.mkdir(&format!("/t/{dir}")).await;
    }
    rig.fs.symlink(&ROOT, b"a", b"/t/link").await.unwrap();
    let mut tree = Tree::new();
    for _ in 0..random.usize(1..250) {
        let (dir, number) =
            (&dirs[random.usize(..dirs.len()).min(random.usize(..9))], random.usize(..70));
        let path = format!("{dir}{number}{}", if number == 7 { &long } else { "" });
        let full = format!("/t/{path}");
        if random.u32(..25) == 0 && tree.remove(&path).is_some() {
            rig.fs.unlink(&ROOT, full.as_bytes()).await.unwrap();
            continue;
        }
        let span = match number {
            0 if dir.is_empty() => 3 * MIB,
            1..6 => 300_000,
            6..30 => 20_000,
            _ => 1500,
        };
        let (file, model) = (rig.edit(&full, false).await, tree.entry(path).or_default());
        for _ in 0..random.usize(..4) {
            let offset = random.usize(..span) / 4 * 4 * usize::from(random.u32(..4) > 0);
            let len = random.usize(1..span.min(400_000)).div_ceil(4);
            let bytes = fill(random, 4 * len);
            model.resize(model.len().max(offset + bytes.len()), 0);
            model[offset..][..bytes.len()].copy_from_slice(&bytes);
            write(&file, offset, &bytes).await;
        }
        let len = if random.u32(..5) == 0 { random.usize(..span) } else { model.len() };
        model.resize(
            if random.u32(..30) == 0 { len / 4 * 4 } else { len.next_multiple_of(record) },
            0,
        );
        file.set_len(model.len() as u64).await.unwrap();
        match random.u32(..40) {
            0 => rig.fs.checkpoint().await.unwrap(),
            1 => rig.fs.sync().await.unwrap(),
            2..8 => file.sync().await.unwrap(),
            _ => {}
        }
    }
    tree
}

/// Asks about the tree as it lies, and again once it is all in the main area, cold and warm.
async fn check(rig: &Rig, cases: &[(Job<'_>, Answer)]) {
    for round in 0..2 {
        for (job, expected) in cases {
            let answer = ask(rig, "/t", *job).await;
            assert_eq!(answer.problems, expected.problems, "round {round}");
            assert!(answer == *expected, "round {round} of {job:?}");
        }
        rig.fs.collect().await.unwrap();
    }
}

fn any_bytes(random: &mut Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0xff; len];
    if random.u32(..4) > 0 {
        random.fill(&mut bytes);
    }
    bytes
}

/// Few values, so that there are ties.
fn numbers(random: &mut Rng, len: usize) -> Vec<u8> {
    let number = |_| match random.u32(..100_000) {
        0 => f32::NAN,
        1 => f32::MAX,
        draw => (draw % 7) as f32 / 3.0,
    };
    (0..len / 4).map(number).flat_map(f32::to_le_bytes).collect()
}

fn words(random: &mut Rng, len: usize) -> Vec<u8> {
    let words: [&[u8]; 9] =
        [b"needle", b"Needle", b"nee", b"dle", b" ", b"42", b"\xc3\xa9", b"\xc3", b"\r"];
    let (mut text, line) = (Vec::new(), [3, 20, 50_000][random.usize(..3)]);
    while text.len() < len {
        text.extend(if random.usize(..line) == 0 { b"\n" } else { words[random.usize(..9)] });
    }
    text[..len].to_vec()
}

fn grep(tree: &Tree, regex: &regex::bytes::Regex, report: Report) -> Answer {
    let mut answer = Answer::default();
    for (path, contents) in tree {
        let lines = contents.split_inclusive(|&byte| byte == b'\n');
        let lines = (1..).zip(lines.map(|line| line.strip_suffix(b"\n").unwrap_or(line)));
        let found: Vec<_> =
            lines.filter(|it| regex.is_match(it.1)).map(|it| (it.0, it.1.to_vec())).collect();
        match report {
            _ if found.is_empty() => {}
            Report::Lines => _ = answer.lines.insert(path.clone(), found),
            Report::Counts => _ = answer.counts.insert(path.clone(), found.len() as u64),
            Report::Files => _ = answer.counts.insert(path.clone(), 1),
        }
    }
    answer
}

fn knn(tree: &Tree, query: &[f32], k: usize) -> Answer {
    let (mut answer, size, mut squares) = (Answer::default(), 4 * query.len(), Vec::new());
    for (path, contents) in tree {
        let (len, dimension) = (contents.len() as u64, query.len() as u32);
        if contents.len() % size != 0 {
            answer.problems.insert(path.clone(), Problem::PartialVector { len, dimension });
            continue;
        }
        let mut unordered = Vec::new();
        for (index, record) in (0..).zip(contents.chunks(size)) {
            let pairs = query.iter().zip(record.as_chunks().0);
            let apart = pairs.map(|(&a, &b)| f64::from(a) - f64::from(f32::from_le_bytes(b)));
            match apart.map(|difference| difference * difference).sum::<f64>() {
                square if square.is_nan() => unordered.push(index),
                square => squares.push((square, path, index)),
            }
        }
        let problem = |&first| Problem::NotANumber { first, count: unordered.len() as u64 };
        answer.problems.extend(unordered.first().map(|first| (path.clone(), problem(first))));
    }
    squares.sort_by(|a, b| a.0.total_cmp(&b.0));
    answer.neighbours =
        squares.iter().take(k).map(|it| (it.0.sqrt(), it.1.clone(), it.2)).collect();
    answer
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 12, max_shrink_iters: 0, failure_persistence: None, ..Default::default() })]

    #[test]
    fn sum_agrees_with_arithmetic(seed in 0..u64::MAX / 2) {
        fresh(seed, async |rig| {
            let tree = grow(rig, &mut Rng::with_seed(seed), 8, any_bytes).await;
            let case = |size: usize| {
                let (whole, partial): (Vec<_>, Vec<_>) = tree.iter().partition(|it| it.1.len() % size == 0);
                let problem = |len: usize| Problem::PartialInteger { len: len as u64, size: size as u32 };
                let problems = partial.iter().map(|it| (it.0.clone(), problem(it.1.len()))).collect();
                let totals = totals(whole.iter().map(|it| &it.1[..]), size);
                (Job::Sum { bits: 8 * size as u32 }, Answer { totals, problems, ..Answer::default() })
            };
            check(rig, &[case(4), case(8)]).await;
        });
    }

    #[test]
    fn knn_agrees_with_a_sort(
        seed in 0..u64::MAX / 2,
        dimension in prop::sample::select(vec![3, 17, 128, 128, 1500]),
        k in prop::sample::select(vec![1, 10, 4000]),
    ) {
        fresh(seed, async |rig| {
            let random = &mut Rng::with_seed(seed);
            let tree = grow(rig, random, 4 * dimension, numbers).await;
            let scale = [0.1, 2.0][random.usize(..2)];
            let query: Vec<f32> = (0..dimension).map(|_| random.f32() * scale).collect();
            let vector: Vec<u8> = query.iter().flat_map(|number| number.to_le_bytes()).collect();
            check(rig, &[(Job::Knn { vector: &vector, k: k as u64 }, knn(&tree, &query, k))]).await;
        });
    }

    #[test]
    fn grep_agrees_with_a_search_of_each_line(seed in 0..u64::MAX / 2) {
        let patterns = ["needleneedle", "^nee", r"42\r?$", r"\x00nee|dle\x00", "É[^4]+2 ", "^$", r"e\s+N", "", "(dle ){2}(?-u:[^N]){300}"];
        fresh(seed, async |rig| {
            let random = &mut Rng::with_seed(seed);
            let tree = grow(rig, random, 1, words).await;
            let cases = [Report::Lines, Report::Counts, Report::Files].map(|report| {
                let (pattern, ignore_case) = (patterns[random.usize(..patterns.len())], random.bool());
                let regex = regex::bytes::RegexBuilder::new(pattern).case_insensitive(ignore_case).build();
                let job = Job::Grep { pattern: pattern.as_bytes(), literal: false, ignore_case, report };
                (job, grep(&tree, &regex.unwrap(), report))
            });
            check(rig, &cases).await;
        });
    }

    #[test]
    fn queries_that_are_parked_again_and_again_find_the_same(seed in 0..u64::MAX / 2) {
        with_memory(LEAST_MEMORY, seed, async |rig| {
            let tree = grow(rig, &mut Rng::with_seed(seed), 1, words).await;
            if seed % 3 > 0 {
                rig.fs.checkpoint().await.unwrap();
            }
            let (patterns, mut queries) = (["", "dle$", "^nee", "42 42", "", "e"], Vec::new());
            for pattern in patterns.map(str::as_bytes) {
                let job = Job::Grep { pattern, literal: false, ignore_case: false, report: Report::Lines };
                queries.push((start(rig, &ROOT, "/t", job).await, Vec::new()));
            }
            for (pattern, answer) in patterns.iter().zip(finish_slowly(rig, queries, seed).await) {
                let regex = regex::bytes::Regex::new(pattern).unwrap();
                assert!(answer == grep(&tree, &regex, Report::Lines), "{pattern}");
            }
        });
    }
}

#[test]
fn pieces_that_are_too_scattered_for_the_buffers_are_read_in_turns() {
    fresh(0, async |rig| {
        // Between two blocks of one file lies one of the other, which the reads take in.
        let files = [rig.edit("/a", false).await, rig.edit("/b", false).await];
        for block in 0..256 {
            for file in &files {
                write(file, 4096 * block, &[block as u8; 4096]).await;
            }
            rig.fs.checkpoint().await.unwrap();
        }
        drop(files);
        let contents = rig.get("/a").await;
        assert_eq!(ask(rig, "/", SUM).await.totals, totals([&contents[..]; 2], 4));
        assert_eq!(rig.counts().pinned_files, 2);
    });
}

#[test]
fn a_hole_of_a_petabyte_is_passed_over() {
    fresh(0, async |rig| {
        let (file, far) = (rig.edit("/f", false).await, 1 << 50);
        write(&file, 0, b"a needle").await;
        write(&file, far, b"needle\n\n").await;
        drop(file);
        for _ in 0..2 {
            assert_eq!(ask(rig, "/", literal(b"\0needle", Report::Counts)).await.counts["f"], 1);
            let (pattern, report) = (br"^a.*\x00ne+dle$", Report::Counts);
            let regex = Job::Grep { pattern, literal: false, ignore_case: true, report };
            assert_eq!(ask(rig, "/f", regex).await.counts[""], 1);
            assert_eq!(
                ask(rig, "/", literal(b"needle", Report::Lines)).await.problems["f"],
                Problem::LongLine
            );
            assert_eq!(ask(rig, "/", literal(b"other", Report::Lines)).await, Answer::default());
            let stored = totals([&b"a needleneedle\n\n"[..]], 4).unwrap();
            let all = Totals { count: far as u128 / 4 + 2, min: 0, ..stored };
            assert_eq!(ask(rig, "/", SUM).await.totals, Some(all));
            let nearest = ask(rig, "/", Job::Knn { vector: &[0; 8], k: 2 }).await.neighbours;
            assert_eq!(nearest, [(0.0, "f".into(), 1), (0.0, "f".into(), 2)]);
            rig.fs.checkpoint().await.unwrap();
        }
    });
}

#[test]
fn neighbouring_files_are_read_together() {
    fresh(0, async |rig| {
        for number in 0..500 {
            rig.put(&format!("/{number}"), &[1; 5288]).await;
        }
        rig.fs.checkpoint().await.unwrap();
        let (reads, main) = (Rc::new(Cell::new(0)), layout().main);
        let counted = reads.clone();
        rig.device.fail_when(move |request| {
            let is_data = matches!(request, Request::Read(blocks) if blocks.start >= main.start.0);
            counted.update(|count| count + u32::from(is_data));
            false
        });
        assert_eq!(ask(rig, "/", SUM).await.totals.unwrap().count, 500 * 5288 / 4);
        assert!(reads.get() < 100, "{} reads", reads.get());
    });
}

#[test]
fn a_selective_query_moves_little_over_the_link_and_leaves_unchanged_files_to_the_drive() {
    fresh(1, async |rig| {
        for number in 0..3000 {
            rig.put(
                &format!("/{number}"),
                &[b"hay\n", b"pin\n"][usize::from(number == 7)].repeat(231),
            )
            .await;
        }
        assert_eq!(ask(rig, "/", literal(b"hay", Report::Counts)).await.counts.len(), 2999);
        rig.put("/large", &b"hay\n".repeat(MIB)).await;
        rig.fs.checkpoint().await.unwrap();
        rig.put("/8", b"pin").await;

        let traffic = || rig.link.traffic().bytes_to_drive + rig.link.traffic().bytes_from_drive;
        let (before, pinned) = (traffic(), rig.counts().pinned_files);
        let answer = ask(rig, "/", literal(b"pin", Report::Counts)).await;
        assert_eq!(answer.counts, [("7".into(), 231), ("8".into(), 1)].into());
        assert!(traffic() - before < (3000 * 924 + 4 * MIB as u64) / 100);
        assert_eq!(rig.counts().pinned_files - pinned, 2);
    });
}
