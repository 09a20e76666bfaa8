//! A killed client leaves its completed writes, and nothing else.

use std::time::{Duration, Instant};
use std::{fs, thread};

use crate::agent::stream::Stream;
use crate::agent::{Agent, Order};
use crate::history::{Contents, Data, Event, Op, Step};
use crate::setup::{Connected, Setup, tests_with};

tests_with![
    queued_writes_outlive_their_client: Setup::LOGS,
    a_client_killed_in_mid_write_keeps_what_it_completed: Setup::LOGS,
    a_thousand_killed_clients_leak_nothing: Setup::LOGS,
];

fn queued_writes_outlive_their_client(setup: Setup) {
    let runtime = Connected::start(setup);
    let mut victim = Agent::spawn(&runtime);
    victim.take_lease(&runtime, "file");
    let queued = runtime.while_suspended(move || victim.write_pieces("file"));
    runtime.wait_for_clients(1);
    assert!(runtime.client.read("file").unwrap() == queued);
    runtime.finish();
}

fn a_client_killed_in_mid_write_keeps_what_it_completed(setup: Setup) {
    let runtime = Connected::start(setup);
    for round in 0..20 {
        let mut victim = Agent::spawn(&runtime);
        let streams = [(0, 100_001), (1, 4096)].map(|(file, record)| {
            Stream::start(&runtime, &mut victim, &format!("{round}.{file}"), 0, record)
        });
        streams.iter().for_each(Stream::wait_for_progress);
        drop(victim);
        streams.iter().for_each(|stream| stream.assert_kept(&runtime.client));
    }
    runtime.finish();
}

/// What the runtime holds that clients could make it leak.
#[derive(Debug, PartialEq, Eq)]
struct Holdings {
    clients: u64,
    leases: [u64; 2],
    descriptors: usize,
    threads: usize,
    shared_mappings: usize,
    log_files: usize,
    free_bytes: u64,
}

impl Holdings {
    fn of(runtime: &Connected) -> Holdings {
        runtime.client.checkpoint().unwrap();
        let pid = runtime.pid().as_raw_nonzero().to_string();
        let entries = |dir| fs::read_dir(format!("/proc/{pid}/{dir}")).unwrap().count();
        let maps = fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
        Holdings {
            clients: runtime.figure("clients"),
            leases: ["sharing.exclusive_leases", "sharing.shared_leases"]
                .map(|key| runtime.figure(key)),
            descriptors: entries("fd"),
            threads: entries("task"),
            shared_mappings: maps.lines().filter(|line| line.contains("-s ")).count(),
            log_files: runtime.log_files(),
            free_bytes: runtime.figure("space.free_bytes"),
        }
    }
}

/// Kills a client that has leases, cached names and an unlinked file, or is on its way there.
fn kill_one(runtime: &Connected, number: usize) {
    let (own, data) = (&format!("own/{number}"), Data::numbered(number, 20_000));
    let writes = (0..4).map(|piece| Op::Write { offset: piece * data.len, data });
    let ops = [Op::Create(Contents::MODE)].into_iter().chain(writes).chain([Op::Unlink]);
    let ops = ops.chain([Op::Write { offset: 1, data }]);
    let mut script: Vec<_> = ops.map(|op| Step::new(own, op)).collect();
    script.extend([Op::Stat, Op::READ_MUCH, Op::READ_MUCH].map(|op| Step::new("shared", op)));

    let mut victim = Agent::spawn(runtime);
    victim.send(Order::Play(vec![script]));
    if number.is_multiple_of(4) {
        return thread::sleep(Duration::from_micros(fastrand::u64(..20_000)));
    }
    let events: Vec<Vec<Event>> = victim.receive();
    assert!(events[0].iter().all(|event| event.outcome.is_ok()), "{events:?}");
}

fn a_thousand_killed_clients_leak_nothing(setup: Setup) {
    const AT_ONCE: usize = 4;
    let runtime = Connected::start(setup);
    let fs = &runtime.client;
    fs.write("shared", Data::numbered(0, 16_384).bytes()).unwrap();
    let before = Holdings::of(&runtime);
    fs.create_dir("own").unwrap();
    thread::scope(|scope| {
        for first in 0..AT_ONCE {
            let runtime = &runtime;
            scope.spawn(move || (first..1000).step_by(AT_ONCE).for_each(|n| kill_one(runtime, n)));
        }
    });
    runtime.wait_for_clients(1);
    assert!(runtime.figure("sharing.exclusive_grants") >= 750);
    assert!(runtime.figure("sharing.shared_grants") >= 750);
    // Some died before they had unlinked their file.
    fs.remove_dir_all("own").unwrap();
    let began = Instant::now();
    while Holdings::of(&runtime) != before && began.elapsed() < Duration::from_secs(60) {
        thread::sleep(Duration::from_millis(20));
    }
    assert_eq!(Holdings::of(&runtime), before);
    let report = runtime.finish();
    assert!(report.contains(": 1 files, 1 directories"), "{report}");
}
