//! What a native client changes the kernel sees at once, and the other way round.

use std::fs::{self, Permissions};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;

use libfs::{OpenOptions, RenameMode};
use testkit::{Mounted, Need, wait_until};

use crate::mapping::{Mapping, read_write};

testkit::tests![
    cached_names_and_attributes_follow_a_client,
    queued_writes_show_in_reads_and_lengths,
    mappings_and_clients_see_each_other,
    a_mapping_follows_the_length,
    a_racing_reader_never_sees_an_older_value,
    a_busy_mapping_undoes_no_write_to_its_page,
    appends_from_both_sides_are_kept,
    an_idle_descriptor_costs_a_client_no_lease needs [Need::FastPath],
    space_comes_back_whoever_removes_a_file,
];

/// With each way in which the kernel can open files.
fn both_ways(test: impl Fn(&Mounted)) {
    test(&Mounted::new());
    test(&Mounted::with("--device malloc:256M --mount-page-cache"));
}

fn open(client: &libfs::Client, path: &str) -> libfs::File {
    OpenOptions::new().read(true).write(true).create(true).open(client, path).unwrap()
}

fn cached_names_and_attributes_follow_a_client() {
    let mounted = Mounted::new();
    let client = mounted.client();
    mounted.shell("mkdir dir; echo one >dir/a; echo three >dir/b");
    // The kernel keeps attributes from the second time on.
    let stat = |name: &str| {
        fs::metadata(mounted.path(name)).and_then(|_| fs::metadata(mounted.path(name)))
    };
    stat("dir/a").unwrap();
    let requests = mounted.count("requests");
    (0..100).for_each(|_| drop(stat("dir/a")));
    assert!(mounted.count("requests") < requests + 20, "the kernel caches nothing");

    client.set_permissions("/dir/a", Permissions::from_mode(0o600)).unwrap();
    assert_eq!(stat("dir/a").unwrap().mode() & 0o777, 0o600);
    client.hard_link("/dir/a", "/c").unwrap();
    assert_eq!(stat("dir/a").unwrap().nlink(), 2);
    assert_eq!(stat("dir/b").unwrap().len(), 6);
    client.rename_with("/dir/a", "/dir/b", RenameMode::Exchange).unwrap();
    assert_eq!(["dir/a", "dir/b"].map(|name| stat(name).unwrap().len()), [6, 4]);
    client.remove_file("/dir/a").unwrap();
    assert_eq!(stat("dir/a").unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(stat("dir").unwrap().nlink(), 2);
    client.create_dir("/dir/a").unwrap();
    assert!(stat("dir/a").unwrap().is_dir());
    assert_eq!(stat("dir").unwrap().nlink(), 3);
    client.rename("/dir", "/other").unwrap();
    assert_eq!(stat("dir/b").unwrap_err().kind(), ErrorKind::NotFound);

    assert_eq!(client.metadata("/other/b").unwrap().len(), 4);
    mounted.shell("echo more >>c");
    assert_eq!(client.metadata("/other/b").unwrap().len(), 9);
}

fn queued_writes_show_in_reads_and_lengths() {
    both_ways(|mounted| {
        let file = open(&mounted.client(), "/file");
        let kernel = read_write(&mounted.path("file"));
        for round in 0..300u64 {
            let (at, mut found) = (round * 100, [0; 8]);
            file.write_all_at(&round.to_le_bytes(), at).unwrap();
            assert_eq!(kernel.metadata().unwrap().len(), at + 8);
            kernel.read_exact_at(&mut found, at).unwrap();
            assert_eq!(u64::from_le_bytes(found), round);
        }
        for round in 0..=255 {
            let mut found = [0];
            kernel.write_all_at(&[round], 3).unwrap();
            (0..20).for_each(|_| file.read_exact_at(&mut found, 3).unwrap());
            assert_eq!(found, [round]);
        }
    });
}

fn mappings_and_clients_see_each_other() {
    both_ways(|mounted| {
        let file = open(&mounted.client(), "/file");
        (0..40).for_each(|block| file.write_all_at(&[1; 4096], block * 4096).unwrap());
        let (mapping, kernel) =
            (Mapping::new(&mounted.path("file"), 40 * 4096), read_write(&mounted.path("file")));
        for round in 2..100 {
            let (at, mut found) = (usize::from(round) * 1500, [0; 3]);
            mapping.store(at, round);
            file.write_all_at(&[round], at as u64 + 1).unwrap();
            assert_eq!([mapping.load(at), mapping.load(at + 1)], [round; 2]);
            kernel.write_all_at(&[round], at as u64 + 2).unwrap();
            assert_eq!(mapping.load(at + 2), round);
            mapping.store(at, !round);
            file.read_exact_at(&mut found, at as u64).unwrap();
            assert_eq!(found, [!round, round, round]);
        }
        assert_eq!(mapping.load(4096), 1);
        file.punch_hole(4096, 4096).unwrap();
        assert_eq!(mapping.load(4096), 0);
        mapping.store(4097, 9);
        assert_eq!(rustix::fs::seek(&kernel, rustix::fs::SeekFrom::Data(4096)), Ok(4096));
    });
}

fn a_mapping_follows_the_length() {
    both_ways(|mounted| {
        let client = mounted.client();
        client.write("/file", [5; 10]).unwrap();
        let (file, mapping) =
            (open(&client, "/file"), Mapping::new(&mounted.path("file"), 1 << 20));
        assert_eq!(mapping.load(9), 5);
        file.write_all_at(&[7], 500_000).unwrap();
        assert_eq!([mapping.load(500_000), mapping.load(400_000)], [7, 0]);
        mapping.store(400_000, 8);
        client.create("/file").unwrap();
        file.set_len(600_000).unwrap();
        assert_eq!([9, 400_000, 599_999].map(|at| mapping.load(at)), [0; 3]);
    });
}

fn a_racing_reader_never_sees_an_older_value() {
    both_ways(|mounted| {
        let (file, written) = (open(&mounted.client(), "/file"), AtomicU64::new(0));
        file.write_all_at(&[0; 4096], 0).unwrap();
        let (mapping, kernel) =
            (Mapping::new(&mounted.path("file"), 4096), read_write(&mounted.path("file")));
        thread::scope(|scope| {
            scope.spawn(|| {
                for at in 1..2000 {
                    if at % 2 == 0 {
                        file.write_all_at(&[1], at)
                    } else {
                        kernel.write_all_at(&[1], at)
                    }
                    .unwrap();
                    written.store(at, SeqCst);
                }
            });
            while let at @ ..1999 = written.load(SeqCst) {
                assert_eq!(mapping.load(at as usize), u8::from(at > 0), "byte {at}");
                thread::yield_now();
            }
        });
    });
}

fn a_busy_mapping_undoes_no_write_to_its_page() {
    both_ways(|mounted| {
        let (file, done) = (open(&mounted.client(), "/file"), AtomicBool::new(false));
        file.set_len(4096).unwrap();
        let (mapping, kernel) =
            (Mapping::new(&mounted.path("file"), 4096), read_write(&mounted.path("file")));
        let last = thread::scope(|scope| {
            let storer = scope.spawn(|| {
                let mut count = 0u8;
                while !done.load(SeqCst) {
                    assert_eq!(mapping.load(0), count, "a store was undone");
                    count = count.wrapping_add(1);
                    mapping.store(0, count);
                }
                count
            });
            let written = (1..400).try_for_each(|at| {
                if at % 2 == 0 {
                    file.write_all_at(&[1], at)
                } else {
                    kernel.write_all_at(&[1], at)
                }
            });
            done.store(true, SeqCst);
            written.unwrap();
            storer.join().unwrap()
        });
        let mut found = [0; 400];
        file.read_exact_at(&mut found, 0).unwrap();
        assert_eq!((found[0], found[1..].iter().filter(|&&byte| byte == 1).count()), (last, 399));
    });
}

fn appends_from_both_sides_are_kept() {
    both_ways(|mounted| {
        let client = mounted.client();
        let mut native =
            OpenOptions::new().append(true).create(true).open(&client, "/log").unwrap();
        let mut kernel = fs::File::options().append(true).open(mounted.path("log")).unwrap();
        for _ in 0..200 {
            native.write_all(b"native ").unwrap();
            kernel.write_all(b"kernel ").unwrap();
        }
        assert_eq!(client.read("/log").unwrap(), b"native kernel ".repeat(200));
        assert_eq!(fs::read(mounted.path("log")).unwrap(), b"native kernel ".repeat(200));
    });
}

fn an_idle_descriptor_costs_a_client_no_lease() {
    let mounted = Mounted::new();
    let (_idle, file) = (read_write(&mounted.path("file")), open(&mounted.client(), "/file"));
    (0..100).for_each(|at| file.write_all_at(b"x", at).unwrap());
    file.sync_all().unwrap();
    assert!(mounted.sandbox.status()["sharing"]["queued_writes"].as_u64().unwrap() >= 90);
}

fn space_comes_back_whoever_removes_a_file() {
    let mounted = Mounted::new();
    let client = mounted.client();
    let free = || client.statfs().unwrap().free_bytes;
    let at_first = free();
    mounted.shell("for name in a b c; do head -c 1M /dev/zero >$name; stat $name; done");
    open(&client, "/c").lock().unwrap();
    assert_eq!(free(), at_first - (3 << 20));
    mounted.shell("rm a c");
    client.remove_file("/b").unwrap();
    wait_until("the space is back", || free() == at_first);
}
