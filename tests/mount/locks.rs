//! Locks, between programs on the mount and native clients.

use std::fs::{self, TryLockError};
use std::thread;

use libfs::{LockKind, OpenOptions};
use rustix::fs::{FlockOperation, fcntl_lock};
use rustix::io::Errno;

use crate::fixture::Mounted;
use crate::mapping::read_write;
use crate::trials;

trials![
    clients_and_programs_exclude_each_other,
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
