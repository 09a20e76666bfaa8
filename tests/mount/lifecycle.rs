//! Mounting, stopping and dying.

use std::fs;
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use testkit::{Mounted, Process, Runtime, Sandbox, logs, wait_until};

use crate::mapping::Mapping;

testkit::tests![
    a_read_only_mount_shows_what_a_kill_left,
    a_stop_amid_writers_on_the_mount_is_clean,
    clients_that_came_first_do_not_keep_the_mount_out,
    what_was_synced_survives_a_kill_and_the_stale_mount_is_replaced,
    a_stop_keeps_what_is_only_in_a_mapping,
    a_clients_fsync_covers_a_mapping_with_persistent_logs,
    unmounting_stops_the_runtime,
    a_kill_amid_notices_leaves_no_process_behind,
    a_bad_mount_point_is_named,
    a_service_is_not_ready_before_its_mount,
];

fn what_was_synced_survives_a_kill_and_the_stale_mount_is_replaced() {
    let mut mounted = Mounted::durable("64M");
    for (name, flag) in [("sync", libc::O_SYNC), ("dsync", libc::O_DSYNC), ("mapped", 0)] {
        let mut file = fs::File::options()
            .write(true)
            .create_new(true)
            .custom_flags(flag)
            .open(mounted.path(name))
            .unwrap();
        file.write_all(if flag == 0 { b"lost" } else { b"kept" }).unwrap();
        if flag == 0 {
            let mapping = Mapping::new(&mounted.path(name), 4);
            b"kept".iter().enumerate().for_each(|(at, &byte)| mapping.store(at, byte));
            mapping.sync();
        }
        mounted.kill();
        assert!(file.write_all(b"more").is_err());
        mounted.start();
        assert_eq!((mounted.mounts(), fs::read(mounted.path(name)).unwrap()), (1, b"kept".into()));
    }
}

fn a_stop_keeps_what_is_only_in_a_mapping() {
    let mut mounted = Mounted::durable("64M");
    mounted.shell("printf old >file; printf x >gone");
    let (mapping, gone) =
        (Mapping::new(&mounted.path("file"), 3), fs::File::open(mounted.path("gone")).unwrap());
    fs::remove_file(mounted.path("gone")).unwrap();
    mapping.store(0, b'O');
    mounted.stop();
    assert_eq!(mounted.mounts(), 0);
    assert!(gone.read_at(&mut [0], 0).is_err());
    mounted.sandbox.ok("fsck image");
    mounted.start();
    assert_eq!(mounted.shell("ls; cat file"), "file\nOld");
}

fn a_clients_fsync_covers_a_mapping_with_persistent_logs() {
    let sandbox = Sandbox::new();
    sandbox.shell("mkdir logs; $CSDFS mkfs image --size 64M").success();
    let mut mounted =
        Mounted::of(Runtime::new(sandbox, "--device image --pmem logs --log-size 1M"));
    mounted.shell("printf old >file");
    let (file, mapping) =
        (mounted.client().open("/file").unwrap(), Mapping::new(&mounted.path("file"), 3));
    mapping.store(0, b'O');
    file.sync_all().unwrap();
    mounted.kill();
    logs::assert_used(&mounted.sandbox.path("logs"));
    mounted.start();
    assert_eq!(mounted.shell("cat file"), "Old");
}

fn unmounting_stops_the_runtime() {
    let mut mounted = Mounted::durable("64M");
    mounted.shell("echo text >file");
    mounted.unmount();
    mounted.process.take().unwrap().finish().success();
    mounted.start();
    assert_eq!(mounted.shell("cat file"), "text\n");
}

fn a_kill_amid_notices_leaves_no_process_behind() {
    let mut mounted = Mounted::with("--device malloc:32M --mount-page-cache");
    for _ in 0..10 {
        let (file, rounds) = (mounted.client().create("/file").unwrap(), AtomicU32::new(0));
        let (kernel, mut runtime) =
            (fs::File::open(mounted.path("file")).unwrap(), mounted.process.take().unwrap());
        thread::scope(|scope| {
            scope.spawn(|| {
                while file.write_all_at(&[1; 65_536], 0).is_ok() {
                    rounds.fetch_add(1, Relaxed);
                }
            });
            scope.spawn(|| {
                while kernel.read_at(&mut [0; 65_536], 0).is_ok() && kernel.sync_all().is_ok() {}
            });
            wait_until("both are busy", || rounds.load(Relaxed) > 50);
            runtime.signal(rustix::process::Signal::KILL);
            assert!(!runtime.finish().status.success());
        });
        mounted.start();
    }
}

fn a_bad_mount_point_is_named() {
    let (mounted, sandbox) = (Mounted::new(), Sandbox::new());
    sandbox.shell("mkdir dir; touch file; $CSDFS mkfs dir/image --size 32M").success();
    let serve =
        |args: &str, words: &[&str]| sandbox.fails(&format!("serve --device {args}"), words);
    serve("malloc:32M --mount missing", &["cannot mount at missing", "make the directory"]);
    serve("malloc:32M --mount file", &["Not a directory"]);
    serve("malloc:32M --mount .", &["would hide", "socket"]);
    serve("dir/image --mount dir", &["would hide dir/image"]);
    serve(&format!("malloc:32M --mount {}", mounted.path("").display()), &["another runtime"]);
    mounted.shell("touch still-there");
}

fn a_read_only_mount_shows_what_a_kill_left() {
    let mut mounted = Mounted::durable("32M");
    mounted.shell("echo kept > file; sync file");
    mounted.kill();
    let image = mounted.sandbox.read("image");
    mounted.process = Some(mounted.sandbox.serve("--device image --mount mnt --read-only"));
    let output = mounted.shell("cat file; (echo more >> file; touch new; rm file) 2>&1 || true");
    assert!(output.starts_with("kept\n"), "{output}");
    assert_eq!(output.matches("Read-only file system").count(), 3, "{output}");
    mounted.stop();
    assert!(mounted.sandbox.read("image") == image);
}

fn a_stop_amid_writers_on_the_mount_is_clean() {
    use std::io::Write;
    let mut mounted = Mounted::durable("64M");
    let files = ["a", "b", "c"].map(|name| std::fs::File::create(mounted.path(name)).unwrap());
    let append = |mut file: std::fs::File| {
        move || (0u64..).take_while(|n| file.write_all(&n.to_le_bytes()).is_ok()).count()
    };
    let writers = files.map(|file| std::thread::spawn(append(file)));
    wait_until("all are writing", || {
        ["a", "b", "c"].iter().all(|name| mounted.path(name).metadata().unwrap().len() > 800)
    });
    mounted.stop();
    let written = writers.map(|writer| writer.join().unwrap() as u64);
    assert_eq!((mounted.mounts(), mounted.sandbox.ok("fsck image").lines().count()), (0, 1));
    mounted.start();
    for (name, count) in ["a", "b", "c"].into_iter().zip(written) {
        let expected: Vec<_> = (0..count).flat_map(u64::to_le_bytes).collect();
        assert!(std::fs::read(mounted.path(name)).unwrap().starts_with(&expected), "{name}");
    }
}

fn clients_that_came_first_do_not_keep_the_mount_out() {
    let mut mounted = Mounted::durable("32M");
    mounted.stop();
    let mut runtime = mounted.sandbox.spawn("serve --device image --mount mnt --max-clients 1");
    let _first = loop {
        match std::os::unix::net::UnixStream::connect(mounted.sandbox.socket()) {
            Ok(stream) => break stream,
            Err(_) => assert!(runtime.is_running()),
        }
    };
    mounted.sandbox.ok("status");
    mounted.process = Some(runtime);
    assert_eq!(mounted.shell("echo text > file; cat file"), "text\n");
    mounted.stop();
}

/// What depends on the service would otherwise write to the directory under the mount.
fn a_service_is_not_ready_before_its_mount() {
    let start = |sandbox: &Sandbox, helper: Option<&str>| {
        sandbox.shell("mkdir mnt").success();
        let (path, mut serve) =
            (sandbox.path("notify"), sandbox.command("serve --device malloc:32M --mount mnt"));
        let manager = UnixDatagram::bind(&path).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o666)).unwrap();
        serve.env("NOTIFY_SOCKET", path).envs(helper.map(|it| ("FUSERMOUNT_PATH", it)));
        (manager, Process::spawn(&mut serve))
    };

    let sandbox = Sandbox::unprivileged();
    let (manager, unable) = start(&sandbox, Some("/bin/false"));
    let log = unable.finish().stderr;
    assert!(log.contains("cannot mount") && !log.contains("serving"), "{log}");
    manager.set_nonblocking(true).unwrap();
    assert!(manager.recv(&mut [0; 7]).is_err());

    let sandbox = Sandbox::new();
    let (manager, runtime) = start(&sandbox, None);
    manager.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
    manager.recv(&mut [0; 7]).unwrap();
    let [point, above] = ["mnt", ""].map(|name| sandbox.path(name).metadata().unwrap().dev());
    sandbox.stop(runtime);
    assert_ne!(point, above);
}
