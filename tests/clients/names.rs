//! Cached names and attributes, against changes by other processes.

use std::time::Duration;

use fastrand::Rng;
use rustix::io::Errno;

use crate::agent::Agent;
use crate::history::{Answer, Data, Directory, History, Op, Step, failure};
use crate::setup::{Connected, Setup, tests_with};

tests_with![
    a_cached_stat_sees_each_change_at_once: Setup::LOGS,
    histories_of_names_are_linearizable: Setup::ALL,
];

fn a_cached_stat_sees_each_change_at_once(setup: Setup) {
    let runtime = Connected::start(setup);
    let fs = &runtime.client;
    let [mut watcher, mut other] = [(); 2].map(|()| Agent::spawn(&runtime));
    let attrs = |len, mode| Ok(Answer::Attrs { len, mode });
    let (data, gone) = (Data::numbered(0, 100), failure(Errno::NOENT));
    let changes = [
        ("top/dir/file", Op::Chmod(0o600), attrs(3, 0o600)),
        ("alias", Op::Chmod(0o600), attrs(3, 0o600)),
        ("alias", Op::Write { offset: 10, data }, attrs(110, 0o666)),
        ("alias", Op::Append(data), attrs(103, 0o666)),
        ("alias", Op::SetLen(1), attrs(1, 0o666)),
        ("top/dir/file", Op::Unlink, gone),
        ("top/dir/file", Op::Rename("moved".into()), gone),
        ("spare", Op::Rename("top/dir/file".into()), attrs(5, 0o666)),
        ("top/dir", Op::Rename("top/moved".into()), gone),
        ("top", Op::Rename("moved".into()), gone),
    ];
    let by_link = [("link", Op::Unlink, gone), ("link", Op::Rename("moved".into()), gone)];
    let cases = (changes.iter().map(|change| ("top/dir/file", change)))
        .chain(changes.iter().chain(&by_link).map(|change| ("link/file", change)));
    for (case, (watched, (path, op, expected))) in cases.enumerate() {
        let at = |path: &str| format!("{case}/{path}");
        fs.create_dir_all(at("top/dir")).and(fs.symlink("top/dir", at("link"))).unwrap();
        fs.write(at("top/dir/file"), "old").and(fs.write(at("spare"), "spare")).unwrap();
        fs.hard_link(at("top/dir/file"), at("alias")).unwrap();

        watcher.warm_up(&runtime, &at(watched), Op::Stat);
        let cached = runtime.while_suspended(|| watcher.run(&at(watched), Op::Stat));
        assert_eq!(cached, attrs(3, 0o666));
        let op = if let Op::Rename(to) = op { Op::Rename(at(to)) } else { op.clone() };
        other.run(&at(path), op.clone()).unwrap();
        assert_eq!(watcher.run(&at(watched), Op::Stat), *expected, "{watched} after {path} {op:?}");
    }
    runtime.finish();
}

fn histories_of_names_are_linearizable(setup: Setup) {
    check_histories([Connected::start(setup)], 8);
}

/// The processes are spread over `runtimes`, which serve one file system.
pub fn check_histories<const N: usize>(runtimes: [Connected; N], rounds: usize) {
    let (mut agents, mut random) =
        ([0, 1, 2].map(|index| Agent::spawn(&runtimes[index % N])), Rng::new());
    for round in 0..rounds {
        let directories = ["x", "y"].map(|name| format!("{name}{round}"));
        runtimes[0].client.create_dir(&directories[0]).unwrap();
        let mut history = History::default();
        // Where changes are rare, most answers come from a cache.
        for changes_in_100 in [30, 2, 10] {
            let mut step = |_| {
                let (which, mode) = (random.usize(..2), random.u32(..0o1000));
                let [path, to] =
                    [(); 2].map(|()| format!("{}/{}", directories[which], random.u8(..2)));
                let step = match (random.u8(..100) < changes_in_100).then(|| random.u8(..10)) {
                    None => Step::new(&path, Op::Stat),
                    Some(0..4) => Step::new(&path, Op::Create(mode)),
                    Some(4..7) => Step::new(&path, Op::Chmod(mode)),
                    Some(7) => Step::new(&path, Op::Unlink),
                    Some(8) => Step::new(&path, Op::Rename(to)),
                    _ => Step::new(&directories[which], Op::Rename(directories[1 - which].clone())),
                };
                Step { pause: Duration::from_micros((random.u8(..8) == 0).into()), ..step }
            };
            history.record(&mut agents, |_, _| (0..200).map(&mut step).collect());
        }
        history.assert_linearizable(Directory::new(&directories[0]));
    }
    runtimes.into_iter().for_each(|runtime| drop(runtime.finish()));
}
