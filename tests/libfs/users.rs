//! Clients of other users. Only root can act as those, so for anybody else these are skipped.

use std::fs::{self, DirBuilder, Permissions};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt, chown};
use std::thread;

use libfs::Client;
use runtime::Errno;
use runtime::session::{Limits, Listener, Options};
use rustix::thread::{Gid, Uid, set_thread_gid, set_thread_groups, set_thread_uid};
use testkit::Need;
use testkit::files::errno;
use testkit::in_process::InProcess;

testkit::tests![
    a_client_is_who_the_kernel_says,
    another_user_cannot_run_the_runtime,
    a_user_at_the_limits_leaves_room_for_others,
    a_private_directory_of_another_user_is_refused;
    all need [Need::Root]
];

const USER: u32 = 61_001;
const GROUP: u32 = 61_002;

/// Connects from a thread that has given up root.
fn connect_as_user(runtime: &InProcess, groups: std::ops::Range<u32>) -> Client {
    for path in [runtime.dir.path(), &runtime.socket] {
        fs::set_permissions(path, Permissions::from_mode(0o777)).unwrap();
    }
    let connect = || {
        set_thread_groups(&groups.map(Gid::from_raw).collect::<Vec<_>>()).unwrap();
        set_thread_gid(Gid::from_raw(GROUP)).and(set_thread_uid(Uid::from_raw(USER))).unwrap();
        runtime.connect()
    };
    thread::scope(|scope| scope.spawn(connect).join().unwrap())
}

fn a_client_is_who_the_kernel_says() {
    let runtime = InProcess::start();
    let root = runtime.connect().with_umask(0o007);
    root.create_dir("team").and(root.chown("team", None, Some(62_099))).unwrap();
    let outsider = connect_as_user(&runtime, 0..0);
    assert_eq!(errno(outsider.create("team/file")), Some(Errno::ACCESS));
    let member = connect_as_user(&runtime, 62_000..62_100);
    let made = member.create("team/file").unwrap().metadata().unwrap();
    assert_eq!((made.uid(), made.gid()), (USER, GROUP));
    assert_eq!(errno(member.lchown("team/file", Some(0), None)), Some(Errno::PERM));
}

fn another_user_cannot_run_the_runtime() {
    let runtime = InProcess::start();
    let user = connect_as_user(&runtime, 0..0);
    assert_eq!([user.checkpoint(), user.gc(), user.stop()].map(errno), [Some(Errno::PERM); 3]);
    user.sync().unwrap();
}

fn a_user_at_the_limits_leaves_room_for_others() {
    let limits = Limits { user_clients: 1, user_files: 1, ..Limits::default() };
    let runtime = InProcess::with(Options { limits, ..Options::default() }, false);
    let root = runtime.connect();
    let _open = root.read_dir("/").unwrap();
    assert!(Client::connect(&runtime.socket).is_err() && root.read_dir("/").is_err());
    connect_as_user(&runtime, 0..0).read_dir("/").unwrap();
}

fn a_private_directory_of_another_user_is_refused() {
    let dir = tempfile::tempdir().unwrap();
    let private = dir.path().join("csdfs-0");
    DirBuilder::new().mode(0o700).create(&private).and(chown(&private, Some(USER), None)).unwrap();
    assert!(Listener::bind(&private.join("socket")).is_err());
    assert!(Client::connect(private.join("socket")).unwrap_err().to_string().contains("only you"));
}
