//! What a client answers without the runtime, and when it stops doing so.

use std::fs::Permissions;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use libfs::Client;
use runtime::Errno;
use testkit::allocations;
use testkit::files::{cached, contents, errno, leased, pattern};
use testkit::in_process::{InProcess, sharing};

testkit::tests![
    cached_blocks_last_until_somebody_writes,
    a_client_without_a_cache_and_long_reads_take_no_lease,
    a_read_of_a_window_is_never_torn,
    cached_attributes_last_until_anything_on_their_path_changes,
    the_fast_paths_neither_allocate_nor_wake_the_runtime,
];

fn cached_blocks_last_until_somebody_writes() {
    let runtime = InProcess::start();
    let (writer, data) = (runtime.connect(), pattern(1, 30_000));
    writer.write("file", &data).unwrap();
    let readers = [(); 2].map(|()| cached(&runtime.connect(), "file"));
    assert_eq!(sharing(&writer).shared_leases, 2);
    runtime.paused(|| assert!(readers.iter().all(|reader| contents(reader) == data)));
    writer.write("file", "shorter").unwrap();
    assert_eq!(sharing(&writer).shared_leases, 0);
    assert!(readers.iter().all(|reader| contents(reader) == b"shorter"));
}

fn a_client_without_a_cache_and_long_reads_take_no_lease() {
    let runtime = InProcess::start();
    let client = runtime.connect();
    client.write("file", pattern(1, 1 << 20)).unwrap();
    let uncached = Client::connect_with_cache(&runtime.socket, 0).unwrap();
    for (client, len) in [(&uncached, 4096), (&client, 128 << 10)] {
        let (file, mut into) = (client.open("file").unwrap(), vec![0; len]);
        (0..100).for_each(|_| file.read_exact_at(&mut into, 0).unwrap());
        assert_eq!(sharing(client).shared_leases, 0);
    }
}

fn a_read_of_a_window_is_never_torn() {
    const LEN: usize = 256 << 10;
    for runtime in InProcess::of_every_kind() {
        let (client, done) = (runtime.connect(), AtomicBool::new(false));
        let (file, noise) = (leased(&client, "file"), leased(&client, "noise"));
        file.write_all_at(&[0; LEN], 100).unwrap();
        thread::scope(|scope| {
            for (reader, len) in [(&client, LEN), (&client, 60_000), (&runtime.connect(), LEN)] {
                let (file, done) = (reader.open("file").unwrap(), &done);
                scope.spawn(move || {
                    let (mut into, mut last) = (vec![0; len], 0);
                    while !done.load(SeqCst) {
                        file.read_exact_at(&mut into, 100).unwrap();
                        assert!(into[0] >= last && into[1..] == into[..len - 1]);
                        last = into[0];
                    }
                });
            }
            // The other file's writes push this one's out of the log.
            let written = (1..=100).try_for_each(|version| {
                file.write_all_at(&[version; LEN], 100)?;
                (0..version % 10).try_for_each(|_| noise.write_all_at(&[0; LEN], 0))
            });
            done.store(true, SeqCst);
            written.unwrap();
        });
    }
}

fn cached_attributes_last_until_anything_on_their_path_changes() {
    let runtime = InProcess::start();
    let (client, other) = (runtime.connect(), runtime.connect());
    other.create_dir_all("a/b").and(other.write("a/b/file", "1")).unwrap();
    other.symlink("a/b", "link").unwrap();
    let look = |path| {
        let first = client.metadata(path).unwrap();
        let again = runtime.paused(|| client.metadata(path).unwrap());
        assert_eq!(format!("{first:?}"), format!("{again:?}"));
        again
    };
    assert!(look("link").is_dir() && client.symlink_metadata("link").unwrap().is_symlink());
    assert_eq!(look("link/file").len(), 1);
    other.write("a/b/file", "22").unwrap();
    assert_eq!(look("link/file").len(), 2);
    client.set_permissions("a/b/file", Permissions::from_mode(0o400)).unwrap();
    assert_eq!(look("link/file").mode() & 0o777, 0o400);
    other.hard_link("a/b/file", "second").unwrap();
    assert_eq!(look("link/file").nlink(), 2);
    other.rename("a/b", "a/c").unwrap();
    assert_eq!(errno(client.metadata("link/file")), Some(Errno::NOENT));
    assert_eq!(look("a/c").len(), 1);
    other.remove_file("a/c/file").unwrap();
    assert_eq!((look("a/c").len(), look("second").nlink()), (0, 1));

    // The attributes of a file with queued writes change unannounced, so they are not cached.
    let file = leased(&other, "growing");
    for len in 2..20 {
        file.write_all_at(b"x", len - 1).unwrap();
        assert_eq!(client.metadata("growing").unwrap().len(), len);
    }
}

/// The calls to `write` that this thread has made.
fn write_calls() -> String {
    let counts = std::fs::read_to_string("/proc/thread-self/io").unwrap_or_default();
    counts.lines().filter(|line| line.starts_with("syscw")).collect()
}

fn the_fast_paths_neither_allocate_nor_wake_the_runtime() {
    for runtime in InProcess::of_every_kind() {
        let client = runtime.connect();
        client.write("read", pattern(1, 40_000)).unwrap();
        let (read, written) = (cached(&client, "read"), leased(&client, "written"));
        let work = || {
            let mut block = [0; 4096];
            for n in 0..100 {
                written.write_all_at(&block, n * 7 % 50 * 3000).unwrap();
                written.read_exact_at(&mut block, n * 7 % 50 * 3000).unwrap();
                read.read_exact_at(&mut block, n * 300).unwrap();
                assert_eq!(client.metadata("read").unwrap().len(), 40_000);
                if runtime.is_persistent() {
                    written.sync_all().unwrap();
                }
            }
        };
        // Paused, the runtime counts as awake, and any round trip would hang.
        client.metadata("read").unwrap();
        runtime.paused(work);
        written.metadata().and(client.checkpoint()).and(client.metadata("read")).unwrap();
        runtime.paused(|| {
            let before = (write_calls(), allocations::count());
            work();
            assert_eq!(allocations::count(), before.1);
            assert_eq!(write_calls(), before.0);
        });
    }
}
