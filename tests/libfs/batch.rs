//! Many transfers at once.

use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::SeqCst;

use libfs::Batch;
use runtime::Errno;
use testkit::files::{cached, contents, disconnected, errno, leased, pattern};
use testkit::in_process::{InProcess, eventually};

testkit::tests![
    the_reads_of_a_batch_are_at_the_device_together,
    a_batch_keeps_its_order_and_agrees_with_leases,
    misuse_is_an_error,
    batches_leave_queues_for_everything_else,
    a_batch_learns_that_the_runtime_is_gone,
];

fn results(batch: &mut Batch<'_>) -> Vec<(usize, Result<usize, Option<Errno>>)> {
    let done = std::iter::from_fn(|| batch.wait().unwrap());
    done.map(|done| (done.slot, done.result.map_err(|error| Errno::from_io_error(&error))))
        .collect()
}

fn the_reads_of_a_batch_are_at_the_device_together() {
    let runtime = InProcess::start();
    let (client, data) = (runtime.connect(), pattern(1, 1 << 20));
    client.write("file", &data).and(client.checkpoint()).unwrap();
    let file = client.open("file").unwrap();
    // This fetches the block map, which would otherwise be what every read waited for.
    file.read_exact_at(&mut vec![0; 1 << 20], 0).unwrap();
    let mut batch = client.batch(4096).unwrap();
    let direct = runtime.panel.direct_reads.load(SeqCst);
    runtime.panel.hold_reads.store(true, SeqCst);
    for slot in 0..batch.slots() {
        batch.read(slot, &file, slot as u64 * 8192, 4096).unwrap();
        // The runtime has time to fall asleep with reads under way.
        eventually(|| runtime.panel.held.load(SeqCst) == slot + 1);
    }
    assert!(batch.poll().unwrap().is_none());
    runtime.panel.hold_reads.store(false, SeqCst);
    assert!(results(&mut batch).into_iter().eq((0..64).map(|slot| (slot, Ok(4096)))));
    assert!((0..64).all(|slot| *batch.buffer(slot).unwrap() == data[slot * 8192..][..4096]));
    assert_eq!(runtime.panel.direct_reads.load(SeqCst), direct + 64);
}

fn a_batch_keeps_its_order_and_agrees_with_leases() {
    for runtime in InProcess::of_every_kind() {
        let client = runtime.connect();
        client.write("shared", "before").unwrap();
        let (queued, watcher) = (leased(&client, "queued"), cached(&runtime.connect(), "shared"));
        let shared = libfs::OpenOptions::new().append(true).open(&client, "shared").unwrap();
        let mut batch = client.batch(100).unwrap();
        batch.buffer(1).unwrap()[..3].copy_from_slice(b"new");
        batch.buffer(4).unwrap()[..1].copy_from_slice(b"!");
        runtime.paused(|| {
            queued.write_all_at(b"old text", 0).unwrap();
            batch.read(0, &queued, 0, 100).and(batch.write(1, &queued, 0, 3)).unwrap();
            batch.sync(2, &queued).and(batch.read(3, &queued, 0, 100)).unwrap();
            batch.write(4, &shared, 0, 1).and(batch.read(5, &shared, 0, 1)).unwrap();
        });
        let expected = [Ok(8), Ok(3), Ok(0), Ok(8), Ok(1), Err(Some(Errno::BADF))];
        assert!(results(&mut batch).into_iter().eq(expected.into_iter().enumerate()));
        assert_eq!(&batch.buffer(0).unwrap()[..8], b"old text");
        assert_eq!(&batch.buffer(3).unwrap()[..8], b"new text");
        assert_eq!([contents(&queued), contents(&watcher)], [&b"new text"[..], b"before!"]);
    }
}

fn misuse_is_an_error() {
    let runtime = InProcess::start();
    let client = runtime.connect();
    let (file, foreign) = (client.create("file").unwrap(), runtime.connect().open("file").unwrap());
    let mut batch = client.batch(100_000).unwrap();
    assert_eq!(batch.slots(), 2);
    batch.write(0, &file, 0, 100_000).unwrap();
    for refused in [
        client.batch(0).map(drop),
        client.batch((256 << 10) + 1).map(drop),
        batch.buffer(0).map(drop),
        batch.sync(0, &file),
        batch.sync(2, &file),
        batch.write(1, &file, 0, 100_001),
        batch.read(1, &foreign, 0, 1),
    ] {
        assert_eq!(refused.unwrap_err().kind(), ErrorKind::InvalidInput);
    }
    assert_eq!(errno(batch.write(1, &file, u64::MAX, 1)), Some(Errno::INVAL));
    drop(batch);
    assert_eq!(file.metadata().unwrap().len(), 100_000);
}

fn batches_leave_queues_for_everything_else() {
    let runtime = InProcess::start();
    let client = runtime.connect();
    let mut batches: Vec<_> = (0..8).map(|_| client.batch(1).unwrap()).collect();
    assert_eq!(client.batch(1).unwrap_err().kind(), ErrorKind::QuotaExceeded);
    std::thread::scope(|scope| {
        for name in 0..20 {
            let client = &client;
            scope.spawn(move || (0..20).for_each(|_| client.write(name.to_string(), "x").unwrap()));
        }
    });
    batches.pop();
    client.batch(1).unwrap();
}

fn a_batch_learns_that_the_runtime_is_gone() {
    let mut runtime = InProcess::start();
    let client = runtime.connect();
    client.write("file", pattern(1, 1 << 20)).and(client.checkpoint()).unwrap();
    let file = client.open("file").unwrap();
    let mut batch = client.batch(8192).unwrap();
    runtime.panel.hold_reads.store(true, SeqCst);
    batch.read(0, &file, 0, 8192).unwrap();
    eventually(|| runtime.panel.held.load(SeqCst) > 0);
    runtime.kill();
    assert!(disconnected(batch.poll()) && disconnected(batch.wait()));
    assert!(disconnected(batch.sync(1, &file)));
}
