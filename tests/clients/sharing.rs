//! Threads of several processes on shared files, through every kind of lease.

use std::time::Duration;

use fastrand::Rng;

use crate::agent::Agent;
use crate::history::{Answer, Contents, Data, Event, History, Op, Step};
use crate::setup::{Connected, Setup, tests_with};

tests_with![
    histories_are_linearizable: Setup::ALL,
    appends_land_whole_and_once: Setup::ALL,
    a_lease_works_without_the_runtime_until_it_is_revoked: Setup::LOGS,
];

const PROCESSES: usize = 3;
/// Writes begin within this many bytes, so that most of them overlap.
const SPAN: usize = 40_000;
/// Rounds go on past the first number until everything has occurred, but not past the second.
const ROUNDS: (usize, usize) = (6, 100);
/// The counters of the status that have to reach [`OFTEN`].
const OCCURRENCES: [&str; 6] = [
    "exclusive_grants",
    "shared_grants",
    "revocations",
    "queued_writes",
    "blocking_writes",
    "served_reads",
];
const OFTEN: u64 = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// One process does everything.
    Alone,
    /// All only read.
    Reading,
    /// One process writes in bursts, and the others read.
    OneWriter,
    /// All do everything, in bursts far enough apart for leases to be granted in between.
    Bursts,
    /// All do everything without a pause.
    Contended,
}

impl Phase {
    const ALL: [Phase; 5] =
        [Phase::Alone, Phase::Reading, Phase::OneWriter, Phase::Bursts, Phase::Contended];

    /// A `calm` script has nothing that ends its own client's lease.
    fn script(self, random: &mut Rng, files: &[String], leads: bool, calm: bool) -> Vec<Step> {
        let writes = match self {
            Phase::Alone if !leads => return Vec::new(),
            Phase::Reading => false,
            Phase::OneWriter => leads,
            _ => true,
        };
        let step = |index| {
            let micros = match self {
                // The files are no longer contended after this.
                _ if index == 0 => 5000,
                Phase::OneWriter if random.u8(..16) == 0 => random.u64(..4000),
                Phase::Bursts if random.u8(..20) == 0 => random.u64(..20_000),
                _ => u64::from(random.u8(..10) == 0),
            };
            let op = if writes && random.bool() { change(random, calm) } else { look(random) };
            let path = files[random.usize(..files.len())].clone();
            Step {
                pause: Duration::from_micros(micros),
                path,
                op,
                batched: !calm && random.u8(..25) == 0,
            }
        };
        (0..120).map(step).collect()
    }
}

/// An offset and a length: whole blocks, a few bytes, or several blocks without alignment.
fn extent(random: &mut Rng) -> (usize, usize) {
    match random.u8(..3) {
        0 => (random.usize(..SPAN / 4096) * 4096, random.usize(1..=3) * 4096),
        1 => (random.usize(..SPAN), random.usize(1..300)),
        _ => (random.usize(..SPAN), random.usize(1..20_000)),
    }
}

fn change(random: &mut Rng, calm: bool) -> Op {
    let ((offset, len), number) = (extent(random), random.usize(..));
    match random.u8(..if calm { 89 } else { 100 }) {
        0..70 => Op::Write { offset, data: Data::numbered(number, len) },
        70..84 => Op::Append(Data::numbered(number, len.min(5000))),
        84..89 => Op::Sync,
        89..94 => Op::SetLen(offset),
        94..96 => Op::SetLen(len % 300),
        96..99 => Op::Close,
        _ => Op::Checkpoint,
    }
}

fn look(random: &mut Rng) -> Op {
    let (offset, len) = extent(random);
    match random.u8(..10) {
        0 => Op::Stat,
        1 => Op::FileStat,
        2 => Op::READ_ALL,
        3 => Op::READ_MUCH,
        _ => Op::Read { offset, len },
    }
}

fn histories_are_linearizable(setup: Setup) {
    check_histories([Connected::start(setup)], ROUNDS.0);
}

/// The processes are spread over `runtimes`, which serve one file system.
pub fn check_histories<const N: usize>(runtimes: [Connected; N], rounds: usize) {
    let (runtime, figure) =
        (&runtimes[0], |key: &str| runtimes.iter().map(|it| it.figure(key)).sum::<u64>());
    let mut agents: [_; PROCESSES] =
        std::array::from_fn(|index| Agent::spawn(&runtimes[index % N]));
    let (mut random, mut raced, mut reads) = (Rng::new(), false, 0);
    for round in 0.. {
        let files = ["a", "b"].map(|name| format!("{name}{round}"));
        files.iter().for_each(|file| drop(runtime.client.create(file).unwrap()));
        let mut history = History::default();
        let mut phases = [Phase::ALL, Phase::ALL].concat();
        random.shuffle(&mut phases[1..]);
        for phase in phases {
            let (leader, calm) = (random.usize(..PROCESSES), random.bool());
            history.record(&mut agents, |agent, _| {
                phase.script(&mut random, &files, agent == leader, calm)
            });
            // A client that has lost many leases is slow to ask again, until it closes the file.
            let closes = random.u8(..3) > 0;
            history.record(&mut agents, |_, _| {
                let ops = [Op::READ_ALL].into_iter().chain(closes.then_some(Op::Close));
                ops.flat_map(|op| files.each_ref().map(|file| Step::new(file, op.clone())))
                    .collect()
            });
        }
        for file in &files {
            history.of(file).assert_linearizable(Contents::default());
            raced |= history.of(file).has_a_race();
        }
        let is_read = |event: &&Event| matches!(event.step.op, Op::Read { .. });
        reads += history.0.iter().flatten().filter(is_read).count() as u64;

        let mut missing = Vec::from(OCCURRENCES);
        missing.retain(|key| figure(&format!("sharing.{key}")) < OFTEN);
        let hits = reads.saturating_sub(figure("sharing.served_reads"));
        missing.extend((hits < OFTEN).then_some("cache hits"));
        missing.extend((!raced).then_some("changes by two processes at once"));
        if round + 1 >= rounds && missing.is_empty() {
            break;
        }
        assert!(round < ROUNDS.1, "too few {missing:?}");
    }
    runtimes.into_iter().for_each(|runtime| drop(runtime.finish()));
}

fn appends_land_whole_and_once(setup: Setup) {
    let runtime = Connected::start(setup);
    runtime.client.create("log").unwrap();
    let (mut agents, mut history) = ([(); 4].map(|()| Agent::spawn(&runtime)), History::default());
    let mut random = Rng::new();
    // At first one process has the file to itself. Then the others come and go.
    for processes in [1, 4, 2, 4] {
        history.record(&mut agents, |agent, _| {
            let append = |_| {
                let data = Data::numbered(random.usize(..), extent(&mut random).1);
                let micros = if random.u8(..30) == 0 { random.u64(..10_000) } else { 0 };
                Step { pause: Duration::from_micros(micros), ..Step::new("log", Op::Append(data)) }
            };
            (0..if agent < processes { 150 } else { 0 }).map(append).collect()
        });
    }
    history.assert_linearizable(Contents::default());
    let (log, mut total) = (runtime.client.read("log").unwrap(), 0);
    for event @ Event { step, outcome, .. } in history.0.iter().flatten() {
        let (&Op::Append(data), &Ok(Answer::End(end))) = (&step.op, outcome) else {
            unreachable!()
        };
        assert!(log[end - data.len..end] == *data.bytes(), "{event:?}");
        total += data.len;
    }
    assert_eq!(log.len(), total);
    runtime.finish();
}

fn a_lease_works_without_the_runtime_until_it_is_revoked(setup: Setup) {
    let runtime = Connected::start(setup);
    let [mut writer, mut first, mut second] = [(); 3].map(|()| Agent::spawn(&runtime));
    let read = Op::Read { offset: 0, len: 8192 };
    for round in 0..3 {
        let data = Data::numbered(round, 8192);
        writer.take_lease(&runtime, "file");
        runtime.while_suspended(|| writer.run("file", Op::Write { offset: 0, data }).unwrap());
        assert_eq!(first.run("file", read.clone()), Ok(Answer::of_data(data.bytes())));
        writer.run("file", Op::Close).unwrap();
        for reader in [&mut first, &mut second] {
            reader.warm_up(&runtime, "file", read.clone());
        }
        let cached = runtime.while_suspended(|| {
            [&mut first, &mut second].map(|reader| reader.run("file", read.clone()))
        });
        assert_eq!(cached, [Ok(Answer::of_data(data.bytes())); 2]);
    }
    runtime.finish();
}
