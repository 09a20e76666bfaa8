//! The bounds on what clients take up.

use std::io::ErrorKind;
use std::os::unix::fs::{FileExt, MetadataExt};

use libfs::Client;
use runtime::Errno;
use runtime::session::{BindError, Limits, Listener, Options};
use testkit::files::errno;
use testkit::in_process::{InProcess, eventually};

testkit::tests![
    a_refusal_names_its_limit_and_ends_when_a_client_leaves,
    the_clients_of_a_user_share_its_files,
    fifty_thousand_descriptors_are_all_usable,
    a_socket_is_opened_to_others_only_where_they_can_reach_it,
];

fn a_refusal_names_its_limit_and_ends_when_a_client_leaves() {
    let default = Limits::default();
    for (limits, persistent, words) in [
        (Limits { clients: 2, ..default }, false, ["2 clients", "--max-clients"]),
        (Limits { user_clients: 2, ..default }, false, ["2 clients", "--user-clients"]),
        (Limits { user_memory: 17 << 20, ..default }, false, ["17 MiB", "--user-memory"]),
        (Limits { user_memory: 20 << 20, ..default }, true, ["20 MiB", "--user-memory"]),
    ] {
        let runtime = InProcess::with(Options { limits, ..Options::default() }, persistent);
        let [first, _second] = [(); 2].map(|()| runtime.connect());
        let refusal = Client::connect(&runtime.socket).unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::QuotaExceeded);
        assert!(words.iter().all(|word| refusal.to_string().contains(word)), "{refusal}");
        drop(first);
        eventually(|| Client::connect(&runtime.socket).is_ok());
    }
}

fn the_clients_of_a_user_share_its_files() {
    let limits = Limits { user_files: 3, ..Limits::default() };
    let runtime = InProcess::with(Options { limits, ..Options::default() }, false);
    let (first, second) = (runtime.connect(), runtime.connect());
    assert_eq!(errno(first.open("missing")), Some(Errno::NOENT));
    let mut files = vec![first.create("a").unwrap(), first.open("a").unwrap()];
    let _third = second.open("a").unwrap();
    assert_eq!(errno(second.create("b")), Some(Errno::NFILE));
    assert_eq!(errno(second.metadata("b")), Some(Errno::NOENT));
    files.pop();
    second.create("b").unwrap();
}

fn a_socket_is_opened_to_others_only_where_they_can_reach_it() {
    let dir = tempfile::tempdir().unwrap();
    let (open, uid) = (dir.path().join("socket"), rustix::process::geteuid().as_raw());
    let _listener = Listener::bind_with_mode(&open, Some(0o666)).unwrap();
    assert_eq!(open.metadata().unwrap().mode() & 0o777, 0o666);
    let path = dir.path().join(format!("csdfs-{uid}/socket"));
    let private = |mode| Listener::bind_with_mode(&path, Some(mode));
    assert!(matches!(private(0o660), Err(BindError::Unreachable(_))));
    private(0o600).unwrap();
}

fn fifty_thousand_descriptors_are_all_usable() {
    let runtime = InProcess::start();
    let client = runtime.connect();
    let name = |n: u64| (n % 1000).to_string();
    let open = |n| libfs::OpenOptions::new().write(true).create(true).open(&client, name(n));
    let files: Vec<_> = (0..50_000).map(|n| open(n).unwrap()).collect();
    (0..)
        .zip(&files)
        .for_each(|(n, file)| file.write_all_at(&[(n / 1000) as u8], n / 1000).unwrap());
    assert!((0..1000).all(|n| client.read(name(n)).unwrap().into_iter().eq(0..50)));
    // Quicker than closing them one by one.
    runtime.stopper.stop();
}
