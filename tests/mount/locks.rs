//! Locks, between programs on the mount and native clients.

use std::fs::{self, TryLockError};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::thread;

use libfs::{LockKind, OpenOptions};
use rustix::fs::{FlockOperation, fcntl_lock, inotify};
use rustix::io::Errno;
use testkit::{Mounted, is_root};

use crate::mapping::read_write;

testkit::tests![
    clients_and_programs_exclude_each_other,
    the_name_that_a_lock_opens_gives_nobody_the_file,
    blocked_locks_hold_up_nothing_and_can_be_interrupted
];

fn clients_and_programs_exclude_each_other() {
    let mounted = Mounted::new();
    let program = read_write(&mounted.path("file"));
    let client =
        OpenOptions::new().read(true).write(true).open(&mounted.client(), "/file").unwrap();
    fs::remove_file(mounted.path("file")).unwrap();

    program.lock().unwrap();
    assert!(matches!(client.try_lock_shared(), Err(TryLockError::WouldBlock)));
    client.try_lock_range(LockKind::Shared, 10..20).unwrap();
    assert_eq!(fcntl_lock(&program, FlockOperation::NonBlockingLockExclusive), Err(Errno::AGAIN));
    fcntl_lock(&program, FlockOperation::NonBlockingLockShared).unwrap();
    assert!(matches!(
        client.try_lock_range(LockKind::Exclusive, 30..),
        Err(TryLockError::WouldBlock)
    ));
    thread::scope(|scope| {
        scope.spawn(|| client.lock().unwrap());
        program.unlock().unwrap();
    });
    assert!(matches!(program.try_lock(), Err(TryLockError::WouldBlock)));
    drop(client);
    program.lock().unwrap();
    assert_eq!(mounted.shell("ls -A"), "");
}

fn the_name_that_a_lock_opens_gives_nobody_the_file() {
    let mounted = Mounted::new();
    let (client, watcher) =
        (mounted.client(), inotify::init(inotify::CreateFlags::CLOEXEC).unwrap());
    let file = client.create("/file").unwrap();
    // The name may be gone from the kernel's cache by the time it is opened, but it is still reported.
    inotify::add_watch(&watcher, mounted.path(""), inotify::WatchFlags::OPEN).unwrap();
    file.lock().unwrap();
    let mut buffer = [std::mem::MaybeUninit::uninit(); 512];
    let name = inotify::Reader::new(&watcher, &mut buffer)
        .next()
        .unwrap()
        .file_name()
        .unwrap()
        .to_str()
        .unwrap()
        .to_owned();
    let ticket = u128::from_str_radix(name.rsplit('-').next().unwrap(), 16).unwrap();
    let refusal = libfs::frontend::adopt(&client, ticket.to_be_bytes()).unwrap_err();
    assert_eq!(Errno::from_io_error(&refusal), Some(Errno::NOENT));
    if is_root() {
        let reads = |uid| {
            Command::new("cat").arg(mounted.path(&name)).uid(uid).output().unwrap().status.success()
        };
        assert_eq!([0, 65_534].map(reads), [true, false]);
    }
}

fn blocked_locks_hold_up_nothing_and_can_be_interrupted() {
    let output = Mounted::new().shell(
        "exec 9>file; flock 9
        for _ in {1..20}; do flock file sh -c 'echo late >>log' 9>&- & done
        timeout 0.2 flock file true 9>&- || echo interrupted
        echo first >>log; flock -u 9; wait; uniq -c log",
    );
    assert_eq!(
        output.split_whitespace().collect::<Vec<_>>(),
        ["interrupted", "1", "first", "20", "late"]
    );
}
