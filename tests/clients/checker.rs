//! The checker can fail: faults planted in recorded histories are found.

use crate::agent::Agent;
use crate::history::{Answer, Contents, Data, Directory, History, Model, Op, Step, linearize};
use crate::setup::{Connected, Setup};

testkit::tests![
    a_stale_read_is_found,
    a_lost_append_is_found,
    a_torn_write_is_found,
    a_stale_name_is_found,
];

const SECOND: usize = History::THREADS;

/// Two processes append to `file` at once. Then each of `steps` is taken alone, by the process
/// that it names, and so comes last in thread 0 or [`SECOND`].
fn record(steps: &[(usize, &str, Op)]) -> History {
    let runtime = Connected::start(Setup::PLAIN);
    runtime.client.create("file").and(runtime.client.create_dir("d")).unwrap();
    let (mut agents, mut history) = ([(); 2].map(|()| Agent::spawn(&runtime)), History::default());
    let mut numbers = 1000..;
    history.record(&mut agents, |_, _| {
        let append = |number| Step::new("file", Op::Append(Data::numbered(number, 700)));
        numbers.by_ref().take(10).map(append).collect()
    });
    for (by, path, op) in steps {
        let step = Step::new(path, op.clone());
        history.record(&mut agents, |agent, thread| {
            Vec::from_iter(((agent, thread) == (*by, 0)).then(|| step.clone()))
        });
    }
    history
}

#[track_caller]
fn assert_found(sound: &History, start: impl Model, plant: impl FnOnce(&mut History)) -> History {
    sound.assert_linearizable(start.clone());
    let mut faulty = sound.clone();
    plant(&mut faulty);
    assert!(linearize(&faulty, start).is_err_and(|failure| failure.proven));
    faulty
}

fn a_stale_read_is_found() {
    let write = Op::Write { offset: 5000, data: Data::numbered(1, 100) };
    let sound = record(&[(0, "file", Op::READ_ALL), (1, "file", write), (0, "file", Op::READ_ALL)]);
    let mut faulty = assert_found(&sound, Contents::default(), |history| {
        let [.., before, after] = &mut history.0[0][..] else { unreachable!() };
        after.outcome = before.outcome;
    });
    // The same answer is right if the write had not returned when the read began.
    faulty.0[SECOND].last_mut().unwrap().returned = faulty.0[0].last().unwrap().called;
    faulty.assert_linearizable(Contents::default());
}

fn a_lost_append_is_found() {
    let sound = record(&[(0, "file", Op::READ_ALL)]);
    // One more append is acknowledged, at the same time and place as another.
    for append in sound.0.iter().flatten().filter(|event| matches!(event.step.op, Op::Append(_))) {
        let mut lost = append.clone();
        lost.step.op = Op::Append(Data::numbered(1, 700));
        assert_found(&sound, Contents::default(), |history| history.0.push(vec![lost]));
    }
    // Or after all the others, where only the read can tell.
    let mut last = sound.0[0].last().unwrap().clone();
    let Ok(Answer::Data { len, .. }) = last.outcome else { panic!("{last:?}") };
    (last.step.op, last.outcome) = (Op::Append(Data::numbered(1, 700)), Ok(Answer::End(len + 700)));
    (last.called, last.returned) = (last.called - 2, last.called - 1);
    assert_found(&sound, Contents::default(), |history| history.0.push(vec![last]));
}

fn a_torn_write_is_found() {
    let [old, new] = [1, 2].map(|number| Data::numbered(number, 8192));
    let [first, second] = [old, new].map(|data| (1, "file", Op::Write { offset: 0, data }));
    let mut sound = record(&[first, second, (0, "file", Op::Read { offset: 0, len: 8192 })]);
    sound.0[SECOND].last_mut().unwrap().returned = u64::MAX;
    assert_found(&sound, Contents::default(), |history| {
        let torn = [&new.bytes()[..4096], &old.bytes()[4096..]].concat();
        history.0[0].last_mut().unwrap().outcome = Ok(Answer::of_data(&torn));
    });
}

fn a_stale_name_is_found() {
    let steps = [(1, "d/a", Op::Create(0o640)), (1, "d/a", Op::Unlink), (0, "d/a", Op::Stat)];
    assert_found(&record(&steps).of("d/a"), Directory::new("d"), |history| {
        history.0[0][0].outcome = Ok(Answer::Attrs { len: 0, mode: 0o640 });
    });
}
