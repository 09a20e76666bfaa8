//! The same operations through libfs and through `std::fs` on a temporary directory.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, UNIX_EPOCH};

use libfs::{Client, OpenOptions};
use runtime::Errno;
use testkit::files::{errno, pattern};
use testkit::in_process::InProcess;

testkit::tests![
    random_namespace_operations_agree_with_std,
    every_combination_of_open_options_agrees_with_std,
    random_file_operations_agree_with_std,
    odd_paths_agree_with_std,
    a_long_listing_survives_removals,
    an_unlinked_file_lasts_while_it_is_open,
    times_keep_their_nanoseconds_on_both_sides_of_1970,
    the_umask_is_applied,
    reads_reach_a_region_directly_only_if_it_is_registered,
];

/// What must agree: the value, or the errno. `std` gives some EINVALs by kind alone.
fn seen<T>(result: io::Result<T>) -> Result<T, Option<Errno>> {
    let invalid = |error: &io::Error| error.kind() == io::ErrorKind::InvalidInput;
    result.map_err(|error| Errno::from_io_error(&error).or(invalid(&error).then_some(Errno::INVAL)))
}

/// Mode, and for all but directories the links and the length.
macro_rules! summary {
    () => {
        |found| (found.mode(), (!found.is_dir()).then(|| (found.nlink(), found.len())))
    };
}

macro_rules! names {
    () => {
        |dir| {
            let entries = dir.map(Result::unwrap);
            let named = entries.map(|it| (it.file_name(), it.file_type().unwrap().is_symlink()));
            named.collect::<std::collections::BTreeSet<_>>()
        }
    };
}

fn both(runtime: &InProcess) -> (Client, PathBuf) {
    let (client, local) = (runtime.connect(), runtime.dir.path().join("local"));
    fs::create_dir(&local).unwrap();
    (client, local)
}

fn random_namespace_operations_agree_with_std() {
    let runtime = InProcess::start();
    let ((client, local), mut rng) = (both(&runtime), fastrand::Rng::with_seed(1));
    let mut successes = 0;
    for step in 0..20_000 {
        let [a, b]: [PathBuf; 2] = std::array::from_fn(|_| {
            (0..rng.usize(1..=3)).map(|_| ["a", "b", "c"][rng.usize(..3)]).collect()
        });
        let (local_a, local_b, operation) = (&local.join(&a), &local.join(&b), rng.u8(..16));
        macro_rules! agree {
            ($ours:expr, $theirs:expr) => {{
                let (ours, theirs) = (seen($ours), seen($theirs));
                assert_eq!(ours, theirs, "step {step}: {} {a:?} {b:?}", stringify!($ours));
                successes += usize::from(ours.is_ok());
            }};
        }
        match operation {
            0 | 1 => agree!(client.create_dir(&a), fs::create_dir(local_a)),
            2 => agree!(client.create_dir_all(&a), fs::create_dir_all(local_a)),
            3 => {
                let data = pattern(step, step as usize % 5000);
                agree!(client.write(&a, &data), fs::write(local_a, &data));
            }
            4 => agree!(client.read(&a), fs::read(local_a)),
            5 | 6 => agree!(client.remove_file(&a), fs::remove_file(local_a)),
            7 => agree!(client.remove_dir(&a), fs::remove_dir(local_a)),
            8 => agree!(client.rename(&a, &b), fs::rename(local_a, local_b)),
            9 => agree!(client.hard_link(&a, &b), fs::hard_link(local_a, local_b)),
            10 => agree!(client.symlink(&a, &b), std::os::unix::fs::symlink(&a, local_b)),
            11 => agree!(client.read_link(&a), fs::read_link(local_a)),
            12 => {
                agree!(client.metadata(&a).map(summary!()), fs::metadata(local_a).map(summary!()))
            }
            13 => agree!(
                client.symlink_metadata(&a).map(summary!()),
                fs::symlink_metadata(local_a).map(summary!())
            ),
            14 => agree!(client.read_dir(&a).map(names!()), fs::read_dir(local_a).map(names!())),
            _ => agree!(client.remove_dir_all(&a), fs::remove_dir_all(local_a)),
        }
    }
    assert!(successes > 2000, "only {successes} operations did anything");
}

fn every_combination_of_open_options_agrees_with_std() {
    let runtime = InProcess::start();
    let (client, local) = both(&runtime);
    for bits in 0..256 {
        let (on, name) = (|bit: u32| bits & 1 << bit != 0, format!("{bits}"));
        match bits >> 6 {
            0 => {}
            1 => client.write(&name, "old").and(fs::write(local.join(&name), "old")).unwrap(),
            2 => client.create_dir(&name).and(fs::create_dir(local.join(&name))).unwrap(),
            _ => {
                let target = format!("{bits}-target");
                client.symlink(&target, &name).unwrap();
                std::os::unix::fs::symlink(&target, local.join(&name)).unwrap();
            }
        }
        macro_rules! exercise {
            ($options:expr, $($path:expr),*) => {{
                let mut options = $options;
                options.read(on(0)).write(on(1)).append(on(2)).truncate(on(3)).create(on(4));
                seen(options.create_new(on(5)).mode(0o654).open($($path),*).map(|mut file| {
                    let io = (seen(file.read(&mut [0; 2])), seen(file.write(b"new")));
                    (io, seen(file.set_len(9)), file.metadata().map(summary!()).unwrap())
                }))
            }};
        }
        let ours = exercise!(OpenOptions::new(), &client, &name);
        assert_eq!(ours, exercise!(fs::OpenOptions::new(), local.join(&name)), "{bits:08b}");
        assert_eq!(seen(client.read(&name)), seen(fs::read(local.join(&name))), "{bits:08b}");
    }
}

fn random_file_operations_agree_with_std() {
    let runtime = InProcess::start();
    let ((client, local), mut rng) = (both(&runtime), fastrand::Rng::with_seed(2));
    for append in [false, true] {
        macro_rules! open {
            ($options:ty, $($path:expr),*) => {
                <$options>::new().read(true).write(true).append(append).create(true).open($($path),*)
            };
        }
        let mut ours = open!(OpenOptions, &client, "file").unwrap();
        let mut theirs = open!(fs::OpenOptions, local.join("file")).unwrap();
        for step in 0..1000 {
            let len = [0, 4096, rng.usize(..10_000), rng.usize(..700_000)][rng.usize(..4)];
            let (operation, offset, data) = (rng.u8(..9), rng.u64(..1 << 20), pattern(step, len));
            macro_rules! apply {
                ($file:ident) => {{
                    let mut buf = vec![0xee; len];
                    let result = match operation {
                        0 => $file.write(&data),
                        1 => $file.write_at(&data, offset),
                        2 => $file.read(&mut buf),
                        3 => $file.read_at(&mut buf, offset),
                        4 => $file.set_len(offset).map(|()| 0),
                        5 => $file.seek(SeekFrom::Start(offset)).map(|at| at as usize),
                        6 => $file.seek(SeekFrom::End(-(len as i64))).map(|at| at as usize),
                        7 => $file.seek(SeekFrom::Current(-(len as i64))).map(|at| at as usize),
                        _ => $file.read_at(&mut buf, u64::MAX - offset),
                    };
                    let state = ($file.stream_position().unwrap(), $file.metadata().unwrap().len());
                    ((seen(result), state), buf)
                }};
            }
            let (got, expected) = (apply!(ours), apply!(theirs));
            assert_eq!(got.0, expected.0, "step {step}: operation {operation}");
            assert!(got.1 == expected.1, "step {step}: operation {operation} read other bytes");
            match rng.u8(..40) {
                0..4 => ours.sync_all().unwrap(),
                4 => client.checkpoint().unwrap(),
                _ => {}
            }
        }
        assert!(client.read("file").unwrap() == fs::read(local.join("file")).unwrap());
    }
}

fn odd_paths_agree_with_std() {
    let runtime = InProcess::start();
    let (client, local) = both(&runtime);
    client.create_dir("d").and(fs::create_dir(local.join("d"))).unwrap();
    let (longest, too_long, too_deep) = ([b'n'; 255], [b'n'; 256], b"d/../".repeat(900));
    let odd: [&[u8]; _] =
        [b"f", b"f/", b"f/.", b"d/", b"d/.", b"d//g", b"d/../h", b"new/", b"\xff\n", b"a\0b"];
    for path in odd.into_iter().chain([&longest[..], &too_long, &too_deep]) {
        let path = Path::new(OsStr::from_bytes(path));
        let there = &local.join(path);
        assert_eq!(seen(client.read(path)), seen(fs::read(there)), "{path:?}");
        assert_eq!(seen(client.write(path, "x")), seen(fs::write(there, "x")), "{path:?}");
    }
    assert_eq!(client.read_dir("/").map(names!()).ok(), fs::read_dir(local).map(names!()).ok());
    assert_eq!(errno(client.metadata("")), Some(Errno::NOENT));
}

fn a_long_listing_survives_removals() {
    let runtime = InProcess::start();
    let client = runtime.connect();
    let paths: Vec<_> = (0..1000).map(|number| PathBuf::from(format!("/{number:0255}"))).collect();
    paths.iter().rev().for_each(|path| client.write(path, "").unwrap());
    let listed = client.read_dir("/").unwrap().map(|entry| {
        let entry = entry.unwrap();
        assert_eq!(entry.ino(), client.metadata(entry.path()).unwrap().ino());
        client.remove_file(entry.path()).unwrap();
        entry.path()
    });
    assert!(listed.collect::<Vec<_>>() == paths);
}

fn an_unlinked_file_lasts_while_it_is_open() {
    let runtime = InProcess::start();
    let client = runtime.connect();
    client.write("file", "kept").unwrap();
    let file = client.open("file").unwrap();
    client.remove_file("file").unwrap();
    client.checkpoint().unwrap();
    drop(client);
    assert_eq!(file.metadata().unwrap().nlink(), 0);
    assert_eq!(io::read_to_string(&file).unwrap(), "kept");
}

fn times_keep_their_nanoseconds_on_both_sides_of_1970() {
    let runtime = InProcess::start();
    let (client, span) = (runtime.connect(), Duration::new(1000, 1));
    let file = client.create("file").unwrap();
    file.set_times(Some(UNIX_EPOCH + span), None).unwrap();
    client.symlink("file", "link").unwrap();
    client.set_times("link", None, Some(UNIX_EPOCH - span)).unwrap();
    client.set_times_nofollow("link", Some(UNIX_EPOCH), Some(UNIX_EPOCH)).unwrap();
    let found = client.metadata("link").unwrap();
    assert_eq!(found.accessed().unwrap(), UNIX_EPOCH + span);
    assert_eq!(found.modified().unwrap(), UNIX_EPOCH - span);
    assert_eq!((found.mtime(), found.mtime_nsec()), (-1001, 999_999_999));
}

fn the_umask_is_applied() {
    let runtime = InProcess::start();
    let client = runtime.connect().with_umask(0o027);
    client.create_dir_with_mode("sticky", 0o1735).unwrap();
    assert_eq!(client.metadata("sticky").unwrap().mode(), 0o41710);
    let file = client.create("file").unwrap();
    client.create_dir("dir").unwrap();
    let mode = |path| client.metadata(path).unwrap().mode();
    assert_eq!((mode("file"), mode("dir")), (0o100640, 0o040750));
    file.set_permissions(Permissions::from_mode(0o666)).unwrap();
    client.set_permissions("dir", Permissions::from_mode(0o1777)).unwrap();
    assert_eq!((mode("file"), mode("dir")), (0o100666, 0o041777));
}

fn reads_reach_a_region_directly_only_if_it_is_registered() {
    for refused in [false, true] {
        let (runtime, data) = (InProcess::start(), pattern(3, (1 << 20) + 17));
        runtime.panel.refuse_regions.store(refused, SeqCst);
        let client = runtime.connect();
        client.write("file", &data).unwrap();
        client.checkpoint().unwrap();
        assert!(client.read("file").unwrap() == data);
        assert_eq!(runtime.panel.direct_reads.load(SeqCst) == 0, refused);
    }
}
