//! Old versions: wherever they lie, for as long as they are read, and never at a writer's cost.

use protocol::query::{Problem, Report};
use runtime::{Errno, MAX_IO};

use crate::answer::{SUM, ask, finish, literal, start, totals};
use crate::rig::{MIB, ROOT, Rig, fresh, write};

/// Overwrites the whole device, so that whatever has been freed is gone.
async fn churn(rig: &Rig) {
    for round in 0..12 {
        rig.put("/churn", &vec![round; 4 * MIB]).await;
        rig.fs.collect().await.unwrap();
    }
    rig.fs.unlink(&ROOT, b"/churn").await.unwrap();
}

/// Makes `contents` the file `/f`, and leaves it in memory, a ring or the main area.
/// `place` is 0, 1 or 2 for those.
async fn put_in_place(rig: &Rig, contents: &[u8], place: u8) {
    rig.put("/f", contents).await;
    match place {
        0 => {}
        1 => rig.edit("/f", false).await.sync().await.unwrap(),
        _ => rig.fs.checkpoint().await.unwrap(),
    }
}

#[test]
fn a_version_outlasts_its_page_its_ring_and_its_section() {
    let old: Vec<u8> = (0..100_000u32).map(|at| (at % 251) as u8).collect();
    for (place, truncate) in (0..3).flat_map(|place| [(place, false), (place, true)]) {
        fresh(0, async |rig| {
            put_in_place(rig, &old, place).await;
            let file = rig.edit("/f", truncate).await;
            write(&file, 10, &[7; 150_002]).await;
            assert_eq!(ask(rig, "/", SUM).await.totals, totals([&old[..]], 4));
            churn(rig).await;
            assert_eq!(ask(rig, "/", SUM).await.totals, totals([&old[..]], 4));
            assert_eq!(rig.counts().pinned_bytes > 0, place > 0);

            file.sync().await.unwrap();
            assert_eq!(ask(rig, "/", SUM).await.totals, totals([&rig.get("/f").await[..]], 4));
            assert_eq!((rig.counts().pinned_bytes, rig.counts().lost_versions), (0, 0));
        });
    }
}

#[test]
fn a_query_that_nobody_reads_keeps_its_version_and_holds_nobody_up() {
    fresh(1, async |rig| {
        let version = |word: &str| format!("{word:>63}\n").repeat(2 * MIB / 64);
        rig.put("/f", version("old").as_bytes()).await;
        let mut query = start(rig, &ROOT, "/", literal(b" ", Report::Lines)).await;
        let mut front = Vec::new();
        while front.is_empty() {
            front = query.read(100).await.unwrap();
        }
        for word in ["new", "newer"] {
            rig.put("/f", version(word).as_bytes()).await;
            churn(rig).await;
        }
        rig.fs.unlink(&ROOT, b"/f").await.unwrap();
        let answer = finish(query, front).await;
        assert!(answer.lines["f"].iter().map(|line| &line.1[60..]).eq([b"old"; 2 * MIB / 64]));
        assert_eq!((rig.counts().pinned_bytes, rig.counts().running), (0, 0));
    });
}

/// Writes until there is no space, and says how much went in.
async fn fill(rig: &Rig) -> u64 {
    let (file, mut len) = (rig.edit("/filler", false).await, 0);
    loop {
        match file.write(None, &[1; MAX_IO]).await {
            Ok(end) => len = end,
            Err(errno) => return Some(len).filter(|_| errno == Errno::NOSPC).unwrap(),
        }
    }
}

#[test]
fn pins_cost_a_writer_no_space_and_the_file_is_reported_as_busy() {
    let room = [false, true].map(|keeps_open| {
        fresh(1, async |rig| {
            rig.put("/f", &b"old line\n".repeat(12 * MIB / 9 / 4 * 4)).await;
            rig.put("/g", &[1; 8]).await;
            rig.fs.checkpoint().await.unwrap();
            let mut midway = start(rig, &ROOT, "/f", literal(b"line", Report::Lines)).await;
            let front = midway.read(1).await.unwrap();
            let file = rig.edit("/f", true).await;
            write(&file, 0, &vec![2; 12 * MIB]).await;
            rig.fs.checkpoint().await.unwrap();
            assert!(rig.counts().pinned_bytes > 11 * MIB as u64);
            if !keeps_open {
                drop((file, midway));
                return fill(rig).await;
            }

            let room = fill(rig).await;
            let answer = ask(rig, "/", SUM).await;
            assert_eq!(answer.problems, [("f".into(), Problem::Busy)].into());
            assert_eq!(answer.totals, totals([&vec![1; room as usize + 8][..]], 4));
            let answer = finish(midway, front).await;
            assert_eq!(answer.problems[""], Problem::Busy);
            assert!(answer.lines.values().flatten().all(|line| line.1 == b"old line"));

            drop(file);
            assert_eq!(ask(rig, "/f", SUM).await.totals, totals([&vec![2; 12 * MIB][..]], 4));
            room
        })
    });
    assert_eq!(room[0], room[1]);
}

#[test]
fn a_paused_query_holds_no_space_of_a_file_that_goes() {
    let ways = ["unlink", "rename", "truncate"].into_iter();
    for (way, top) in ways.flat_map(|way| [(way, "/d"), (way, "/d/f")]) {
        let room = [false, true].map(|pauses| {
            fresh(1, async |rig| {
                rig.mkdir("/d").await;
                rig.put("/d/f", &b"old line\n".repeat(20 * MIB / 9)).await;
                rig.put("/empty", b"").await;
                let mut query = start(rig, &ROOT, top, literal(b"line", Report::Lines)).await;
                let mut front = Vec::new();
                while front.is_empty() {
                    front = query.read(1).await.unwrap();
                }
                let query = pauses.then_some(query);
                match way {
                    "unlink" => rig.fs.unlink(&ROOT, b"/d/f").await.unwrap(),
                    "rename" => rig.fs.rename(&ROOT, b"/empty", b"/d/f").await.unwrap(),
                    _ => rig.put("/d/f", b"").await,
                }
                let room = (rig.fs.status().space.free_bytes, fill(rig).await);
                if let Some(query) = query {
                    let answer = finish(query, front).await;
                    assert!(answer.problems.into_values().eq([Problem::Busy]));
                    assert!(answer.lines.values().flatten().all(|line| line.1 == b"old line"));
                }
                room
            })
        });
        assert_eq!(room[0], room[1], "{way} below {top}");
    }
}

#[test]
fn a_deleted_file_is_read_to_its_end_while_there_is_room() {
    let old = b"old line\n".repeat(150_000);
    for place in 0..3 {
        fresh(0, async |rig| {
            put_in_place(rig, &old, place).await;
            let job = literal(b"old line", Report::Counts);
            let queries = [start(rig, &ROOT, "/f", job).await, start(rig, &ROOT, "/f", job).await];
            rig.fs.unlink(&ROOT, b"/f").await.unwrap();
            for query in queries {
                assert_eq!(finish(query, Vec::new()).await.counts[""], 150_000);
                churn(rig).await;
            }
            assert_eq!((rig.counts().pinned_bytes, rig.counts().lost_versions), (0, 0));
        });
    }
}

#[test]
fn a_paused_query_keeps_no_directory_and_no_stop_from_going() {
    fresh(0, async |rig| {
        rig.mkdir("/d").await;
        rig.put("/d/a", &b"line\n".repeat(100_000)).await;
        rig.put("/d/b", b"").await;
        let mut query = start(rig, &ROOT, "/d", literal(b"line", Report::Lines)).await;
        let unread = start(rig, &ROOT, "/d", SUM).await;
        let mut front = Vec::new();
        while front.is_empty() {
            front = query.read(1).await.unwrap();
        }
        for path in [b"/d/a", b"/d/b"] {
            rig.fs.unlink(&ROOT, path).await.unwrap();
        }
        rig.fs.rmdir(&ROOT, b"/d").await.unwrap();
        assert_eq!(finish(unread, Vec::new()).await.totals, totals([], 4));
        rig.fs.collect().await.unwrap();
        let space = rig.fs.status().space;
        assert_eq!(space.free_bytes, space.total_bytes);
        rig.fs.stop().await.unwrap();
        assert_eq!(finish(query, front).await.lines["a"].len(), 100_000);
    });
}

#[test]
fn a_log_that_is_only_appended_to_pins_nothing() {
    fresh(2, async |rig| {
        let log = rig.edit("/log", false).await;
        for lines in 1..100 {
            log.write(None, b"a line of the log, which is not long\n").await.unwrap();
            log.sync().await.unwrap();
            log.write(None, b"a line that has not ").await.unwrap();
            rig.fs.checkpoint().await.unwrap();
            assert_eq!(
                ask(rig, "/", literal(b"a line", Report::Counts)).await.counts["log"],
                2 * lines - 1
            );
            log.write(None, b"been synced\n").await.unwrap();
        }
        let counts = rig.counts();
        assert_eq!((counts.pinned_bytes, counts.moved_blocks, counts.lost_versions), (0, 0, 0));
    });
}
