//! More clients than cores, and more descriptors than queues or leases.

use std::os::unix::fs::FileExt;

use libfs::OpenOptions;

use crate::agent::Agent;
use crate::agent::stream::Stream;
use crate::history::{Answer, Data, Op};
use crate::setup::{Connected, Setup, tests_with};

tests_with![
    sixty_four_clients_all_make_progress: Setup::ALL,
    fifty_thousand_files_are_open_at_once: Setup::LOGS,
];

/// None of them ever pauses. Half queue writes to files of their own, and half share one.
fn sixty_four_clients_all_make_progress(setup: Setup) {
    let runtime = Connected::start(setup);
    let mut agents = [(); 64].map(|()| Agent::spawn(&runtime));
    for agent in &mut agents {
        agent.run("/", Op::Stat).unwrap();
    }
    let start = |(number, agent): (u64, _)| match number % 2 {
        0 => Stream::start(&runtime, agent, &number.to_string(), 0, 4096),
        _ => Stream::start(&runtime, agent, "shared", number, 4096),
    };
    let streams: Vec<_> = (0..).zip(&mut agents).map(start).collect();
    Stream::wait_for_all(&streams);
    assert_eq!(runtime.figure("clients"), 65);
    agents.iter().for_each(Agent::kill);
    drop(agents);
    streams.iter().for_each(|stream| stream.assert_kept(&runtime.client));
    runtime.finish();
}

fn fifty_thousand_files_are_open_at_once(setup: Setup) {
    let runtime = Connected::start(setup);
    let mut options = OpenOptions::new();
    options.read(true).write(true).create_new(true);
    let open = |number: usize| options.open(&runtime.client, number.to_string()).unwrap();
    let files: Vec<_> = (0..50_000).map(open).collect();
    let contents = |number| Data::numbered(number, 60).bytes();
    for (number, file) in files.iter().enumerate() {
        for (offset, piece) in (0..).step_by(20).zip(contents(number).chunks(20)) {
            file.write_all_at(piece, offset).unwrap();
        }
    }
    let mut other = Agent::spawn(&runtime);
    for (number, file) in files.iter().enumerate().rev() {
        if number % 499 == 0 {
            let seen = other.run(&number.to_string(), Op::READ_ALL);
            assert_eq!(seen, Ok(Answer::of_data(contents(number))));
        }
        let mut found = [0; 100];
        let len = file.read_at(&mut found, 0).unwrap();
        assert_eq!(&found[..len], contents(number), "file {number}");
    }
    drop(files);
    runtime.finish();
}
