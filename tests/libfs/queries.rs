//! Queries through libfs, beside writes that are queued and `fsync`s that make no round trip.

use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;

use libfs::{Client, File, Finding, Grep, OpenOptions, Search};
use runtime::Errno;
use runtime::session::Options;
use testkit::files::{errno, leased};
use testkit::in_process::InProcess;

testkit::tests![
    a_version_is_made_where_its_fsync_lies_among_queued_writes,
    an_fsync_counts_before_another_clients_write,
    queries_beside_writers_see_whole_and_timely_versions,
    a_query_is_cancelled_by_a_drop_or_from_another_thread,
    a_line_longer_than_a_reply_comes_whole,
    a_search_that_cannot_run_says_why,
    slow_readers_of_many_neighbours_keep_no_memory_from_others,
];

const BLOCKS: u64 = 4;

fn grep(pattern: &[u8]) -> Search<'_> {
    Grep::new(pattern).into()
}

fn stamp(file: &File, blocks: std::ops::Range<u64>, version: u64) {
    for block in blocks {
        file.write_all_at(&version.to_le_bytes().repeat(512), 4096 * block).unwrap();
    }
}

/// The version that a query sees, which must be whole.
fn version(client: &Client, path: &str) -> u64 {
    let findings: Vec<_> =
        client.query(path, Search::sum(64)).unwrap().map(Result::unwrap).collect();
    match findings[..] {
        [Finding::Sum { count, range: Some((min, max)), .. }]
            if min == max && count == 512 * u128::from(BLOCKS) =>
        {
            min
        }
        _ => panic!("a torn version: {findings:?}"),
    }
}

fn a_version_is_made_where_its_fsync_lies_among_queued_writes() {
    for runtime in InProcess::of_every_kind() {
        let (writer, reader) = (runtime.connect(), runtime.connect());
        let file = leased(&writer, "f");
        let rewrite = |last| {
            for version in last - 3..=last {
                stamp(&file, 0..BLOCKS, version);
                file.sync_all().unwrap();
            }
            stamp(&file, 0..last % BLOCKS, 0);
        };
        for last in 10..20 {
            // With the runtime standing still, these all wait in the log, and supersede one another.
            if runtime.is_persistent() {
                runtime.paused(|| rewrite(last))
            } else {
                rewrite(last)
            }
            assert_eq!((version(&reader, "/"), version(&writer, "f")), (last, last));
        }
        stamp(&file, 0..BLOCKS, 99);
        reader.open("f").unwrap().sync_all().unwrap();
        assert_eq!(version(&reader, "f"), 19, "a descriptor that cannot write makes no version");
        drop(file);
        assert_eq!(version(&reader, "f"), 99);
    }
}

fn an_fsync_counts_before_another_clients_write() {
    let runtime = InProcess::with(Options::default(), true);
    let clients = [runtime.connect(), runtime.connect()];
    let open = |client| OpenOptions::new().write(true).create(true).open(client, "f").unwrap();
    let files = clients.each_ref().map(open);
    for round in 0..200 {
        let (first, second) = (&files[round % 2], &files[1 - round % 2]);
        first.write_all_at(&(round as u64).to_le_bytes().repeat(512 * BLOCKS as usize), 0).unwrap();
        first.sync_all().unwrap();
        stamp(second, 0..round as u64 % BLOCKS, 999);
        assert_eq!(version(&clients[0], "/"), round as u64);
    }
    // More than there is room to leave word of.
    (0..5000).for_each(|round| files[round % 2].sync_all().unwrap());
}

fn queries_beside_writers_see_whole_and_timely_versions() {
    for persistent in [false, true] {
        let runtime = InProcess::with(Options::default(), persistent);
        let (reader, done) = (runtime.connect(), AtomicBool::new(false));
        let (dirs, sealed) = (["synced", "closed"], [0, 0].map(AtomicU64::new));
        let write = |index: usize| {
            let (client, path) = (runtime.connect(), format!("{}/f", dirs[index]));
            let mut file = client.create(&path).unwrap();
            for version in (1..).take_while(|_| !done.load(SeqCst)) {
                stamp(&file, 0..BLOCKS, version);
                if index == 0 {
                    file.sync_all().unwrap();
                } else {
                    drop(file);
                    file = client.create(&path).unwrap();
                }
                sealed[index].store(version, SeqCst);
                if version % 64 == 0 {
                    client.gc().unwrap();
                }
            }
        };
        dirs.iter().for_each(|dir| reader.create_dir(dir).unwrap());
        thread::scope(|scope| {
            let writers = [0, 1].map(|index| scope.spawn(move || write(index)));
            let queries = scope.spawn(|| {
                testkit::in_process::eventually(|| {
                    sealed.iter().all(|sealed| sealed.load(SeqCst) > 0)
                });
                for index in (0..2).cycle().take(1000) {
                    let earliest = sealed[index].load(SeqCst);
                    assert!(version(&reader, dirs[index]) >= earliest, "a stale version");
                }
            });
            let outcome = queries.join();
            done.store(true, SeqCst);
            writers.into_iter().for_each(|writer| writer.join().unwrap());
            outcome.unwrap();
        });
    }
}

fn a_query_is_cancelled_by_a_drop_or_from_another_thread() {
    let runtime = InProcess::start();
    let client = runtime.connect();
    client.write("lines", b"line\n".repeat(200_000)).unwrap();
    // Each would keep one of a user's 32 slots.
    for _ in 0..40 {
        assert!(client.query("/", grep(b"line")).unwrap().next().unwrap().is_ok());
    }
    let held: Vec<_> = (0..32).map(|_| client.query("/", grep(b"line")).unwrap()).collect();
    assert_eq!(client.query("/", grep(b"line")).unwrap_err().kind(), ErrorKind::QuotaExceeded);
    drop(held);

    // The automaton has to count every zero of this.
    client.create("hole").unwrap().set_len(1 << 60).unwrap();
    let mut endless = client.query("hole", grep(br"^(\x00\x00)*x")).unwrap();
    let canceller = endless.canceller();
    thread::scope(|scope| {
        let waiter = scope.spawn(|| (endless.next().map(errno), endless.next().is_none()));
        (0..20).for_each(|_| client.write("other", b"work goes on").and(client.gc()).unwrap());
        canceller.cancel();
        assert_eq!(waiter.join().unwrap(), (Some(Some(Errno::CANCELED)), true));
    });
}

fn a_line_longer_than_a_reply_comes_whole() {
    let runtime = InProcess::start();
    let (client, text) = (runtime.connect(), [&b"ab".repeat(700_000)[..], b"c"].concat());
    client.create_dir("d").and(client.write("d/f", [b"\n", &text[..], b"\nab"].concat())).unwrap();
    let findings: Vec<_> =
        client.query("d", grep(b"(ab)+c$")).unwrap().map(Result::unwrap).collect();
    let [Finding::Line { path, number: 2, text: found, .. }] = &findings[..] else {
        panic!("not line 2")
    };
    assert!(**path == *std::path::Path::new("d/f") && *found == text);
}

fn a_search_that_cannot_run_says_why() {
    let runtime = InProcess::start();
    let (client, long) = (runtime.connect(), vec![b'a'; 300_000]);
    let cases = [
        (grep(b"a(b"), "unclosed group"),
        (grep(br"a\nb"), "each line"),
        (grep(b"caf\xe9"), "not UTF-8"),
        (grep(&long), "pattern is too long"),
        (grep(br"(\w{100}){100}"), "pattern is too large"),
        (Search::sum(16), "32 or 64"),
        (Search::knn(&[], 1), "dimension 0"),
        (Search::knn(&[0.0, f32::NAN], 1), "number 2 of the query vector is NaN"),
        (Search::knn(&[0.0], 0), "0 neighbours"),
    ];
    for (search, words) in cases {
        let error = client.query("/", search).unwrap_err();
        assert!(
            error.kind() == ErrorKind::InvalidInput && error.to_string().contains(words),
            "{error}"
        );
    }
    assert_eq!(errno(client.query("missing", grep(b"a"))), Some(Errno::NOENT));
}

fn slow_readers_of_many_neighbours_keep_no_memory_from_others() {
    let runtime = InProcess::start();
    let client = runtime.connect();
    client.write("f", Vec::from_iter((0..70_000).flat_map(|n| (n as f32).to_le_bytes()))).unwrap();
    // The budget has room for only one of these at a time.
    let paused = [(); 3].map(|()| {
        let mut query = client.query("f", Search::knn(&[0.0], 65_536)).unwrap();
        assert!(matches!(query.next(), Some(Ok(Finding::Neighbor { index: 0, .. }))));
        query
    });
    assert_eq!(paused.map(|query| query.map(Result::unwrap).count()), [65_535; 3]);
}
