//! Clients of other users. Only root can start those, so for anybody else these are skipped.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;

use rustix::io::Errno;

use crate::agent::{Agent, Order};
use crate::history::{Answer, Data, Op, failure};
use crate::setup::{Connected, Setup, tests_with};

tests_with![
    the_files_of_another_user_are_refused: Setup::LOGS,
    a_cached_name_goes_with_the_right_to_search: [Setup::PLAIN],
    one_user_cannot_take_every_connection: Setup::LOGS,
];

const OWNER: u32 = 61_001;
const MEMBER: u32 = 61_002;
const OUTSIDER: u32 = 61_003;
const TEAM: u32 = 62_000;

fn the_files_of_another_user_are_refused(setup: Setup) {
    let runtime = Connected::open_to_all(setup);
    let mut owner = Agent::of_user(&runtime, OWNER, &[]);
    let mut member = Agent::of_user(&runtime, MEMBER, &[TEAM - 1, TEAM]);
    let mut outsider = Agent::of_user(&runtime, OUTSIDER, &[TEAM - 1]);
    owner.run("file", Op::Create(0o640)).unwrap();
    runtime.client.chown("file", None, Some(TEAM)).unwrap();
    owner.take_lease(&runtime, "file");

    let data = Data::numbered(0, 10);
    let changes = [
        (Op::Write { offset: 0, data }, Errno::ACCESS),
        (Op::Append(data), Errno::ACCESS),
        (Op::SetLen(0), Errno::ACCESS),
        (Op::Chmod(0o666), Errno::PERM),
        (Op::Unlink, Errno::PERM),
        (Op::Rename("mine".into()), Errno::PERM),
    ];
    for (change, errno) in changes {
        let written = owner.write_pieces("file");
        assert_eq!(outsider.run("file", Op::READ_ALL), failure(Errno::ACCESS));
        for other in [&mut outsider, &mut member] {
            assert_eq!(other.run("file", change.clone()), failure(errno), "{change:?}");
        }
        assert_eq!(member.run("file", Op::READ_ALL), Ok(Answer::of_data(&written)));
    }
    runtime.finish();
}

fn a_cached_name_goes_with_the_right_to_search(setup: Setup) {
    let runtime = Connected::open_to_all(setup);
    let (fs, mut member) = (&runtime.client, Agent::of_user(&runtime, MEMBER, &[TEAM]));
    fs.create_dir_all("team/dir").and(fs.write("team/dir/file", "")).unwrap();
    for (mode, group) in [(0o700, TEAM), (0o710, TEAM + 1)] {
        fs.chown("team", None, Some(TEAM)).unwrap();
        fs.set_permissions("team", Permissions::from_mode(0o710)).unwrap();
        member.warm_up(&runtime, "team/dir/file", Op::Stat);
        runtime.while_suspended(|| member.run("team/dir/file", Op::Stat)).unwrap();
        match group {
            TEAM => fs.set_permissions("team", Permissions::from_mode(mode)).unwrap(),
            _ => fs.chown("team", None, Some(group)).unwrap(),
        }
        assert_eq!(member.run("team/dir/file", Op::Stat), failure(Errno::ACCESS));
    }
    runtime.finish();
}

fn one_user_cannot_take_every_connection(setup: Setup) {
    let runtime = Connected::open_to_all(setup);
    let mut greedy = Agent::of_user(&runtime, OUTSIDER, &[]);
    let (taken, refusal): (u64, String) = greedy.ask(Order::Hoard);
    assert!(taken == 12 && refusal.contains("limit"), "{taken}: {refusal}");
    assert_eq!(runtime.figure("clients"), taken + 1);
    // The limit is the user's, not the process's.
    assert_eq!(Agent::of_user(&runtime, OUTSIDER, &[]).ask::<(u64, String)>(Order::Hoard).0, 0);

    let mut other = Agent::of_user(&runtime, MEMBER, &[]);
    other.take_lease(&runtime, "file");
    let written = other.write_pieces("file");
    assert!(runtime.client.read("file").unwrap() == written);
    drop(greedy);
    runtime.wait_for_clients(2);
    Agent::of_user(&runtime, OUTSIDER, &[]).run("file", Op::Stat).unwrap();
    runtime.finish();
}
