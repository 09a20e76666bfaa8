//! What a query may not or cannot read, and its limits.

use bdev::sim::Request;
use format::SetAttrs;
use protocol::query::{Job, Problem, QUERIES, Report};
use runtime::{Credentials, Errno};

use crate::answer::{SUM, ask, finish, literal, start, totals};
use crate::rig::{MIB, ROOT, Rig, boot, fresh, layout, roomy};

fn user(uid: u32) -> Credentials {
    Credentials { uid, gid: uid, groups: vec![50] }
}

async fn allow(rig: &Rig, path: &str, mode: u16, gid: u32) {
    let set = SetAttrs { mode: Some(mode), gid: Some(gid), ..SetAttrs::default() };
    rig.fs.set_attrs(&ROOT, path.as_bytes(), true, set).await.unwrap();
}

#[test]
fn what_the_caller_may_not_read_is_named_and_counts_for_nothing() {
    for seed in 0..4 {
        fresh(seed, async |rig| {
            for dir in ["/closed", "/unsearchable", "/unlistable", "/mixed"] {
                rig.mkdir(dir).await;
                rig.put(&format!("{dir}/secret"), &[9; 8]).await;
            }
            rig.put("/mixed/large", &vec![9; 2 * MIB]).await;
            rig.put("/mixed/partial", &[9; 7]).await;
            for number in 0..50 {
                rig.put(&format!("/mixed/{number}"), &[1; 8]).await;
                allow(rig, &format!("/mixed/{number}"), 0o640, 50).await;
            }
            rig.fs.checkpoint().await.unwrap();
            let modes = [("closed", 0o700), ("unsearchable", 0o744), ("unlistable", 0o711)];
            let files = ["mixed/secret", "mixed/large", "mixed/partial"].map(|path| (path, 0o640));
            for (path, mode) in modes.into_iter().chain(files) {
                allow(rig, path, mode, 51).await;
            }
            let denied =
                modes.iter().chain(&files).map(|it| (it.0.into(), Problem::Denied)).collect();

            // First the runtime has the new permissions alone, and then the drive has them.
            for _ in 0..2 {
                let as_user =
                    async |job| finish(start(rig, &user(1000), "/", job).await, Vec::new()).await;
                let sum = as_user(SUM).await;
                assert_eq!((&sum.problems, sum.totals), (&denied, totals([&[1; 400][..]], 4)));
                assert!(as_user(literal(&[9], Report::Files)).await.counts.is_empty());
                let nearest = as_user(Job::Knn { vector: &[9; 8], k: 100 }).await.neighbours;
                assert!(nearest.len() == 50 && nearest.iter().all(|it| it.0 > 0.0));
                assert_eq!(ask(rig, "/", literal(&[9], Report::Files)).await.counts.len(), 6);
                rig.fs.checkpoint().await.unwrap();
            }
            for path in ["/mixed/secret", "/closed/secret", "/closed"] {
                let refused =
                    rig.fs.query(&user(1000), path.as_bytes(), &SUM.encode().unwrap()).await;
                assert_eq!(refused.err(), Some(Errno::ACCESS));
            }
        });
    }
}

#[test]
fn a_damaged_file_is_named_and_none_of_it_counts() {
    let mut disk = fresh(0, async |rig| {
        rig.put("/good", &[1; 8]).await;
        for (path, len) in [("/small", 20_000), ("/large", 3 * MIB)] {
            rig.put(path, &[vec![2; len - 8192], vec![3; 8192]].concat()).await;
        }
        rig.fs.stop().await.unwrap();
        rig.device.disk()
    });
    let main = layout().main;
    for block in main.start.0..main.end().0 {
        if disk.block(block).is_some_and(|bytes| bytes == &[3; 4096]) {
            disk.flip_bit(block, 5);
        }
    }
    boot(Some(&disk), 0, async |rig| {
        let answer = ask(rig, "/", SUM).await;
        assert_eq!(
            answer.problems,
            ["small", "large"].map(|it| (it.into(), Problem::Damaged)).into()
        );
        assert_eq!(answer.totals, totals([&[1; 8][..]], 4));

        rig.device.fail_when(
            move |it| matches!(it, Request::Read(blocks) if blocks.start >= main.start.0),
        );
        let answer = ask(rig, "/", SUM).await;
        assert_eq!((answer.problems.len(), answer.totals), (3, totals([], 4)));
    });
}

#[test]
fn each_name_of_a_file_counts_and_a_path_can_be_too_long() {
    fresh(0, async |rig| {
        let (name, mut path) = ("d".repeat(255), String::from("/t"));
        rig.mkdir(&path).await;
        rig.put("/t/f", b"word").await;
        rig.fs.link(&ROOT, b"/t/f", b"/t/g").await.unwrap();
        for level in 0..17 {
            rig.mkdir("/outer").await;
            rig.fs.rename(&ROOT, b"/t", format!("/outer/{name}").as_bytes()).await.unwrap();
            rig.fs.rename(&ROOT, b"/outer", b"/t").await.unwrap();
            path = [&name[..]].repeat(level + 1).join("/");
            for _ in 0..2 {
                let answer = ask(rig, "/t", literal(b"word", Report::Files)).await;
                let names = ["f", "g"].map(|file| (format!("{path}/{file}"), 1));
                match path.len() < 4095 {
                    true => assert_eq!(answer.counts, names.into()),
                    false => assert!(answer.problems.into_values().eq([Problem::TooDeep])),
                }
                rig.fs.checkpoint().await.unwrap();
            }
        }
        assert!(path.len() > 4095);
    });
}

#[test]
fn listings_get_smaller_where_those_above_them_hold_much() {
    roomy(async |rig| {
        // With what a listing keeps beside each name, a level holds 2 to 3 MiB.
        let (mut path, names) = (String::new(), 8300);
        for _ in 0..33 {
            rig.put(&format!("{path}/f"), b"word").await;
            let empty = format!("{path}/empty");
            rig.put(&empty, b"").await;
            for number in 0..names {
                let name = format!("{path}/{number:n>255}");
                rig.fs.link(&ROOT, empty.as_bytes(), name.as_bytes()).await.unwrap();
            }
            path += "/d";
            rig.mkdir(&path).await;
        }
        rig.fs.checkpoint().await.unwrap();

        let answer = ask(rig, "/", literal(b"word", Report::Files)).await;
        assert_eq!((answer.counts.len(), answer.problems.len()), (33, 0));
    });
}

#[test]
fn a_dropped_query_gives_its_slot_to_the_next() {
    fresh(0, async |rig| {
        rig.put("/f", &b"line\n".repeat(100_000)).await;
        let (job, mut running) = (literal(b"line", Report::Lines), Vec::new());
        for uid in [1, 2] {
            for _ in 0..QUERIES / 2 {
                running.push(start(rig, &user(uid), "/", job).await);
            }
            let refused = rig.fs.query(&user(uid), b"/", &job.encode().unwrap()).await;
            assert_eq!(refused.err(), Some(Errno::AGAIN));
        }
        assert_eq!(
            rig.fs.query(&ROOT, b"/", &job.encode().unwrap()).await.err(),
            Some(Errno::AGAIN)
        );
        for _ in 0..20 {
            running[0].read(1).await.unwrap();
            running.remove(0);
            assert_eq!(ask(rig, "/", literal(b"line", Report::Counts)).await.counts["f"], 100_000);
        }
        running.clear();
        assert_eq!(rig.counts().running, 0);
    });
}

#[test]
fn an_old_version_is_not_opened_to_new_readers() {
    fresh(0, async |rig| {
        rig.put("/file", b"secret").await;
        allow(rig, "/file", 0o600, 0).await;
        let file = rig.edit("/file", true).await;
        file.write(Some(0), b"public").await.unwrap();
        allow(rig, "/file", 0o644, 0).await;
        let search = async |text| {
            finish(start(rig, &user(1000), "/", literal(text, Report::Files)).await, Vec::new())
                .await
        };
        let answer = search(b"secret").await;
        assert_eq!(
            (answer.counts.len(), answer.problems),
            (0, [("file".into(), Problem::Busy)].into())
        );
        drop(file);
        assert_eq!(search(b"public").await.counts.len(), 1);
    });
}
