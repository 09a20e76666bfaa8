//! Advisory locks, as the runtime keeps them.

use std::fs::TryLockError;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use libfs::{Client, File, LockKind, OpenOptions};
use runtime::Errno;
use testkit::files::{disconnected, errno};
use testkit::in_process::InProcess;

testkit::tests![
    locks_conflict_by_range_and_kind,
    waiters_take_turns_and_hold_up_no_queue,
    a_waiter_learns_that_the_runtime_has_gone
];

pub fn open(client: &Client) -> File {
    OpenOptions::new().read(true).write(true).create(true).open(client, "/file").unwrap()
}

fn blocks(result: Result<(), TryLockError>) -> bool {
    matches!(
        result.map_err(|error| assert!(matches!(error, TryLockError::WouldBlock), "{error}")),
        Err(())
    )
}

fn locks_conflict_by_range_and_kind() {
    let runtime = InProcess::start();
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
    let runtime = InProcess::start();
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
    let mut runtime = InProcess::start();
    let (holder, waiter) = (open(&runtime.connect()), open(&runtime.connect()));
    holder.lock().unwrap();
    thread::scope(|scope| {
        scope.spawn(|| assert!(disconnected(waiter.lock())));
        runtime.kill();
    });
}
