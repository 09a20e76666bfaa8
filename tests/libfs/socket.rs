//! Claiming a socket, and finding the wrong thing at one.

use std::fs::{self, Permissions};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::thread;

use libfs::Client;
use protocol::queue::Message;
use protocol::queue::socket::private_name;
use runtime::session::Listener;
use testkit::in_process::{InProcess, eventually};

testkit::tests![
    a_live_socket_is_refused_and_keeps_serving,
    a_stale_socket_is_replaced,
    other_files_are_left_alone,
    a_long_path_is_explained,
    the_private_directory_must_be_private,
    refusals_are_explained,
];

fn bind_error(path: &Path) -> String {
    Listener::bind(path).err().expect("the path is refused").to_string()
}

fn connect_error(path: &Path) -> String {
    Client::connect(path).unwrap_err().to_string()
}

fn a_live_socket_is_refused_and_keeps_serving() {
    let runtime = InProcess::start();
    assert!(bind_error(&runtime.socket).contains("already in use"));
    assert!(runtime.connect().metadata("/").unwrap().is_dir());
}

fn a_stale_socket_is_replaced() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("socket");
    assert!(connect_error(&path).contains("no runtime is listening"));
    // Bound but never listening, which is what a killed runtime leaves.
    drop(std::os::unix::net::UnixDatagram::bind(&path).unwrap());
    eventually(|| Client::connect(&path).unwrap_err().kind() == ErrorKind::ConnectionRefused);
    drop(Listener::bind(&path).unwrap());
    assert!(!path.exists());
}

fn other_files_are_left_alone() {
    let dir = tempfile::tempdir().unwrap();
    let (path, link) = (dir.path().join("socket"), dir.path().join("link"));
    let listener = Listener::bind(&path).unwrap();
    fs::remove_file(&path).and(fs::write(&path, "precious")).and(symlink("none", &link)).unwrap();
    drop(listener);
    for taken in [&path, &link, dir.path()] {
        assert!(bind_error(taken).contains("not a socket"));
    }
    assert!(fs::read(&path).unwrap() == b"precious" && link.is_symlink());
}

fn a_long_path_is_explained() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("s".repeat(108));
    assert!(bind_error(&path).contains("shorter") && connect_error(&path).contains("shorter"));
}

fn the_private_directory_must_be_private() {
    let dir = tempfile::tempdir().unwrap();
    let private = dir.path().join(private_name(rustix::process::geteuid().as_raw()));
    let path = private.join("socket");
    let refused = || [bind_error(&path), connect_error(&path)].map(|it| it.contains("only you"));
    drop(Listener::bind(&path).unwrap());
    assert_eq!(fs::metadata(&private).unwrap().mode() & 0o777, 0o700);

    fs::rename(&private, dir.path().join("real")).and(symlink("real", &private)).unwrap();
    assert_eq!(refused(), [true; 2]);
    fs::remove_file(&private).and(fs::create_dir(&private)).unwrap();
    fs::set_permissions(&private, Permissions::from_mode(0o777)).unwrap();
    assert_eq!(refused(), [true; 2]);
}

fn refusals_are_explained() {
    let mut newer = Message::Ready.encode();
    newer[8] = 99;
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("socket");
    let listener = UnixListener::bind(&path).unwrap();
    for (greeting, expected) in [
        (newer, "version 99"),
        (*b"something else\r\n", "does not speak"),
        (Message::TooManyClients { limit: 7 }.encode(), "limit of 7 clients"),
        (Message::Failed { errno: libc::ENOMEM as u32 }.encode(), "more memory"),
    ] {
        thread::scope(|scope| {
            scope.spawn(|| listener.accept().unwrap().0.write_all(&greeting).unwrap());
            let error = connect_error(&path);
            assert!(error.contains(expected), "{error}");
        });
    }
}
