//! The board under loom. The runtime has no timeout here, so a lost wake-up is a deadlock, which
//! loom reports.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use loom::cell::Cell;
use loom::sync::atomic::AtomicU32;
use loom::sync::{Condvar, Mutex};
use loom::thread;

use super::{Board, Lease};
use crate::queue::{Doorbell, LOG};

const LEASE: Lease = Lease { slot: 3, number: 259 };

#[derive(Default)]
struct World {
    board: Board<AtomicU32>,
    doorbell: Doorbell<AtomicU32>,
    /// Plain memory, on which loom reports any race. Each entry takes one position.
    log: [Cell<u32>; 2],
    /// What the runtime knows of a file, and tells any client that asks.
    file: AtomicU32,
    eventfd: (Mutex<bool>, Condvar),
}

fn check<T: 'static>(
    preemptions: Option<usize>,
    client: fn(&World) -> T,
    runtime: fn(&World, thread::JoinHandle<T>),
) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = preemptions;
    model.check(move || {
        // A board of loom's words is too large for the stack that loom starts with.
        let roomy = || thread::Builder::new().stack_size(1 << 20);
        let main = move || {
            #[expect(
                clippy::arc_with_non_send_sync,
                reason = "loom's threads share one real thread"
            )]
            let world = Arc::new(World::default());
            world.board.grant(LEASE);
            let shared = world.clone();
            runtime(&world, thread::spawn(move || client(&shared)));
        };
        roomy().spawn(main).unwrap().join().unwrap();
    });
}

#[test]
fn whoever_revokes_a_lease_finds_every_acknowledged_write() {
    let client = |World { board, log, .. }: &World| {
        let acknowledged = |&entry: &u32| {
            log[entry as usize].set(entry + 10);
            board.publish(entry + 1, LEASE)
        };
        (0..2).take_while(acknowledged).count() as u32
    };
    check(None, client, |World { board, log, .. }, client| {
        board.revoke(LEASE.slot);
        let found = board.head();
        (0..found).for_each(|entry| assert_eq!(log[entry as usize].get(), entry + 10));
        assert!(client.join().unwrap() <= found);
    });
}

#[test]
fn an_entry_is_overwritten_only_after_it_has_been_read() {
    let client = |World { board, log, .. }: &World| {
        log[0].set(10);
        assert!(board.publish(1, LEASE));
        if board.released() == 1 {
            log[0].set(11);
        }
    };
    check(None, client, |World { board, log, .. }, client| {
        if board.head() == 1 {
            assert_eq!(log[0].get(), 10);
            board.set_released(1);
        }
        client.join().unwrap();
    });
}

#[test]
fn nothing_cached_outlasts_a_change_that_can_be_seen() {
    // Whoever has learnt of the change, from any process, finds the caches void.
    let client = |World { board, file, .. }: &World| match file.load(Relaxed) {
        0 => {}
        change => {
            loom::sync::atomic::fence(Acquire);
            assert_ne!(board.names(), 0);
            assert!(change < 2 || !board.holds(LEASE));
            assert!(change < 3 || board.is_dismissed());
        }
    };
    check(None, client, |World { board, file, .. }, client| {
        board.set_names(1);
        file.store(1, Relaxed);
        board.revoke(LEASE.slot);
        file.store(2, Relaxed);
        board.dismiss();
        file.store(3, Release);
        client.join().unwrap();
    });
}

#[test]
fn a_write_that_races_with_parking_and_sleep_is_applied() {
    let client = |World { board, doorbell, eventfd, .. }: &World| {
        for head in 1..=2 {
            assert!(board.publish(head, LEASE));
            if board.summon(doorbell) {
                *eventfd.0.lock().unwrap() = true;
                eventfd.1.notify_one();
            }
        }
    };
    check(Some(4), client, |World { board, doorbell, eventfd, .. }, client| {
        let mut applied = 0;
        loop {
            for number in doorbell.answer().unwrap() {
                assert_eq!(number, LOG);
                board.unpark();
                applied = board.head();
                while !board.park(|| board.head() == applied) {
                    applied = board.head();
                }
            }
            if applied == 2 {
                return client.join().unwrap();
            }
            if doorbell.may_sleep() {
                let mut signalled = eventfd.0.lock().unwrap();
                while !std::mem::take(&mut *signalled) {
                    signalled = eventfd.1.wait(signalled).unwrap();
                }
            }
            doorbell.awake();
        }
    });
}
