//! `csdfs scrub`, and getting files off a damaged device.

use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use runtime::Errno;
use serde_json::Value;
use testkit::logs::assert_used;
use testkit::{Sandbox, tree};

testkit::tests![
    scrub_names_every_damaged_file_even_if_it_is_cached,
    scrub_finds_nothing_beside_writers_and_garbage_collection,
    read_only_gives_what_awaits_recovery_and_writes_nothing,
    a_damaged_transaction_points_to_read_only_which_stops_short_of_it,
    wide_damage_to_a_ring_is_not_taken_for_its_end,
    scrub_says_when_its_own_checkpoint_meets_damage,
    a_logged_change_to_an_orphan_whose_page_is_damaged_is_left_out,
    get_goes_past_damaged_files_and_names_and_says_which,
    a_logged_change_to_a_damaged_file_costs_only_that_file,
    a_device_that_was_cut_short_gives_what_is_left,
];

fn formatted(size: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.ok(&format!("mkfs image --size {size}"));
    sandbox
}

/// Bytes that hold `marker` once, in block 2.
fn marked(marker: &str) -> Vec<u8> {
    [&[b'-'; 9000], marker.as_bytes(), &[b'+'; 9000]].concat()
}

/// Serves read-only with `flags`, and insists that neither the image nor the logs change.
fn read_only(sandbox: &Sandbox, flags: &str, look: impl FnOnce()) -> String {
    let contents =
        || sandbox.shell("find image logs -type f -exec cksum {} + 2>&1 | sort").success();
    let before = contents();
    let runtime = sandbox.serve_here(&format!("--device image --read-only {flags}"));
    look();
    let status = sandbox.status();
    assert_eq!([&status["media"]["bytes_written"], &status["media"]["flushes"]], [0, 0]);
    assert_eq!(status["read_only"], true);
    let log = sandbox.stop(runtime);
    assert_eq!(contents(), before);
    log
}

/// Damages the leaf with the first of `keys` that does not stand in the root page too, and gives that.
fn damage_leaf<K: AsRef<[u8]>>(sandbox: &Sandbox, mut keys: impl Iterator<Item = K>) -> K {
    let (image, bytes) = (sandbox.image("image"), sandbox.read("image"));
    let format::Superblock { layout, root, .. } = image.superblock();
    let root = &bytes[layout.metadata.start.plus(root.page.into()).offset() as usize..][..4096];
    let key = keys.find(|key| memchr::memmem::find(root, key.as_ref()).is_none()).unwrap();
    image.damage(layout.metadata, key.as_ref());
    key
}

/// The kinds of what a scrub finds, which must be something.
fn scrub_kinds(sandbox: &Sandbox) -> Vec<Value> {
    let scrubbed = sandbox.spawn("scrub --json").finish();
    let report: Value = serde_json::from_slice(&scrubbed.stdout).unwrap();
    scrubbed.failure(&["damaged"]);
    report["findings"].as_array().unwrap().iter().map(|it| it["kind"].clone()).collect()
}

fn scrub_names_every_damaged_file_even_if_it_is_cached() {
    let sandbox = formatted("64M");
    let (runtime, image) = (sandbox.serve("--device image"), sandbox.image("image"));
    let client = sandbox.client();
    client.create_dir_all("/a/b").unwrap();
    client.write("/a/b/bad\nname", marked("first marker")).unwrap();
    client.hard_link("/a/b/bad\nname", "/link").unwrap();
    client.write("/large", vec![7; 12 << 20]).unwrap();
    (0..600).for_each(|n| client.write(format!("/a/file {n:03}"), "small").unwrap());
    client.write("/late", marked("second marker")).unwrap();
    let report: Value = serde_json::from_str(&sandbox.ok("scrub --json")).unwrap();
    assert_eq!(
        report["data_bytes"],
        client.statfs().map(|it| it.total_bytes - it.free_bytes).unwrap()
    );
    assert!(sandbox.ok("scrub --rate 1G").starts_with("no damage in 12."));

    let layout = image.superblock().layout;
    image.damage(layout.main, b"first marker");
    image.damage(layout.main, b"second marker");
    image.damage(layout.metadata, b"file 300");
    image.flip(4096 + 40);
    image.flip(layout.space_map(image.superblock().generation).start.offset());
    let scrubbed = sandbox.spawn("scrub").finish();
    let found = String::from_utf8(scrubbed.stdout.clone()).unwrap();
    scrubbed.failure(&["damaged (findings: 5)"]);
    let line = |words| found.lines().find(|line| line.contains(words)).expect(&found);
    assert!(line("/link").starts_with("block 2 of") && line("/link").contains(r"/a/b/bad\nname"));
    assert!(
        line("/late").starts_with("block 2 of") && line("metadata page").ends_with("affects /a")
    );
    assert!(
        found.contains("superblock copy 1")
            && found.contains("space map")
            && !found.contains("/large")
    );
    runtime.kill();
}

fn scrub_finds_nothing_beside_writers_and_garbage_collection() {
    let sandbox = formatted("48M");
    let (runtime, done) = (sandbox.serve("--device image"), AtomicBool::new(false));
    let client = sandbox.client();
    let blocks = client.statfs().unwrap().free_bytes / 4096 * 85 / 100;
    let file = client.create("/churned").unwrap();
    file.write_all_at(&vec![1; blocks as usize * 4096], 0).unwrap();
    thread::scope(|scope| {
        let scrubber = scope.spawn(|| {
            let (mut scrubs, mut collected) = (0, 0);
            while scrubs < 3 || collected < 12 {
                assert!(sandbox.ok("scrub").starts_with("no damage"));
                (scrubs, collected) =
                    (scrubs + 1, sandbox.status()["gc"]["segments"].as_u64().unwrap());
            }
            done.store(true, Relaxed);
        });
        while !scrubber.is_finished() && !done.load(Relaxed) {
            file.write_all_at(&[fastrand::u8(..); 4 * 4096], fastrand::u64(..blocks - 4) * 4096)
                .unwrap();
        }
    });
    sandbox.stop(runtime);
}

fn read_only_gives_what_awaits_recovery_and_writes_nothing() {
    for logs in ["", "--pmem logs --log-size 1M"] {
        let sandbox = formatted("32M");
        let (runtime, client) =
            (sandbox.serve(&format!("--device image {logs}")), sandbox.client());
        client.write("/journaled", marked("j")).unwrap();
        client.sync().unwrap();
        let last = client.create("/last").unwrap();
        last.write_all_at(&marked("l"), 0).and_then(|()| last.sync_all()).unwrap();
        runtime.kill();
        if !logs.is_empty() {
            assert_used(&sandbox.path("logs"));
        }

        let is_whole = || {
            assert!(
                sandbox.ok("cat /journaled /last").as_bytes()
                    == [marked("j"), marked("l")].concat()
            );
            assert_eq!(sandbox.ok("grep -l l /"), "/last\n");
        };
        read_only(&sandbox, logs, || {
            is_whole();
            let client = sandbox.client();
            let changes = [
                client.create("/new").map(drop),
                libfs::OpenOptions::new().write(true).open(&client, "/last").map(drop),
                client.remove_file("/last"),
                client.rename("/last", "/other"),
                client.set_times("/last", None, Some(std::time::UNIX_EPOCH)),
                client.set_xattr("/last", "user.a", b"", libfs::XattrMode::Any),
                client.gc(),
            ];
            for change in changes {
                assert_eq!(Errno::from_io_error(&change.unwrap_err()), Some(Errno::ROFS));
            }
            sandbox.fails("mkdir /new", &["Read-only file system", "--read-only"]);
            sandbox.ok("scrub");
        });
        let runtime = sandbox.serve(&format!("--device image {logs}"));
        is_whole();
        sandbox.stop(runtime);
    }
}

fn a_damaged_transaction_points_to_read_only_which_stops_short_of_it() {
    let sandbox = formatted("32M");
    let (runtime, client) = (sandbox.serve("--device image"), sandbox.client());
    for name in ["/before", "/damaged one", "/after", "/voucher"] {
        let file = client.create(name).unwrap();
        file.write_all_at(b"text", 0).and_then(|()| file.sync_all()).unwrap();
    }
    runtime.kill();
    let image = sandbox.image("image");
    let layout = image.superblock().layout;
    let rings =
        format::Extent { blocks: layout.staging.blocks + layout.journal.blocks, ..layout.staging };
    image.damage(rings, b"damaged one");

    let refused = sandbox.spawn("serve --device image").finish().stderr;
    let refusal = refused.lines().last().unwrap();
    assert!(refusal.contains("transaction") && refusal.ends_with("with --read-only"), "{refused}");
    let checked = sandbox.spawn("fsck image").finish();
    let findings = String::from_utf8_lossy(&checked.stdout).into_owned();
    assert!(findings.contains("/voucher") && !findings.contains("/before"), "{findings}");
    checked.failure(&["--read-only"]);
    let log = read_only(&sandbox, "", || {
        assert_eq!([sandbox.ok("ls"), sandbox.ok("cat /before")], ["before\n", "text"]);
        assert_eq!(scrub_kinds(&sandbox), ["transaction"]);
    });
    assert!(log.contains("files are as they were before it"), "{log}");
}

fn wide_damage_to_a_ring_is_not_taken_for_its_end() {
    let sandbox = Sandbox::new();
    sandbox.ok("mkfs image --size 128M --journal 32M");
    let (runtime, client) = (sandbox.serve("--device image"), sandbox.client());
    let journal = sandbox.image("image").superblock().layout.journal;
    // Wider than any transaction, and too little of the ring to start a checkpoint.
    let (width, mut names) = (4200 << 10, 0..);
    while sandbox.status()["journal"]["used_bytes"].as_u64().unwrap() < width + (200 << 10) {
        for name in names.by_ref().take(10) {
            client.write(name.to_string(), [7; 40_000]).and_then(|()| client.sync()).unwrap();
        }
        assert_eq!(sandbox.status()["checkpoint"]["batches"], 0);
    }
    runtime.kill();
    sandbox.image("image").write(journal.start.offset(), &vec![0; width as usize]);
    sandbox.spawn("fsck image").finish().failure(&["damaged"]);
    let refused = sandbox.spawn("serve --device image").finish().stderr;
    assert!(refused.contains("journal transaction 0 is damaged"), "{refused}");
}

fn scrub_says_when_its_own_checkpoint_meets_damage() {
    let sandbox = formatted("64M");
    let (runtime, image) = (sandbox.serve("--device image"), sandbox.image("image"));
    let client = sandbox.client();
    client.write("/damaged name", "text").and_then(|()| client.sync()).unwrap();
    image.damage(image.superblock().layout.journal, b"damaged name");
    assert_eq!(scrub_kinds(&sandbox), ["failed"]);
    assert_eq!(client.read("/damaged name").unwrap(), b"text");
    runtime.kill();
}

fn a_logged_change_to_an_orphan_whose_page_is_damaged_is_left_out() {
    use format::item::Key;
    let (sandbox, logs) = (formatted("32M"), "--pmem logs --log-size 1M");
    let (runtime, client) = (sandbox.serve(&format!("--device image {logs}")), sandbox.client());
    client.write("/kept", "old").unwrap();
    let file = client.create("/orphan").unwrap();
    file.write_all_at(&vec![1; 3 << 20], 0).and_then(|()| client.remove_file("/orphan")).unwrap();
    let ino = format::Ino(file.metadata().unwrap().ino());
    client.checkpoint().and_then(|()| file.set_len(1 << 20)).unwrap();
    client.write("/kept", "new").unwrap();
    runtime.kill();
    assert_used(&sandbox.path("logs"));
    damage_leaf(&sandbox, [Key::Orphan(ino).encode()].into_iter());
    read_only(&sandbox, logs, || assert_eq!(sandbox.ok("cat /kept"), "new"));
}

fn get_goes_past_damaged_files_and_names_and_says_which() {
    let sandbox = formatted("32M");
    let (runtime, client) = (sandbox.serve("--device image"), sandbox.client());
    client.create_dir("/many").unwrap();
    let name = |n| format!("{n:04} {}", "x".repeat(60));
    (0..400).for_each(|n| client.write(format!("/many/{}", name(n)), n.to_string()).unwrap());
    for name in ["a", "b", "c"] {
        client.write(name, marked(&format!("marker {name}"))).unwrap();
    }
    sandbox.stop(runtime);
    let image = sandbox.image("image");
    image.damage(image.superblock().layout.main, b"marker b");
    let lost = damage_leaf(&sandbox, (200..).map(name));

    read_only(&sandbox, "", || {
        let got = sandbox.spawn("get / copy").finish();
        assert_eq!(got.status.code(), Some(1));
        let lines: Vec<_> = got.stderr.lines().collect();
        assert_eq!(lines[..2], ["csdfs: /many is damaged", "csdfs: /b is damaged"]);
        assert!(lines.len() == 3 && lines[2].contains("copied all but"), "{lines:?}");
        sandbox.fails("get /b single", &["/b", "damaged"]);
    });
    assert_eq!(tree::names(&sandbox.path("copy")), ["a", "c", "many"]);
    assert!(sandbox.read("copy/c") == marked("marker c"));
    let names = tree::names(&sandbox.path("copy/many"));
    assert!((345..400).contains(&names.len()) && !names.contains(&lost.into()), "{}", names.len());
    assert_eq!(sandbox.read(&format!("copy/many/{}", name(399))), b"399");
}

fn a_logged_change_to_a_damaged_file_costs_only_that_file() {
    use format::item::{ChunkIndex, Key};
    let (sandbox, logs) = (formatted("32M"), "--pmem logs --log-size 1M");
    let (runtime, client) = (sandbox.serve(&format!("--device image {logs}")), sandbox.client());
    let file = client.create("/cut").unwrap();
    file.write_all_at(&vec![1; 6 << 20], 0).and_then(|()| client.checkpoint()).unwrap();
    let ino = format::Ino(file.metadata().unwrap().ino());
    file.set_len(10).and_then(|()| client.write("/later", "text")).unwrap();
    runtime.kill();
    assert_used(&sandbox.path("logs"));
    damage_leaf(&sandbox, (24..).map(|chunk| Key::Chunk(ino, ChunkIndex(chunk)).encode()));
    read_only(&sandbox, logs, || {
        assert_eq!(sandbox.ok("cat /later"), "text");
        // If the journal got there first, the file is simply short.
        let len = sandbox.client().metadata("/cut").map(|it| it.len());
        assert!(matches!(
            len.map_err(|it| Errno::from_io_error(&it)),
            Ok(10) | Err(Some(Errno::IO))
        ));
    });
}

fn a_device_that_was_cut_short_gives_what_is_left() {
    let sandbox = formatted("64M");
    let (runtime, client) = (sandbox.serve("--device image"), sandbox.client());
    client.write("/early", marked("early")).and_then(|()| client.checkpoint()).unwrap();
    client.write("/large", vec![1; 30 << 20]).unwrap();
    sandbox.stop(runtime);
    sandbox.shell("truncate --size 32M image").success();
    assert!(sandbox.spawn("serve --device image").finish().stderr.contains("--read-only"));
    read_only(&sandbox, "", || {
        assert!(sandbox.ok("cat /early").as_bytes() == marked("early"));
        sandbox.fails("cat /large", &["Input/output error"]);
    });
}
