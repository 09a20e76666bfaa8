//! A client that goes wrong harms only itself and the files that it may write.

use std::fs;

use crate::agent::scribble::{Scribble, mappings};
use crate::agent::stream::Stream;
use crate::agent::{Agent, Order};
use crate::history::{Answer, Data, Op};
use crate::setup::{Connected, Setup, tests_with};

tests_with![
    a_client_that_overwrites_its_region_or_its_log_is_dropped: Setup::LOGS,
    stray_bytes_under_load_harm_nobody_else: Setup::ALL,
    a_client_that_shrinks_its_log_is_dropped: [Setup::LOGS[1]],
    a_client_suspended_with_queued_writes_holds_up_nobody: Setup::ALL,
    a_client_suspended_at_any_moment_holds_up_nobody: Setup::LOGS,
];

/// Runs `test` beside a client that writes all along, and must lose nothing.
fn beside_a_bystander(setup: Setup, test: impl FnOnce(&Connected, &Stream)) {
    let runtime = Connected::start(setup);
    let mut bystander = Agent::spawn(&runtime);
    let stream = Stream::start(&runtime, &mut bystander, "bystander", 0, 5000);
    stream.wait_for_progress();
    test(&runtime, &stream);
    stream.wait_for_progress();
    drop(bystander);
    stream.assert_kept(&runtime.client);
    runtime.finish();
}

/// A client has had some writes applied and queued others when `damage` is done. The runtime drops it,
/// though the process lives, and its file is left as it was before the queued writes.
fn assert_dropped(runtime: &Connected, damage: impl FnOnce(&mut Agent)) {
    let mut culprit = Agent::spawn(runtime);
    culprit.take_lease(runtime, "culprit");
    let applied = culprit.write_pieces("culprit");
    // The runtime applies them before it answers.
    culprit.run("culprit", Op::FileStat).unwrap();
    assert_eq!(runtime.figure("clients"), 3);
    runtime.while_suspended(|| {
        culprit.write_pieces("culprit");
        damage(&mut culprit);
    });
    assert!(runtime.client.read("culprit").unwrap() == applied);
    runtime.wait_for_clients(2);
    runtime.client.write("culprit", "free").and(runtime.client.remove_file("culprit")).unwrap();
}

fn a_client_that_overwrites_its_region_or_its_log_is_dropped(setup: Setup) {
    beside_a_bystander(setup, |runtime, bystander| {
        for scribble in [Scribble::Log, Scribble::Everything].repeat(3) {
            assert_dropped(runtime, |culprit| culprit.ask(Order::Scribble(scribble)));
            bystander.wait_for_progress();
        }
    });
}

fn a_client_that_shrinks_its_log_is_dropped(setup: Setup) {
    beside_a_bystander(setup, |runtime, bystander| {
        for len in [0, 1, 4096] {
            assert_dropped(runtime, |culprit| {
                let [_, logs] = mappings(&culprit.pid().as_raw_nonzero().to_string());
                fs::File::options().write(true).open(&logs[0].1).unwrap().set_len(len).unwrap();
            });
            bystander.wait_for_progress();
        }
    });
}

fn stray_bytes_under_load_harm_nobody_else(setup: Setup) {
    beside_a_bystander(setup, |runtime, bystander| {
        // In any one round libfs may notice first, and hang up.
        for round in (0..).take_while(|&round| round < 12 || runtime.dropped() == 0) {
            assert!(round < 200, "the runtime never noticed");
            let mut culprit = Agent::spawn(runtime);
            for part in 0..2 {
                Stream::start(runtime, &mut culprit, "culprit", part, 3000).wait_for_progress();
            }
            culprit.send(Order::Scribble(Scribble::Sparsely));
            if round % 2 == 0 {
                runtime.client.write("culprit", "anybody may take it over").unwrap();
            }
            bystander.wait_for_progress();
            runtime.wait_for_clients(2);
            runtime.client.checkpoint().unwrap();
            runtime.client.remove_file("culprit").unwrap();
        }
    });
}

fn a_client_suspended_with_queued_writes_holds_up_nobody(setup: Setup) {
    beside_a_bystander(setup, |runtime, _| {
        let (fs, mut holder) = (&runtime.client, Agent::spawn(runtime));
        let data = Data::numbered(1, 9000);
        for case in 0..4 {
            let path = &case.to_string();
            holder.take_lease(runtime, path);
            let mut expected = runtime.while_suspended(|| {
                let queued = holder.write_pieces(path);
                holder.suspend();
                queued
            });
            let mut other = Agent::spawn(runtime);
            match case {
                0 => assert_eq!(fs.metadata(path).unwrap().len(), expected.len() as u64),
                1 => {
                    other.run(path, Op::Write { offset: 100, data }).unwrap();
                    expected[100..][..data.len].copy_from_slice(data.bytes());
                }
                2 => {
                    other.run(path, Op::Append(data)).unwrap();
                    expected.extend(data.bytes());
                }
                _ => {
                    other.run(path, Op::SetLen(12_345)).unwrap();
                    expected.truncate(12_345);
                }
            }
            assert!(fs.read(path).unwrap() == expected, "case {case}");
            fs.sync().and(fs.checkpoint()).and(fs.gc()).unwrap();
            holder.resume();
            assert_eq!(holder.run(path, Op::READ_ALL), Ok(Answer::of_data(&expected)));
        }
    });
}

fn a_client_suspended_at_any_moment_holds_up_nobody(setup: Setup) {
    let runtime = Connected::start(setup);
    let [mut holder, mut other] = [(); 2].map(|()| Agent::spawn(&runtime));
    let stream = Stream::start(&runtime, &mut holder, "file", 1, 50_001);
    for number in 0..30 {
        stream.wait_for_progress();
        holder.suspend();
        let data = Data::numbered(number, 5000);
        other.run("file", Op::Write { offset: 0, data }).unwrap();
        stream.assert_kept(&runtime.client);
        holder.resume();
        let read = Op::Read { offset: 0, len: data.len };
        assert_eq!(holder.run("file", read), Ok(Answer::of_data(data.bytes())));
    }
    // Nor does it hold up a stop.
    holder.suspend();
    runtime.finish();
}
