//! A command through an FD-queue, and its completion back.

use std::hint::{black_box, spin_loop};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use criterion::{Criterion, Throughput};
use protocol::queue::{
    Command, Completion, DEPTH, Descriptor, Doorbell, Posted, Queue, Responder, Submitter,
};

#[derive(Default)]
struct Shared {
    queue: Queue<AtomicU32, DEPTH>,
    doorbell: Doorbell<AtomicU32>,
}

impl Shared {
    fn answer(&self, responder: &mut Responder) {
        while let Some(command) = responder.take(&self.queue).expect("the queue is sound") {
            black_box(command);
            responder.complete(&self.queue, Completion(Ok(0)), |_| ());
        }
    }

    /// Posts `depth` commands, and calls `wait` until all are complete.
    fn exchange(&self, submitter: &mut Submitter, depth: u64, mut wait: impl FnMut()) {
        for _ in 0..depth {
            let command = black_box(Command::Sync { file: Descriptor(1) });
            let posted = submitter.post(&self.queue, &self.doorbell, command, Duration::ZERO);
            assert_ne!(posted, Posted::Full);
        }
        for _ in 0..depth {
            while submitter.reap(&self.queue).expect("the queue is sound").is_none() {
                wait();
            }
        }
    }
}

pub fn bench(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("ring");
    for depth in [1, 32] {
        group.throughput(Throughput::Elements(depth));
        group.bench_function(format!("one thread/{depth}"), |bencher| {
            let (shared, mut submitter) = (Shared::default(), Submitter::new(0));
            let mut responder = Responder::default();
            bencher
                .iter(|| shared.exchange(&mut submitter, depth, || shared.answer(&mut responder)));
        });
        group.bench_function(format!("two threads/{depth}"), |bencher| {
            let (shared, mut submitter) = (Shared::default(), Submitter::new(0));
            let over = AtomicBool::new(false);
            thread::scope(|scope| {
                scope.spawn(|| {
                    let mut responder = Responder::default();
                    while !over.load(Relaxed) {
                        shared.answer(&mut responder);
                        spin_loop();
                    }
                });
                bencher.iter(|| shared.exchange(&mut submitter, depth, spin_loop));
                over.store(true, Relaxed);
            });
        });
    }
}
