//! Steps as a faulty or repeating host might send them, and the bound on the index.

use bdev::{Budget, Malloc};
use format::item::{self, Key};
use format::{FileBlock, Kind, Layout, Pointer, Sizes, Target};
use protocol::query::{Job, Names, Part, Patch, QUERIES, Task, Totals};
use reactor::Reactor;

use super::index::Span;
use super::*;
use crate::media::Media;
use crate::tree::Edit;
use crate::{NewFs, mkfs};

const DEVICE: usize = 32 << 20;

fn with_queries(test: impl AsyncFnOnce(&Rc<Queries>, &Memory)) {
    let (reactor, device) = (Reactor::simulated(), Rc::new(Malloc::new(DEVICE).unwrap()));
    let layout = Layout::plan(DEVICE as u64, Sizes::default()).unwrap();
    reactor.block_on(async {
        mkfs(&reactor.handle(), device.clone(), NewFs { layout, id: 1, uid: 0, gid: 0 })
            .await
            .unwrap();
        let media = Rc::new(Media::new(reactor.handle(), device, 16).unwrap());
        let (superblock, _) = media.read_superblock().await.unwrap();
        let volume = Rc::new(Volume::load(media, superblock, 16).await.unwrap());
        test(&Queries::new(volume, 16 * 4096 / 2), &Memory::new(Budget::new(32 << 20))).await;
    });
}

fn numbered(serial: u64, number: u64, task: Task) -> Step {
    let job = Job::Sum { bits: 32 }.encode().unwrap();
    Step { serial, number, job, task, ..Step::default() }
}

/// One block of a file of two, in which the first integer is 1.
fn part(block: u64) -> Part {
    let (from, to) = (FileBlock(block), FileBlock(block + 1));
    let patches = vec![(from, Patch::Bytes(vec![1]))];
    Part { ino: Ino(5), path: Vec::new(), len: 8192, from, to, floor: FileBlock::END, patches }
}

fn files(parts: &[Part]) -> Task {
    Task::Files { horizon: [0; 2], parts: parts.to_vec() }
}

#[test]
fn a_repeated_step_counts_once_and_a_late_one_changes_nothing() {
    with_queries(async |queries, memory| {
        let steps = [
            numbered(2, 0, files(&[part(0)])),
            numbered(2, 1, files(&[part(1)])),
            Step { last: true, ..numbered(2, 2, Task::Drain) },
        ];
        let mut reply = Rc::default();
        for (position, next) in steps.iter().enumerate() {
            reply = step(queries, memory, next.clone()).await.unwrap();
            let strays = [
                numbered(1, 0, Task::Drain),
                numbered(2, 9, Task::Drain),
                numbered(3, 1, Task::Drain),
            ];
            for stray in steps[..position].iter().chain(&strays) {
                assert!(step(queries, memory, stray.clone()).await.is_err());
            }
            step(queries, memory, numbered(1, 0, Task::Cancel)).await.unwrap();
            assert_eq!(step(queries, memory, next.clone()).await.unwrap(), reply);
        }
        let totals = Finding::Sum(Totals { count: 2048, sum: 2, min: 0, max: 1 });
        assert_eq!(Finding::decode(&reply.findings).unwrap().unwrap().0, totals);
        assert!(reply.ended && step(queries, memory, numbered(2, 3, Task::Drain)).await.is_err());
    });
}

#[test]
fn a_step_that_is_out_of_bounds_is_refused() {
    with_queries(async |queries, memory| {
        let patched = |patch| Part { patches: vec![(FileBlock(0), patch)], ..part(0) };
        let stored = |address| files(&[patched(Patch::Stored(Pointer::new(address, 4096, 0)))]);
        let tasks = [
            files(&[]),
            files(&[part(1)]),
            files(&[part(0), part(0)]),
            files(&[Part { to: FileBlock(3), ..part(0) }]),
            files(&[Part { to: FileBlock(0), ..part(0) }]),
            files(&[Part { len: u64::MAX, ..part(0) }]),
            files(&[Part { ino: Ino(u64::MAX), ..part(0) }]),
            files(&[Part { patches: part(1).patches, ..part(0) }]),
            files(&[Part { patches: [part(0).patches, part(0).patches].concat(), ..part(0) }]),
            files(&vec![Part { to: FileBlock(2), ..part(0) }; 200]),
            files(&[patched(Patch::Bytes(vec![1; 4097]))]),
            files(&[patched(Patch::Bytes(Vec::new()))]),
            stored(queries.volume.layout.metadata.start.offset()),
            stored(DEVICE as u64),
            Task::Walk(Names { dir: Ino(u64::MAX), ..Names::default() }),
        ];
        for (serial, task) in (1..).zip(tasks) {
            assert!(
                step(queries, memory, numbered(serial, 0, task)).await.is_err(),
                "case {serial}"
            );
        }
        assert!(
            step(queries, memory, Step { slot: QUERIES as u8, ..numbered(50, 0, Task::Drain) })
                .await
                .is_err()
        );
        let garbled =
            step(queries, memory, Step { job: vec![9; 9], ..numbered(51, 0, Task::Drain) })
                .await
                .unwrap();
        assert!(matches!(Finding::decode(&garbled.findings), Ok(Some((Finding::Refused(_), _)))));
    });
}

#[test]
fn the_index_keeps_to_its_budget_and_forgets_only_what_a_commit_touches() {
    with_queries(async |queries, memory| {
        let name = async |dirs: std::ops::Range<u64>| {
            let edits: Vec<_> =
                dirs.map(|dir| Edit::key(Key::Entry(Ino(dir), b"name"), dir)).collect();
            let mut update = queries.volume.update();
            let edited = update.edit(&edits, |_, dir, _, _, out| {
                item::encode_entry(out, Target { ino: Ino(dir + 1000), kind: Kind::File });
                Ok(true)
            });
            edited.await.unwrap();
            update.finish().await.unwrap();
        };
        let index = &queries.index;
        let listing = async |dir| {
            index
                .listing(
                    Context { volume: &queries.volume, queries, memory },
                    &Span { dir: Ino(dir), after: Vec::new(), until: None },
                )
                .await
                .unwrap()
        };
        name(2..200).await;
        for dir in 2..200 {
            assert_eq!(listing(dir).await.layouts.files.len(), 1);
            assert!(index.weight() <= 16 * 4096 / 2);
        }
        let before = [listing(197).await, listing(198).await, listing(199).await];
        name(198..199).await;
        name(1199..1200).await;
        for (dir, before) in (197..).zip(before) {
            assert_eq!(Rc::ptr_eq(&before.layouts, &listing(dir).await.layouts), dir == 197);
        }
    });
}
