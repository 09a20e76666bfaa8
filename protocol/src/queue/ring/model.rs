//! The rings and the doorbell under loom. Neither side has a timeout here, so a lost wake-up is a
//! deadlock, which loom reports.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use loom::cell::Cell;
use loom::sync::atomic::AtomicU32;
use loom::sync::{Condvar, Mutex};
use loom::thread;

use super::{Posted, Queue, Responder, Submitter};
use crate::queue::{Command, Completion, Descriptor, Doorbell};

const DEPTH: usize = 2;

#[derive(Default)]
struct Lane {
    queue: Queue<AtomicU32, DEPTH>,
    /// Plain memory, on which loom reports any race.
    window: [Cell<u32>; DEPTH],
    futex: (Mutex<()>, Condvar),
}

#[derive(Default)]
struct World {
    doorbell: Doorbell<AtomicU32>,
    lanes: [Lane; 2],
    eventfd: (Mutex<bool>, Condvar),
}

/// Posts `commands` commands, keeping up to `ahead` of them outstanding.
fn client(world: &World, index: usize, commands: u32, ahead: u32) {
    let Lane { queue, window, futex } = &world.lanes[index];
    let (mut submitter, mut posted) = (Submitter::new(index), 0);
    for reaped in 0..commands {
        while posted < commands.min(reaped + ahead) {
            window[posted as usize % DEPTH].set(posted + 10);
            let command = Command::Sync { file: Descriptor(posted) };
            if submitter.post(queue, &world.doorbell, command, <_>::default())
                == Posted::RuntimeAsleep
            {
                *world.eventfd.0.lock().unwrap() = true;
                world.eventfd.1.notify_one();
            }
            posted += 1;
        }
        let completion = loop {
            if let Some(completion) = submitter.reap(queue).unwrap() {
                break completion;
            }
            submitter.sleep(queue, |word, expected| {
                let bucket = futex.0.lock().unwrap();
                if word.load(Relaxed) == expected {
                    drop(futex.1.wait(bucket));
                }
            });
        };
        assert_eq!(completion, Completion(Ok(reaped.into())));
        assert_eq!(window[reaped as usize % DEPTH].get(), reaped + 20);
    }
}

/// Serves `commands` commands, parking and sleeping at every chance.
fn runtime(world: &World, mut commands: u32) {
    let mut responders = [Responder::default(), Responder::default()];
    loop {
        for index in world.doorbell.answer().unwrap() {
            let (Lane { queue, window, futex }, responder) =
                (&world.lanes[index], &mut responders[index]);
            responder.unpark(queue);
            loop {
                if let Some((command, _)) = responder.take(queue).unwrap() {
                    let Command::Sync { file: Descriptor(number) } = command else {
                        panic!("{command:?} was never posted");
                    };
                    assert_eq!(window[number as usize % DEPTH].replace(number + 20), number + 10);
                    responder.complete(queue, Completion(Ok(number.into())), |_| {
                        let _bucket = futex.0.lock().unwrap();
                        futex.1.notify_one();
                    });
                    commands -= 1;
                } else if responder.park(queue) {
                    break;
                }
            }
        }
        if commands == 0 {
            return;
        }
        if world.doorbell.may_sleep() {
            let mut signalled = world.eventfd.0.lock().unwrap();
            while !std::mem::take(&mut *signalled) {
                signalled = world.eventfd.1.wait(signalled).unwrap();
            }
        }
        world.doorbell.awake();
    }
}

fn check(clients: usize, commands: u32, ahead: u32, preemptions: Option<usize>) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = preemptions;
    model.check(move || {
        #[expect(clippy::arc_with_non_send_sync, reason = "loom's threads share one real thread")]
        let world = Arc::new(World::default());
        for index in 0..clients {
            let world = world.clone();
            thread::spawn(move || client(&world, index, commands, ahead));
        }
        runtime(&world, clients as u32 * commands);
    });
}

#[test]
fn one_command_loses_no_wake_up() {
    check(1, 1, 1, None);
}

#[test]
fn a_command_that_races_with_parking_is_served() {
    check(1, 2, 1, Some(4));
}

#[test]
fn pipelined_commands_lap_the_ring_in_order() {
    check(1, 3, 2, Some(3));
}

#[test]
fn two_queues_share_a_doorbell() {
    check(2, 1, 1, Some(2));
}
