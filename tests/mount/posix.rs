//! What programs expect, and pjdfstest and fsx do not try.

use std::collections::BTreeSet;
use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::os::unix::net::{UnixListener, UnixStream};

use rustix::fs::{
    CWD, FallocateFlags, RenameFlags, SeekFrom, XattrFlags, fallocate, getxattr, listxattr,
    removexattr, renameat_with, seek, setxattr,
};
use rustix::io::Errno;
use testkit::Mounted;

use crate::mapping::read_write;

testkit::tests![
    programs_run_from_it,
    at_most_16_384_directories_are_open,
    extended_attributes_last,
    holes_are_made_found_and_filled,
    allocated_space_survives_a_full_device,
    rename_takes_its_flags,
    pipes_and_sockets_work_without_a_name,
    a_listing_skips_nothing_while_names_go,
    a_removed_directory_stays_empty,
    a_file_has_65_000_names_at_most,
];

fn programs_run_from_it() {
    let script =
        "cp /bin/echo .; ./echo binary; printf '#!/bin/sh\\necho script' >s; chmod +x s; ./s";
    assert_eq!(Mounted::new().shell(script), "binary\nscript\n");
}

fn extended_attributes_last() {
    let mut mounted = Mounted::durable("64M");
    let (path, mut buffer) = (mounted.path("file"), [0; 5000]);
    let file = read_write(&path);
    let set = |name, value: &[u8], flags| setxattr(&path, name, value, flags);
    assert_eq!(set("user.long", &[7; 4000], XattrFlags::REPLACE), Err(Errno::NODATA));
    set("user.long", &[7; 4000], XattrFlags::CREATE).unwrap();
    assert_eq!(set("user.long", b"", XattrFlags::CREATE), Err(Errno::EXIST));
    assert_eq!(set("user.more", &[7; 100], XattrFlags::empty()), Err(Errno::NOSPC));
    assert_eq!(set("user.huge", &[7; 60_000], XattrFlags::empty()), Err(Errno::NOSPC));
    assert_eq!(set("other.name", b"", XattrFlags::empty()), Err(Errno::OPNOTSUPP));
    ["user.empty", "user.gone"]
        .into_iter()
        .for_each(|name| set(name, b"", XattrFlags::empty()).unwrap());
    removexattr(&path, "user.gone").unwrap();
    file.sync_all().unwrap();
    drop(file);
    mounted.kill();
    mounted.start();

    assert_eq!(getxattr(&path, "user.long", &mut buffer[..10]), Err(Errno::RANGE));
    assert_eq!(getxattr(&path, "user.long", &mut buffer), Ok(4000));
    assert_eq!(buffer[..4000], [7; 4000]);
    let len = listxattr(&path, &mut buffer).unwrap();
    assert_eq!(buffer[..len], *b"user.empty\0user.long\0");
    mounted.stop();
    mounted.sandbox.ok("fsck image");
}

fn holes_are_made_found_and_filled() {
    let mounted = Mounted::new();
    let (file, far) = (read_write(&mounted.path("file")), 1 << 50);
    file.write_all_at(&[1; 1 << 20], 0).and_then(|()| file.write_all_at(b"end", far)).unwrap();
    mounted.sandbox.ok("checkpoint");
    fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 5000, 500_000)
        .unwrap();
    let found = [
        SeekFrom::Hole(0),
        SeekFrom::Data(8192),
        SeekFrom::Hole(503_808),
        SeekFrom::Data(1 << 20),
        SeekFrom::Hole(far),
        SeekFrom::Data(far + 3),
    ];
    assert_eq!(
        found.map(|to| seek(&file, to)),
        [Ok(8192), Ok(503_808), Ok(1 << 20), Ok(far), Ok(far + 3), Err(Errno::NXIO)]
    );
    fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 1 << 20, 1 << 60)
        .unwrap();
    assert_eq!(file.metadata().unwrap().blocks() * 512, (1 << 20) - (503_808 - 8192));

    file.set_len(1 << 20).unwrap();
    fallocate(&file, FallocateFlags::KEEP_SIZE, 0, 2 << 20).unwrap();
    assert_eq!(
        file.metadata().map(|it| (it.len(), it.blocks() * 512)).unwrap(),
        (1 << 20, 1 << 20)
    );
    fallocate(&file, FallocateFlags::ZERO_RANGE, 1_000_000, 100_000).unwrap();
    let mut expected = vec![0; 1_100_000];
    expected[..5000].fill(1);
    expected[505_000..1_000_000].fill(1);
    assert!(fs::read(mounted.path("file")).unwrap() == expected);
    assert_eq!(fallocate(&file, FallocateFlags::empty(), 0, 1 << 40), Err(Errno::NOSPC));
}

fn allocated_space_survives_a_full_device() {
    let mounted = Mounted::with("--device malloc:32M");
    let kept = read_write(&mounted.path("kept"));
    fallocate(&kept, FallocateFlags::empty(), 0, 2 << 20).unwrap();
    let error = fs::write(mounted.path("filler"), vec![1; 32 << 20]).unwrap_err();
    assert_eq!(Errno::from_io_error(&error), Some(Errno::NOSPC));
    let space = rustix::fs::statvfs(mounted.path("")).unwrap();
    assert!(space.f_bavail < 64 && space.f_blocks * space.f_frsize > 8 << 20);
    kept.write_all_at(&[2; 2 << 20], 0).unwrap();
}

fn rename_takes_its_flags() {
    let mounted = Mounted::new();
    mounted.shell("mkdir -p a/inner b; echo text >b/file");
    let rename =
        |from, to, flags| renameat_with(CWD, mounted.path(from), CWD, mounted.path(to), flags);
    assert_eq!(rename("a", "b/file", RenameFlags::NOREPLACE), Err(Errno::EXIST));
    rename("a", "b/file", RenameFlags::EXCHANGE).unwrap();
    rename("a", "c", RenameFlags::WHITEOUT).unwrap();
    let listing = mounted.shell("cat c; stat -c '%n %F %h %t:%T' . a b b/file/inner");
    assert_eq!(
        listing,
        "text\n. directory 3 0:0\na character special file 1 0:0\nb directory 3 0:0\nb/file/inner directory 2 0:0\n"
    );
    assert_eq!(mounted.sandbox.ok("ls /b/file/.."), "file\n");
}

fn pipes_and_sockets_work_without_a_name() {
    let mounted = Mounted::new();
    mounted.shell("mkfifo pipe");
    let (mut pipe, mut byte) = (read_write(&mounted.path("pipe")), [0]);
    fs::remove_file(mounted.path("pipe")).unwrap();
    pipe.write_all(b"x").and_then(|()| pipe.read_exact(&mut byte)).unwrap();
    assert_eq!(
        pipe.metadata().map(|it| (it.file_type().is_fifo(), it.nlink())).unwrap(),
        (true, 0)
    );

    let listener = UnixListener::bind(mounted.path("socket")).unwrap();
    UnixStream::connect(mounted.path("socket")).unwrap().write_all(b"y").unwrap();
    listener.accept().unwrap().0.read_exact(&mut byte).unwrap();
    assert_eq!(byte, *b"y");
    assert!(mounted.client().metadata("/socket").unwrap().file_type().is_socket());
}

fn a_listing_skips_nothing_while_names_go() {
    let mounted = Mounted::new();
    let (client, names): (_, BTreeSet<_>) =
        (mounted.client(), (0..3000).map(|n| format!("a-rather-long-name-{n}")).collect());
    names.iter().for_each(|name| drop(client.create(name).unwrap()));
    mounted.sandbox.ok("checkpoint");
    let remove = |entry: std::io::Result<fs::DirEntry>| {
        let entry = entry.unwrap();
        fs::remove_file(entry.path()).unwrap();
        entry.file_name().into_string().unwrap()
    };
    assert!(fs::read_dir(mounted.path("")).unwrap().map(remove).eq(names));
    assert_eq!(mounted.shell("ls -a"), ".\n..\n");
}

fn a_removed_directory_stays_empty() {
    let script =
        "mkdir -p a/b; cd a/b; rmdir ../b ../../a; stat -c %h .; ls; touch file 2>&1 || true";
    let output = Mounted::new().shell(script);
    assert!(output.starts_with("0\ntouch") && output.contains("No such file"), "{output}");
}

fn a_file_has_65_000_names_at_most() {
    let mounted = Mounted::new();
    let client = mounted.client();
    client.create("0").unwrap();
    (1..64_999).for_each(|name| client.hard_link("0", name.to_string()).unwrap());
    let link = |name| rustix::fs::link(mounted.path("0"), mounted.path(name));
    assert_eq!(["last", "more"].map(link), [Ok(()), Err(Errno::MLINK)]);
}

fn at_most_16_384_directories_are_open() {
    let script = "ulimit -n 17000; for ((n = 0; n < 16384; n++)); do exec {fd}<.; done
        (exec {fd}<.) 2>&1 || true; exec {fd}<&-; until ls; do :; done 2>/dev/null";
    assert!(Mounted::new().shell(script).contains("Too many open files in system"));
}
