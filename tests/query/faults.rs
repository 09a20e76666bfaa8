//! Reads that fail or give wrong bytes, once or for good.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;

use bdev::sim::Request;
use protocol::query::{Problem, Report};

use crate::answer::{SUM, ask, finish, literal, start, totals};
use crate::rig::{MIB, ROOT, Rig, boot, fresh, layout, write};

fn fail_reads(rig: &Rig, mut chooser: impl FnMut(Range<u64>) -> bool + 'static) {
    rig.device.fail_when(move |it| matches!(it, Request::Read(blocks) if chooser(blocks.clone())));
}

/// The blocks of the device that are full of `byte`.
fn blocks_of(rig: &Rig, byte: u8) -> Vec<u64> {
    let disk = rig.device.disk();
    let is_full = |&block: &u64| disk.block(block).is_some_and(|bytes| bytes == &[byte; 4096]);
    (0..layout().main.end().0).filter(is_full).collect()
}

#[test]
fn a_passing_fault_of_any_read_changes_no_result() {
    for misreads in [false, true] {
        fresh(1, async |rig| {
            for number in 0..30 {
                let lines = [3, 300, 20_000][number % 3];
                rig.put(&format!("/{number}"), format!("{number:9}\n").repeat(lines).as_bytes())
                    .await;
            }
            rig.put("/large", &[&b"1 short\n".repeat(200_000)[..], &[b'1'; MIB]].concat()).await;
            rig.fs.checkpoint().await.unwrap();
            for job in [SUM, literal(b"1", Report::Lines)] {
                fail_reads(rig, |_| false);
                rig.flaky.misread_when(|_| false);
                let expected = ask(rig, "/", job).await;
                let (main, faults) = (layout().main, Rc::new(Cell::new(0)));
                let (counted, mut seen) = (faults.clone(), std::collections::BTreeSet::new());
                // Each read of file data goes wrong the first time that it is made.
                let chooser = move |blocks: Range<u64>| {
                    let is_new =
                        main.start.0 <= blocks.start && seen.insert((blocks.start, blocks.end));
                    counted.update(|count| count + u32::from(is_new));
                    is_new
                };
                if misreads {
                    rig.flaky.misread_when(chooser)
                } else {
                    fail_reads(rig, chooser)
                }
                assert!(ask(rig, "/", job).await == expected, "{job:?}");
                assert!(faults.get() > 100);
            }
        });
    }
}

#[test]
fn a_block_that_cannot_be_read_costs_only_its_own_file() {
    fresh(0, async |rig| {
        for number in 1..=9 {
            rig.put(&format!("/{number}"), &[number; 8192]).await;
        }
        rig.fs.checkpoint().await.unwrap();
        let bad = blocks_of(rig, 5);
        fail_reads(rig, move |blocks| bad.iter().any(|block| blocks.contains(block)));
        let answer = ask(rig, "/", SUM).await;
        assert_eq!(answer.problems, [("5".into(), Problem::Damaged)].into());
        let others = [1, 2, 3, 4, 6, 7, 8, 9].map(|number| [number; 8192]);
        assert_eq!(answer.totals, totals(others.iter().map(|file| &file[..]), 4));
    });
}

#[test]
fn a_listing_with_unread_pages_is_not_cached() {
    let disk = fresh(0, async |rig| {
        rig.mkdir("/d").await;
        for number in 0..600 {
            rig.put(&format!("/d/{number}"), &[1; 8]).await;
        }
        rig.fs.stop().await.unwrap();
        rig.device.disk()
    });
    boot(Some(&disk), 1, async |rig| {
        // Listing the names brings their pages into the drive's cache, and not those of the inodes.
        let how = format::Open { read: true, ..Default::default() };
        let (dir, mut after) = (rig.fs.open(&ROOT, b"/d", how).await.unwrap(), Vec::new());
        while let Some(last) = dir.read_dir(&after, 1000).await.unwrap().pop() {
            after = last.name.to_vec();
        }
        fail_reads(rig, |_| true);
        let problems = ask(rig, "/d", SUM).await.problems;
        assert!(problems.len() == 600 && rig.counts().pinned_files < 600);

        fail_reads(rig, |_| false);
        let pinned = rig.counts().pinned_files;
        assert_eq!(ask(rig, "/d", SUM).await.totals, totals([&[1; 4800][..]], 4));
        assert_eq!(rig.counts().pinned_files, pinned, "files are still left to the runtime");
    });
}

#[test]
fn an_old_block_that_cannot_be_moved_costs_only_its_own_version() {
    fresh(0, async |rig| {
        let mut writers = Vec::new();
        for number in 1..=3 {
            let file = rig.edit(&format!("/{number}"), false).await;
            write(&file, 0, &[number; 8192]).await;
            file.sync().await.unwrap();
            writers.push(file);
        }
        // The next checkpoint drops the old blocks from the ring, so they have to be moved.
        for file in &writers {
            write(file, 0, &[9; 8192]).await;
        }
        let bad = blocks_of(rig, 2);
        fail_reads(rig, move |blocks| {
            blocks.end - blocks.start <= 2 && bad.contains(&blocks.start)
        });
        rig.fs.checkpoint().await.unwrap();

        let answer = finish(start(rig, &ROOT, "/", SUM).await, Vec::new()).await;
        assert_eq!(answer.problems, [("2".into(), Problem::Busy)].into());
        assert_eq!(answer.totals, totals([&[1; 8192][..], &[3; 8192]], 4));
        writers[1].sync().await.unwrap();
        assert_eq!(rig.get("/2").await, [9; 8192]);
    });
}
