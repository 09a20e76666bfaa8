//! Extended attributes, and the kinds and numbers of special files.

use libfs::{RenameMode, XattrMode};
use runtime::Errno;
use testkit::files::errno;
use testkit::in_process::InProcess;

use crate::locks::open;

testkit::tests![extended_attributes_are_kept_by_name, special_files_are_made_but_not_opened];

fn extended_attributes_are_kept_by_name() {
    let runtime = InProcess::start();
    let client = runtime.connect();
    let file = open(&client);
    client.symlink("file", "/link").unwrap();
    client.set_xattr("/link", "user.b", "one", XattrMode::Create).unwrap();
    file.set_xattr("user.a", "", XattrMode::Any).unwrap();
    file.set_xattr("user.b", "two", XattrMode::Replace).unwrap();
    assert_eq!(client.list_xattrs("/file").unwrap(), ["user.a", "user.b"]);
    assert_eq!(client.get_xattr("/file", "user.b").unwrap(), b"two");
    file.remove_xattr("user.b").unwrap();
    let set = |name: &str, len| errno(file.set_xattr(name, vec![1; len], XattrMode::Create));
    let long = format!("user.{}", "n".repeat(251));
    let refusals = [
        set("user.a", 1),
        set("plain", 1),
        set("user.", 1),
        set(&long, 1),
        set("user.c", 4079),
        set("user.c", 4078),
    ];
    let expected =
        [Errno::EXIST, Errno::OPNOTSUPP, Errno::INVAL, Errno::RANGE, Errno::NOSPC].map(Some);
    assert_eq!((&refusals[..5], refusals[5]), (&expected[..], None));
    assert_eq!(errno(file.get_xattr("user.b")), Some(Errno::NODATA));
}

fn special_files_are_made_but_not_opened() {
    let runtime = InProcess::start();
    let client = runtime.connect().with_umask(0o022);
    client.mknod("/pipe", libc::S_IFIFO | 0o666, 77).unwrap();
    assert_eq!(client.metadata("/pipe").map(|it| (it.mode(), it.rdev())).unwrap(), (0o010_644, 0));
    assert_eq!(errno(client.open("/pipe")), Some(Errno::NXIO));
    assert_eq!(errno(client.mknod("/dir", libc::S_IFDIR, 0)), Some(Errno::PERM));
    let number = libc::makedev(259, 70_000);
    let made = client.mknod("/disk", libc::S_IFBLK, number).and_then(|()| client.metadata("/disk"));
    match testkit::is_root() {
        true => assert_eq!(made.unwrap().rdev(), number),
        false => assert_eq!(errno(made), Some(Errno::PERM)),
    }
    client.rename_with("/pipe", "/moved", RenameMode::Whiteout).unwrap();
    assert!(client.metadata("/pipe").unwrap().file_type().is_char_device());
    assert_eq!(
        errno(client.rename_with("/pipe", "/moved", RenameMode::NoReplace)),
        Some(Errno::EXIST)
    );
}
