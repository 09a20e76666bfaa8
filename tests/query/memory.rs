//! Queries share one budget: they take turns with it, give it back, and are refused only if waiting
//! cannot help.

use futures_lite::future::or;
use protocol::query::{Job, MAX_LINE, MAX_NEIGHBOURS, Problem, Report};
use runtime::{Credentials, Errno, Query};

use crate::answer::{SUM, all, ask, finish, finish_slowly, literal, start, totals};
use crate::rig::{LEAST_MEMORY, MIB, ROOT, Rig, fresh, with_memory, write};

fn regex(pattern: &[u8], report: Report) -> Job<'_> {
    Job::Grep { pattern, literal: false, ignore_case: false, report }
}

fn user(uid: u32) -> Credentials {
    Credentials { uid, gid: uid, groups: Vec::new() }
}

/// Starts a query, and reads until it has found something.
async fn pause(rig: &Rig, who: &Credentials, path: &str, job: Job<'_>) -> (Query, Vec<u8>) {
    let (mut query, mut front) = (start(rig, who, path, job).await, Vec::new());
    while front.is_empty() {
        front = query.read(runtime::MAX_IO).await.unwrap();
    }
    (query, front)
}

async fn failure(mut query: Query) -> Errno {
    loop {
        assert!(!query.has_ended());
        if let Err(errno) = query.read(runtime::MAX_IO).await {
            return errno;
        }
    }
}

async fn assert_all_comes_back(rig: &Rig) {
    rig.pause(31_000_000).await;
    assert_eq!(rig.memory.used(), 0);
}

#[test]
fn paused_queries_hold_nobody_up_and_lose_nothing() {
    fresh(1, async |rig| {
        let (short, long) =
            (b"a line\n".repeat(30_000), [vec![b'a'; 1200 << 10], vec![b'\n']].concat());
        rig.put("/short", &short).await;
        rig.put("/long", &long.repeat(2)).await;
        rig.fs.checkpoint().await.unwrap();
        let jobs = [literal(b"a", Report::Lines), regex(br"\ba+\b", Report::Lines)];
        let expected = ask(rig, "/", jobs[0]).await;
        assert_eq!((expected.lines["short"].len(), expected.lines["long"].len()), (30_000, 2));

        let mut paused = Vec::new();
        for number in 0..32 {
            paused.push(pause(rig, &user(1), "/", jobs[number % 2]).await);
        }
        assert!(rig.memory.used() > 16 * MIB as u64, "their buffers are not counted");
        let other = start(rig, &user(2), "/short", literal(b"a", Report::Counts)).await;
        assert_eq!(finish(other, Vec::new()).await.counts[""], 30_000);
        for answer in finish_slowly(rig, paused, 1).await {
            assert!(answer == expected);
        }
        assert_all_comes_back(rig).await;
    });
}

#[test]
fn the_longest_line_needs_no_memory_of_its_own() {
    with_memory(LEAST_MEMORY, 1, async |rig| {
        let file = rig.edit("/f", false).await;
        // The second line is a hole but for its ends, and the third is one byte longer.
        write(&file, 0, b"x\nx").await;
        write(&file, 1 + MAX_LINE, b"y\nx").await;
        write(&file, 4 + 2 * MAX_LINE, b"\nx").await;
        drop(file);
        let answer = ask(rig, "/f", regex(b"^x", Report::Lines)).await;
        let longest = [&b"x"[..], &vec![0; MAX_LINE - 2], b"y"].concat();
        assert!(answer.lines[""] == [(1, b"x".to_vec()), (2, longest), (4, b"x".to_vec())]);
        assert_eq!(answer.problems[""], Problem::LongLine);
    });
}

#[test]
fn a_file_that_changes_under_a_parked_walk_is_reported() {
    with_memory(LEAST_MEMORY, 1, async |rig| {
        rig.mkdir("/d").await;
        rig.put("/d/f", &b"old\n".repeat(200_000)).await;
        rig.mkdir("/e").await;
        rig.put("/e/f", &b"old\n".repeat(200_000)).await;
        rig.fs.checkpoint().await.unwrap();
        let job = literal(b"", Report::Lines);
        let (query, front) = pause(rig, &ROOT, "/d", job).await;
        let mut others = Vec::new();
        for _ in 0..4 {
            others.push(pause(rig, &ROOT, "/e", job).await);
            rig.pause(300_000).await;
        }
        rig.put("/d/f", &b"new\n".repeat(200_000)).await;
        rig.fs.checkpoint().await.unwrap();
        let answer = finish(query, front).await;
        assert_eq!(answer.problems, [("f".into(), Problem::Busy)].into());
        assert!(answer.lines["f"].iter().all(|line| line.1 == b"old"));
    });
}

#[test]
fn long_queries_take_turns_with_others() {
    with_memory(LEAST_MEMORY, 1, async |rig| {
        // Each of its lines comes out, and they are too many to wait for.
        let file = rig.edit("/f", false).await;
        write(&file, 0, &vec![b'\n'; 16 * MIB]).await;
        drop(file);
        rig.put("/g", &[1; 8]).await;
        let reader = async || {
            let mut query = start(rig, &ROOT, "/f", literal(b"", Report::Lines)).await;
            while !query.has_ended() {
                query.read(runtime::MAX_IO).await.unwrap();
                rig.pause(5000).await;
            }
            panic!("the other query has had to wait for this one's end");
        };
        let other = async {
            rig.pause(100_000).await;
            ask(rig, "/g", SUM).await
        };
        let readers = async { all([(); 4].map(|()| reader())).await.remove(0) };
        assert_eq!(or(other, readers).await.totals, totals([&[1; 8][..]], 4));
    });
}

#[test]
fn many_neighbours_wait_for_each_other_and_are_refused_only_behind_a_paused_query() {
    fresh(1, async |rig| {
        let numbers: Vec<u8> = (0..70_000).flat_map(|n| (n as f32).to_le_bytes()).collect();
        rig.put("/f", &numbers).await;
        let job = Job::Knn { vector: &[0; 4], k: MAX_NEIGHBOURS as u64 };
        for answer in all([(); 4].map(|()| ask(rig, "/f", job))).await {
            assert!(answer.neighbours.iter().map(|it| it.2).eq(0..MAX_NEIGHBOURS as u64));
        }

        let (paused, front) = pause(rig, &ROOT, "/f", job).await;
        assert_eq!(failure(start(rig, &user(1), "/f", job).await).await, Errno::NOMEM);
        let few = Job::Knn { vector: &[0; 4], k: 1000 };
        assert_eq!(ask(rig, "/f", few).await.neighbours.len(), 1000);
        assert_eq!(finish(paused, front).await.neighbours.len(), MAX_NEIGHBOURS);
        assert_all_comes_back(rig).await;
    });
}

#[test]
fn a_large_pattern_needs_the_default_budget() {
    let job = regex(br"\w{40}", Report::Counts);
    with_memory(LEAST_MEMORY, 1, async |rig| {
        assert_eq!(failure(start(rig, &ROOT, "/", job).await).await, Errno::NOMEM);
        assert_all_comes_back(rig).await;
    });
    fresh(1, async |rig| {
        rig.put("/f", "é".repeat(500).as_bytes()).await;
        for answer in all([(); 3].map(|()| ask(rig, "/f", job))).await {
            assert_eq!(answer.counts[""], 1);
        }
    });
}

#[test]
fn old_versions_count_and_never_make_a_writer_wait_for_memory() {
    with_memory(LEAST_MEMORY, 0, async |rig| {
        rig.put("/f", &[1; 20_000]).await;
        let file = rig.edit("/f", false).await;
        write(&file, 0, &[2; 20_000]).await;
        assert!(rig.memory.used() >= 20_000);
        drop(file);
        assert_eq!(rig.memory.used(), 0);

        let _others = rig.memory.reserve(rig.memory.limit()).unwrap();
        write(&rig.edit("/f", false).await, 0, &[3; 20_000]).await;
        assert_eq!((rig.counts().lost_versions, rig.get("/f").await), (1, vec![3; 20_000]));
        assert_eq!(failure(start(rig, &ROOT, "/f", SUM).await).await, Errno::NOMEM);
    });
}
