//! Leases and queued writes.

use std::fs::Permissions;
use std::io::Write;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use libfs::{Client, File, OpenOptions};
use runtime::Errno;
use testkit::files::{contents, errno, leased, pattern};
use testkit::in_process::{InProcess, eventually, sharing};

use crate::child::Child;

testkit::tests![
    leases_follow_use,
    a_lease_gives_a_descriptor_no_more_rights,
    queued_writes_are_read_back_and_superseded_without_the_runtime,
    other_changes_come_after_queued_writes,
    a_writer_that_outruns_its_log_waits,
    appends_that_race_with_revocation_land_once,
    threads_that_write_one_file_keep_its_lease,
    a_killed_client_keeps_its_queued_writes,
    a_write_to_a_parked_log_is_noticed,
    more_files_than_leases_can_be_written,
    two_clients_agree_with_a_model,
];

fn held(client: &Client) -> (u64, u64) {
    let counts = sharing(client);
    (counts.exclusive_leases, counts.shared_leases)
}

fn leases_follow_use() {
    let runtime = InProcess::start();
    let client = runtime.connect();
    client.write("file", "contents").unwrap();
    let file = OpenOptions::new().read(true).write(true).open(&client, "file").unwrap();
    for expected in [(0, 0), (0, 0), (0, 1)] {
        assert_eq!(held(&client), expected);
        file.read_exact_at(&mut [0], 0).unwrap();
    }
    file.write_all_at(b"C", 0).unwrap();
    assert_eq!(held(&client), (1, 0));

    // Neither an idle descriptor nor a single read takes it away.
    let other = runtime.connect();
    let mut first = [0];
    other.open("file").unwrap().read_exact_at(&mut first, 0).unwrap();
    assert_eq!((&first, held(&client)), (b"C", (1, 0)));
    drop(file);
    assert_eq!(held(&client), (0, 0));
    assert_eq!((sharing(&client).queued_writes, sharing(&client).blocking_writes), (1, 1));
}

fn a_lease_gives_a_descriptor_no_more_rights() {
    let runtime = InProcess::start();
    let client = runtime.connect();
    let file = leased(&client, "file");
    let write_only = OpenOptions::new().write(true).open(&client, "file").unwrap();
    assert_eq!(errno(write_only.read_at(&mut [0], 0)), Some(Errno::BADF));
    assert_eq!(errno(client.open("file").unwrap().write_at(b"x", 0)), Some(Errno::BADF));
    assert_eq!(errno(file.write_at(b"xx", format::MAX_FILE_SIZE - 1)), Some(Errno::FBIG));
    assert_eq!(held(&client), (1, 0));
}

fn queued_writes_are_read_back_and_superseded_without_the_runtime() {
    for runtime in InProcess::of_every_kind() {
        let client = runtime.connect();
        let file = leased(&client, "file");
        let reader = client.open("file").unwrap();
        let appender = OpenOptions::new().append(true).open(&client, "file").unwrap();
        let mut model = vec![0; 10_003];
        runtime.paused(|| {
            let writes = [(0, 10_000), (4000, 200), (3900, 300), (4100, 5000), (1, 1)];
            for (seed, (at, len)) in (0..).zip(writes) {
                file.write_all_at(&pattern(seed, len), at as u64).unwrap();
                model[at..at + len].copy_from_slice(&pattern(seed, len));
            }
            (&appender).write_all(b"end").unwrap();
            model[10_000..].copy_from_slice(b"end");
            assert!(contents(&reader) == model);
        });
        // Only a log that nobody is waiting for skips entries, so this asks without waiting for it.
        eventually(|| sharing(&client).queued_writes == 7);
        assert!(sharing(&client).superseded_writes >= 1);
        assert!(runtime.connect().read("file").unwrap() == model);
    }
}

fn other_changes_come_after_queued_writes() {
    for runtime in InProcess::of_every_kind() {
        let (client, other) = (runtime.connect(), runtime.connect());
        let file = leased(&client, "file");
        file.write_all_at(&pattern(1, 1 << 20), 0).unwrap();
        assert_eq!(file.metadata().unwrap().len(), 1 << 20);
        file.write_all_at(&pattern(2, 1 << 20), 1).unwrap();
        assert_eq!(other.metadata("file").unwrap().len(), (1 << 20) + 1);
        file.write_all_at(&pattern(3, 1 << 20), 0).and(file.set_len(5000)).unwrap();
        assert!(contents(&file) == pattern(3, 1 << 20)[..5000]);

        let first = leased(&client, "first");
        first.write_all_at(&pattern(4, 1 << 20), 0).and(client.create_dir("after")).unwrap();
        let applied = sharing(&client).queued_writes;
        first.sync_all().and(first.metadata()).unwrap();
        assert_eq!(sharing(&client).queued_writes, applied);
    }
}

fn a_writer_that_outruns_its_log_waits() {
    for runtime in InProcess::of_every_kind() {
        let client = runtime.connect();
        let (file, data) = (leased(&client, "file"), pattern(1, 12 << 20));
        // Short writes run out of credit first, and long ones out of log.
        let (short, long) = data.split_at(50_000);
        thread::scope(|scope| {
            let write = || {
                short.chunks(10).chain([long]).for_each(|part| (&file).write_all(part).unwrap());
            };
            let writer = runtime.paused(|| {
                let writer = scope.spawn(write);
                thread::sleep(std::time::Duration::from_millis(50));
                assert!(!writer.is_finished());
                writer
            });
            writer.join().unwrap();
        });
        assert!(runtime.connect().read("file").unwrap() == data);
        assert_eq!(sharing(&client).blocking_writes, 1);
    }
}

fn appends_that_race_with_revocation_land_once() {
    const RECORDS: u32 = 30_000;
    for runtime in InProcess::of_every_kind() {
        let (client, other, done) = (runtime.connect(), runtime.connect(), AtomicBool::new(false));
        let file = OpenOptions::new().append(true).create(true).open(&client, "file").unwrap();
        thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(SeqCst) {
                    if held(&other).0 == 1 {
                        other.set_permissions("file", Permissions::from_mode(0o644)).unwrap();
                    }
                    thread::yield_now();
                }
            });
            let written = (0..RECORDS).try_for_each(|n| (&file).write_all(&n.to_le_bytes()));
            done.store(true, SeqCst);
            written.unwrap();
        });
        let expected: Vec<u8> = (0..RECORDS).flat_map(u32::to_le_bytes).collect();
        assert!(other.read("file").unwrap() == expected);
    }
}

fn threads_that_write_one_file_keep_its_lease() {
    const THREADS: u64 = 8;
    let runtime = InProcess::start();
    let client = runtime.connect();
    let file = &client.create("file").unwrap();
    thread::scope(|scope| {
        for thread in 0..THREADS {
            scope.spawn(move || {
                (0..2000).for_each(|n| file.write_all_at(b"x", n * THREADS + thread).unwrap())
            });
        }
    });
    assert_eq!(held(&client), (1, 0));
    assert!(client.read("file").unwrap() == [b'x'; 2000 * THREADS as usize]);
}

fn a_killed_client_keeps_its_queued_writes() {
    for runtime in InProcess::of_every_kind() {
        let child = Child::run(|| {
            let file = leased(&runtime.connect(), "file");
            (file.write_all_at(&pattern(1, 3 << 20), 0).is_ok(), file)
        });
        drop(child);
        let observer = runtime.connect();
        eventually(|| held(&observer) == (0, 0));
        assert!(observer.read("file").unwrap() == pattern(1, 3 << 20));
    }
}

fn a_write_to_a_parked_log_is_noticed() {
    let runtime = InProcess::start();
    let (client, observer) = (runtime.connect(), runtime.connect());
    let file = leased(&client, "file");
    for round in 1..200 {
        // The pauses straddle the times at which the log is parked and the runtime sleeps.
        thread::sleep(std::time::Duration::from_micros(round * 10));
        file.write_all_at(b"x", round).unwrap();
        eventually(|| sharing(&observer).queued_writes == round + 1);
    }
}

fn more_files_than_leases_can_be_written() {
    let runtime = InProcess::start();
    let client = runtime.connect();
    let files: Vec<File> = (0..300).map(|n| leased(&client, &n.to_string())).collect();
    for round in 0..20 {
        (0..).zip(&files).for_each(|(n, file)| {
            file.write_all_at(&pattern(n, 20)[round..][..1], round as u64).unwrap()
        });
    }
    assert_eq!(held(&client), (format::write_log::LEASES as u64, 0));
    assert!((0..).zip(&files).all(|(n, file)| contents(file) == pattern(n, 20)));
}

/// One client is busy for a while and then the other, so that leases are won, used and lost.
fn two_clients_agree_with_a_model() {
    for (seed, runtime) in (0..).zip(InProcess::of_every_kind()) {
        let mut random = fastrand::Rng::with_seed(seed);
        let files = [64 << 10, 8 << 20].map(|cache| {
            let client = Client::connect_with_cache(&runtime.socket, cache).unwrap();
            OpenOptions::new().read(true).write(true).create(true).open(&client, "file").unwrap()
        });
        let (data, mut model, mut into) = (pattern(seed, 400_000), Vec::new(), vec![0; 300_000]);
        for _ in 0..12 {
            let (busy, writes) = (random.usize(..2), random.u32(..3) * 30);
            thread::sleep(std::time::Duration::from_millis(3));
            for _ in 0..1500 {
                let file = &files[if random.u32(..700) == 0 { 1 - busy } else { busy }];
                let longest = [100, 5000, 20_000, 300_000][random.usize(..31) / 10];
                let (at, len) =
                    (random.usize(..model.len().min(600_000) + 9000), random.usize(1..longest));
                if random.u32(..1000) == 0 {
                    file.set_len(at as u64).unwrap();
                    model.resize(at, 0);
                } else if random.u32(..100) < writes {
                    let bytes = &data[random.usize(..100_000)..][..len];
                    file.write_all_at(bytes, at as u64).unwrap();
                    model.resize(model.len().max(at + len), 0);
                    model[at..at + len].copy_from_slice(bytes);
                } else {
                    let read = file.read_at(&mut into[..len], at as u64).unwrap();
                    let expected = &model[at.min(model.len())..(at + len).min(model.len())];
                    assert!(into[..read] == *expected, "seed {seed}: {len} bytes at {at}");
                }
            }
        }
        assert!(sharing(&runtime.connect()).queued_writes > 0);
    }
}
