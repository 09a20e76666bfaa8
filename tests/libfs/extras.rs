//! What POSIX has beyond `std::fs`: locks, holes, extended attributes and special files.

use std::fs::TryLockError;
use std::io::Seek;
use std::os::unix::fs::FileExt;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use libfs::{Client, File, LockKind, OpenOptions, RenameMode, XattrMode};
use runtime::Errno;

use crate::fixture::{Runtime, contents, disconnected, errno, leased, pattern};

crate::trials![
    locks_conflict_by_range_and_kind,
    waiters_take_turns_and_hold_up_no_queue,
    a_waiter_learns_that_the_runtime_has_gone,
    holes_follow_a_model,
    extended_attributes_are_kept_by_name,
    special_files_are_made_but_not_opened,
    the_free_space_follows_the_files,
];

fn open(client: &Client) -> File {
    OpenOptions::new().read(true).write(true).create(true).open(client, "/file").unwrap()
}

fn blocks(result: Result<(), TryLockError>) -> bool {
    matches!(
        result.map_err(|error| assert!(matches!(error, TryLockError::WouldBlock), "{error}")),
        Err(())
    )
}

fn locks_conflict_by_range_and_kind() {
    let runtime = Runtime::start();
    let client = runtime.connect();
    let (one, other) = (open(&client), open(&client));
    one.lock_range(LockKind::Exclusive, 10..30).unwrap();
    one.lock_range(LockKind::Shared, 15..20).unwrap();
    let shared = [0..10, 15..20, 19..21, 30..40]
        .map(|range| blocks(other.try_lock_range(LockKind::Shared, range)));
    assert_eq!(shared, [false, false, true, false]);
    one.unlock_range(20..).unwrap();
    assert!(!blocks(other.try_lock_range(LockKind::Exclusive, 20..)));

    assert!(!blocks(one.try_lock_shared()) && !blocks(other.try_lock_shared()));
    assert!(blocks(other.try_lock()));
    drop(one);
    assert!(!blocks(other.try_lock()) && !blocks(other.try_lock_range(LockKind::Exclusive, ..)));
    assert_eq!(errno(other.lock_range(LockKind::Shared, 5..5)), Some(Errno::INVAL));
    assert_eq!(
        errno(client.open("/file").unwrap().lock_range(LockKind::Exclusive, ..)),
        Some(Errno::BADF)
    );
}

fn waiters_take_turns_and_hold_up_no_queue() {
    let runtime = Runtime::start();
    let (client, inside) = (runtime.connect(), AtomicU32::new(0));
    let first = open(&runtime.connect());
    first.lock().unwrap();
    thread::scope(|scope| {
        for _ in 0..30 {
            scope.spawn(|| {
                let file = open(&client);
                file.lock().unwrap();
                assert_eq!(inside.fetch_add(1, SeqCst), 0);
                file.set_len(file.metadata().unwrap().len() + 1).unwrap();
                inside.fetch_sub(1, SeqCst);
            });
        }
        client.write("/other", "text").unwrap();
        assert_eq!(first.metadata().unwrap().len(), 0);
        drop(first);
    });
    assert_eq!(client.metadata("/file").unwrap().len(), 30);
}

fn a_waiter_learns_that_the_runtime_has_gone() {
    let mut runtime = Runtime::start();
    let (holder, waiter) = (open(&runtime.connect()), open(&runtime.connect()));
    holder.lock().unwrap();
    thread::scope(|scope| {
        scope.spawn(|| assert!(disconnected(waiter.lock())));
        runtime.kill();
    });
}

fn holes_follow_a_model() {
    for runtime in Runtime::of_every_kind() {
        let (client, mut rng) = (runtime.connect(), fastrand::Rng::with_seed(3));
        let mut file = leased(&client, "/file");
        file.set_len(0).unwrap();
        let (mut bytes, mut stored) = (Vec::<u8>::new(), [false; 256]);
        for round in 0..150 {
            let (start, longest) = (rng.usize(..600_000), [100, 9000, 300_000][round % 3]);
            let (at, end) = (start as u64, start + rng.usize(1..longest));
            let kind = rng.u8(..4);
            if kind < 2 {
                bytes.resize(bytes.len().max(end), 0);
                stored[start / 4096..end.div_ceil(4096)].fill(true);
            }
            match kind {
                0 => file.allocate(at, (end - start) as u64).unwrap(),
                1 => {
                    bytes[start..end].copy_from_slice(&pattern(at, end - start));
                    file.write_all_at(&bytes[start..end], at).unwrap();
                }
                _ => {
                    file.punch_hole(at, (end - start) as u64).unwrap();
                    bytes.iter_mut().take(end).skip(start).for_each(|byte| *byte = 0);
                    stored
                        .iter_mut()
                        .take(end / 4096)
                        .skip(start.div_ceil(4096))
                        .for_each(|it| *it = false);
                }
            }
            if round % 16 == 0 {
                client.checkpoint().unwrap();
            }
            assert!(contents(&file) == bytes, "round {round}");
            // A block whose stored bytes were all punched may be a hole too.
            let (mut at, len) = (0, bytes.len());
            while let Ok(data) = file.seek_data(at as u64) {
                assert!(bytes[at..data as usize].iter().all(|&byte| byte == 0));
                at = file.seek_hole(data).unwrap() as usize;
                assert!(stored[data as usize / 4096..at.div_ceil(4096)].iter().all(|&it| it));
                assert_eq!(file.stream_position().unwrap(), at as u64);
            }
            assert!(bytes[at..len].iter().all(|&byte| byte == 0));
        }
    }
}

fn extended_attributes_are_kept_by_name() {
    let runtime = Runtime::start();
    let client = runtime.connect();
    let file = open(&client);
    client.symlink("file", "/link").unwrap();
    client.set_xattr("/link", "user.b", "one", XattrMode::Create).unwrap();
    file.set_xattr("user.a", "", XattrMode::Any).unwrap();
    file.set_xattr("user.b", "two", XattrMode::Replace).unwrap();
    assert_eq!(client.list_xattrs("/file").unwrap(), ["user.a", "user.b"]);
    assert_eq!(client.get_xattr("/file", "user.b").unwrap(), b"two");
    file.remove_xattr("user.b").unwrap();
    let set = |name: &str, len| errno(file.set_xattr(name, vec![1; len], XattrMode::Create));
    let long = format!("user.{}", "n".repeat(251));
    let refusals = [
        set("user.a", 1),
        set("plain", 1),
        set("user.", 1),
        set(&long, 1),
        set("user.c", 4079),
        set("user.c", 4078),
    ];
    let expected =
        [Errno::EXIST, Errno::OPNOTSUPP, Errno::INVAL, Errno::RANGE, Errno::NOSPC].map(Some);
    assert_eq!((&refusals[..5], refusals[5]), (&expected[..], None));
    assert_eq!(errno(file.get_xattr("user.b")), Some(Errno::NODATA));
}

fn special_files_are_made_but_not_opened() {
    let runtime = Runtime::start();
    let client = runtime.connect().with_umask(0o022);
    client.mknod("/pipe", libc::S_IFIFO | 0o666, 77).unwrap();
    assert_eq!(client.metadata("/pipe").map(|it| (it.mode(), it.rdev())).unwrap(), (0o010_644, 0));
    assert_eq!(errno(client.open("/pipe")), Some(Errno::NXIO));
    assert_eq!(errno(client.mknod("/dir", libc::S_IFDIR, 0)), Some(Errno::PERM));
    let number = libc::makedev(259, 70_000);
    let made = client.mknod("/disk", libc::S_IFBLK, number).and_then(|()| client.metadata("/disk"));
    match rustix::process::geteuid().is_root() {
        true => assert_eq!(made.unwrap().rdev(), number),
        false => assert_eq!(errno(made), Some(Errno::PERM)),
    }
    client.rename_with("/pipe", "/moved", RenameMode::Whiteout).unwrap();
    assert!(client.metadata("/pipe").unwrap().file_type().is_char_device());
    assert_eq!(
        errno(client.rename_with("/pipe", "/moved", RenameMode::NoReplace)),
        Some(Errno::EXIST)
    );
}

fn the_free_space_follows_the_files() {
    let runtime = Runtime::start();
    let client = runtime.connect();
    let before = client.statfs().unwrap();
    open(&client).allocate(0, 1 << 20).unwrap();
    assert_eq!(client.statfs().unwrap().free_bytes, before.free_bytes - (1 << 20));
    assert!(before.free_bytes == before.total_bytes && before.free_files < before.total_files);
}
