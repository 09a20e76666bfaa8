//! Ten times the work costs about ten times as much. The cost is counted, and not timed.

use format::{BLOCK_BYTES, Kind, Node, Open};
use runtime::OpenFile;

use crate::rig::{GIB, MIB, ROOT, Rig, Setup};

/// `work` is given how much to do, and gives what that cost.
#[track_caller]
fn assert_linear(small: u64, work: impl AsyncFn(&Rig, u64) -> u64) {
    let mut setup = Setup::of(96 * MIB);
    setup.sizes.metadata = Some(32 * MIB);
    setup.config.dirty_bytes = 32 << 20;
    let [few, many] =
        [small, 10 * small].map(|count| setup.clone().run(async |rig| work(rig, count).await));
    assert!(many <= 15 * few.max(small), "{few} for {small}, and {many} for ten times that");
}

/// A checkpointed file with one byte at the start of each of `count` GiB.
async fn sparse_file(rig: &Rig, count: u64) -> OpenFile {
    let file = rig.open("/sparse").await.unwrap();
    for nth in (0..count).rev() {
        file.write(Some(nth * GIB), b"x").await.unwrap();
    }
    rig.fs.checkpoint().await.unwrap();
    file
}

/// The bytes that the drive sends while `work` runs.
async fn fetched(rig: &Rig, work: impl Future<Output = ()>) -> u64 {
    let before = rig.link.traffic().bytes_from_drive;
    work.await;
    rig.link.traffic().bytes_from_drive - before
}

#[test]
fn shortening_a_file_step_by_step() {
    assert_linear(100, async |rig, count| {
        let file = sparse_file(rig, count).await;
        let shorten = async {
            for nth in (0..count).rev() {
                file.set_len(nth * GIB).await.unwrap();
            }
        };
        fetched(rig, shorten).await
    });
}

#[test]
fn punching_out_the_first_data_of_a_file_again_and_again() {
    assert_linear(50, async |rig, count| {
        let file = sparse_file(rig, count).await;
        let consume = async {
            for nth in 0..count {
                assert_eq!(file.seek(0, false).await, Ok(nth * GIB));
                file.punch(0, nth * GIB + BLOCK_BYTES).await.unwrap();
            }
        };
        let cost = fetched(rig, consume).await;
        file.write(Some(3 * GIB), b"x").await.unwrap();
        assert_eq!(file.seek(0, false).await, Ok(3 * GIB));
        cost
    });
}

#[test]
fn seeking_a_hole_in_a_file_that_has_none_reads_nothing() {
    Setup::of(64 * MIB).run(async |rig| {
        rig.open("/dense").await.unwrap().allocate(0, 16 * MIB + 1, false).await.unwrap();
        rig.restart().await;
        let file = rig.open("/dense").await.unwrap();
        let seek = async { assert_eq!(file.seek(0, true).await, Ok(16 * MIB + 1)) };
        assert_eq!(fetched(rig, seek).await, 0);
        file.punch(MIB, BLOCK_BYTES).await.unwrap();
        assert_eq!(file.seek(0, true).await, Ok(MIB));
    });
}

#[test]
fn removing_the_first_name_of_a_directory_again_and_again() {
    let mut setup = Setup::of(96 * MIB);
    setup.sizes.metadata = Some(32 * MIB);
    let [few, many] = [30, 300].map(|count| {
        setup.clone().run(async |rig| {
            let name = |nth: u32| format!("{nth:06}").into_bytes();
            for nth in 0..count {
                rig.fs.make(&ROOT, &name(nth), Node::new(Kind::File, 0)).await.unwrap();
            }
            rig.restart().await;
            let how = Open { read: true, ..Open::default() };
            let dir = rig.fs.open(&ROOT, b"/", how).await.unwrap();
            let first = async || dir.read_dir(b"", 1).await.unwrap().pop().map(|it| it.name);
            let consume = async {
                for nth in 0..count {
                    assert_eq!(first().await, Some(name(nth)));
                    rig.fs.unlink(&ROOT, &name(nth)).await.unwrap();
                }
            };
            let cost = fetched(rig, consume).await;
            assert_eq!(first().await, None);
            for nth in [count - 1, 7, 0] {
                rig.fs.make(&ROOT, &name(nth), Node::new(Kind::File, 0)).await.unwrap();
                assert_eq!(first().await, Some(name(nth)));
            }
            cost
        })
    });
    assert!(many <= 15 * few, "{few} bytes for a few names, and {many} for ten times as many");
}

#[test]
fn more_open_files_than_the_cache_holds_do_not_have_each_change_checkpointed() {
    let mut setup = Setup::of(96 * MIB);
    (setup.sizes.metadata, setup.config.cache_bytes) = (Some(32 * MIB), 1 << 20);
    setup.run(async |rig| {
        let mut files = Vec::new();
        for nth in 0..10_000 {
            files.push(rig.open(&format!("/{nth}")).await.unwrap());
        }
        let batches = rig.fs.status().checkpoint.batches;
        assert!(batches < 100, "{batches} checkpoints");
        drop(files);
        for nth in 0..10_000 {
            rig.open(&format!("/later{nth}")).await.unwrap();
        }
        assert!(rig.fs.status().cached_metadata_bytes < 3 * MIB / 2);
    });
}

/// The runtime remembers each changed inode until the next checkpoint.
#[test]
fn short_lived_files_bring_about_a_checkpoint() {
    let mut setup = Setup::of(96 * MIB);
    (setup.sizes.metadata, setup.config.cache_bytes) = (Some(32 * MIB), 1 << 20);
    setup.run(async |rig| {
        for _ in 0..20_000 {
            drop(rig.open("/temporary").await.unwrap());
            rig.fs.unlink(&ROOT, b"/temporary").await.unwrap();
            futures_lite::future::yield_now().await;
        }
        assert!(rig.fs.status().checkpoint.batches > 0);
    });
}
