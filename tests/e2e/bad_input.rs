//! Bad input gets one line with its cause and remedy, and loses nothing.

use std::os::unix::fs::MetadataExt;

use testkit::{Sandbox, tree};

testkit::tests![
    a_device_that_is_not_csdfs_is_left_alone,
    data_in_the_middle_of_a_file_is_data,
    a_device_of_all_ones_is_blank,
    a_missing_blank_or_odd_device_is_refused,
    a_device_that_is_too_small_is_refused,
    a_truncated_device_is_refused,
    a_served_device_is_refused,
    mkfs_erases_only_by_force,
    fsck_names_a_damaged_file_and_writes_nothing,
    a_socket_in_use_is_refused,
    every_command_says_when_no_runtime_listens,
    too_little_memory_is_an_error,
    mistakes_on_the_command_line_take_one_line,
];

fn a_device_that_is_not_csdfs_is_left_alone() {
    let sandbox = Sandbox::new();
    for len in [5, 40 << 20] {
        tree::write_random(&sandbox.path("other"), len);
        let before = sandbox.read("other");
        sandbox.fails("serve --device other", &["other", "not a csdfs"]);
        sandbox.fails("serve --device other --mkfs", &["other"]);
        sandbox.fails("fsck other", &["other", "csdfs"]);
        sandbox.fails("mkfs other --size 64M", &["holds data", "--force"]);
        assert!(sandbox.read("other") == before);
    }
}

fn data_in_the_middle_of_a_file_is_data() {
    let sandbox = Sandbox::new();
    sandbox.shell("truncate -s 30M image; echo precious >>image; truncate -s 64M image").success();
    sandbox.fails("mkfs image", &["holds data", "--force"]);
    sandbox.fails("serve --device image --mkfs", &["holds other data", "--force"]);
}

fn a_device_of_all_ones_is_blank() {
    let (sandbox, mut ones) = (Sandbox::new(), vec![u8::MAX; 32 << 20]);
    sandbox.write("image", &ones);
    sandbox.fails("serve --device image", &["blank"]);
    let runtime = sandbox.serve("--device image --mkfs");
    sandbox.ok("mkdir /kept");
    sandbox.stop(runtime);
    sandbox.ok("fsck image");
    ones[16 << 20..][..4096].fill(0);
    sandbox.write("image", &ones);
    sandbox.fails("mkfs image", &["holds data"]);
}

fn a_missing_blank_or_odd_device_is_refused() {
    let sandbox = Sandbox::new();
    sandbox.shell("truncate -s 64M blank; mkdir dir; mkfifo pipe").success();
    sandbox.fails("serve --device missing", &["missing does not exist", "csdfs mkfs"]);
    sandbox.fails("fsck missing", &["missing does not exist"]);
    sandbox.fails("serve --device blank", &["blank", "csdfs mkfs"]);
    sandbox.fails("mkfs missing/image", &["cannot create missing/image"]);
    sandbox.fails("mkfs malloc:1G", &["csdfs serve"]);
    for command in ["mkfs", "mkfs --force", "fsck", "serve --device"] {
        for odd in ["dir", "pipe"] {
            sandbox.fails(&format!("{command} {odd}"), &["not a file or a block device"]);
        }
    }
    assert_eq!(tree::names(&sandbox.path("")), ["blank", "dir", "pipe"]);
}

fn a_device_that_is_too_small_is_refused() {
    let sandbox = Sandbox::new();
    sandbox.fails("mkfs image --size 1M", &["too small", "32"]);
    sandbox.fails("mkfs image --size 64M --staging 64M", &["cannot format image"]);
    sandbox.fails("mkfs image --size 64M --journal 1", &["cannot format image"]);
    sandbox.fails("mkfs image --size 7E", &["cannot format image"]);
    assert!(!sandbox.path("image").exists());
    for size in ["0", "4096", "1M"] {
        sandbox.fails(&format!("serve --device malloc:{size}"), &["too small"]);
    }
}

fn a_truncated_device_is_refused() {
    let sandbox = Sandbox::new();
    sandbox.shell("$CSDFS mkfs image --size 64M; truncate -s 40M image").success();
    sandbox.fails("serve --device image", &["image", "cut short"]);
    sandbox.fails("fsck image", &["image", "cut short"]);
}

fn a_served_device_is_refused() {
    let sandbox = Sandbox::new();
    sandbox.ok("mkfs image --size 64M");
    let runtime = sandbox.serve("--device image");
    sandbox.ok("mkdir /kept");
    for command in
        ["serve --socket second --device image", "mkfs image --force --size 32M", "fsck image"]
    {
        sandbox.fails(command, &["in use", "stop the runtime"]);
    }
    assert!(!sandbox.path("second").exists());
    assert_eq!(sandbox.ok("ls"), "kept\n");
    sandbox.ok("stop");
    // A drive across the link outlives its runtime, and keeps the image.
    let is_free = sandbox.spawn("fsck image").finish().status.success();
    assert_eq!(is_free, !testkit::link::is_everywhere());
    runtime.finish().success();
}

fn mkfs_erases_only_by_force() {
    let sandbox = Sandbox::new();
    sandbox.ok("mkfs image --size 64M");
    let image = sandbox.path("image").metadata().unwrap();
    assert_eq!((image.len(), image.mode() & 0o777), (64 << 20, 0o600));
    assert!(image.blocks() * 512 >= image.len(), "the image has holes");
    let runtime = sandbox.serve("--device image");
    sandbox.ok("mkdir /old");
    runtime.kill();

    sandbox.fails("mkfs image", &["a csdfs file system", "--force"]);
    sandbox.fails("mkfs image --force --size 1M", &["too small"]);
    let runtime = sandbox.serve("--device image");
    assert_eq!(sandbox.ok("ls"), "old\n");
    runtime.kill();

    sandbox.ok("mkfs image --force --size 0.05GB");
    let _runtime = sandbox.serve("--device image");
    assert_eq!(sandbox.ok("ls"), "");
}

fn fsck_names_a_damaged_file_and_writes_nothing() {
    let sandbox = Sandbox::new();
    tree::write_random(&sandbox.path("file"), 1 << 20);
    sandbox.ok("mkfs image --size 32M");
    let runtime = sandbox.serve("--device image");
    sandbox.ok("put file /victim");
    sandbox.stop(runtime);
    let (mut image, file) = (sandbox.read("image"), sandbox.read("file"));
    // The main area comes last; the rings may hold a copy.
    let block = image.chunks(4096).rposition(|block| block == &file[8192..][..4096]).unwrap();
    image[block * 4096] ^= 1;
    sandbox.write("image", &image);

    let fsck = sandbox.spawn("fsck image").finish();
    assert!(String::from_utf8_lossy(&fsck.stdout).contains("/victim"));
    fsck.failure(&["damaged"]);
    assert!(sandbox.read("image") == image);

    let _runtime = sandbox.serve("--device image");
    sandbox.write("target", "precious");
    sandbox.fails("get /victim target", &["/victim", "csdfs fsck"]);
    assert_eq!(sandbox.read("target"), b"precious");
}

fn a_socket_in_use_is_refused() {
    let sandbox = Sandbox::new();
    let _runtime = sandbox.serve("--device malloc:32M");
    sandbox.fails("serve --device malloc:32M", &["already in use", "--socket"]);
    sandbox.ok("status");

    sandbox.write("file", "precious");
    sandbox.fails("serve --device malloc:32M --socket file", &["file", "not a socket"]);
    assert_eq!(sandbox.read("file"), b"precious");
    sandbox.fails(&format!("serve --device malloc:32M --socket {}", "s".repeat(200)), &["sss"]);
}

fn every_command_says_when_no_runtime_listens() {
    let sandbox = Sandbox::new();
    let commands = "status,stop,checkpoint,gc,put . /a,get /a a,ls,cat /a,stat /a,mkdir /a,\
                    mv /a /b,rm /a,bench --socket socket";
    for command in commands.split(',') {
        sandbox.fails(command, &["no runtime is listening on", "socket", "csdfs serve"]);
    }
}

fn too_little_memory_is_an_error() {
    let sandbox = Sandbox::new();
    sandbox.fails("serve --device malloc:900T", &["not enough memory", "smaller --device"]);
    sandbox.fails("bench --json --device malloc:900T", &["not enough memory"]);
    sandbox.ok("mkfs image --size 32M");
    sandbox
        .fails("serve --device image --write-cache 900T", &["not enough memory", "--write-cache"]);
    sandbox.shell("ulimit -v 500000; exec $CSDFS serve").failure(&["not enough memory", "ulimit"]);
}

fn mistakes_on_the_command_line_take_one_line() {
    let sandbox = Sandbox::new();
    sandbox.fails("serv", &["serve", "--help"]);
    sandbox.fails("put one", &["<PATH>"]);
    sandbox.fails("mkfs image --size 1parsec", &["not a size", "512M"]);
    sandbox.fails("serve --device malloc", &["malloc:1G"]);
    sandbox.fails("serve --mode fast", &["vanilla, offload, coalesce"]);
    sandbox.fails("serve --write-cache 4K", &["too small", "1.00 MiB"]);
    sandbox.fails("serve --cpu 99999", &["CPU 99999"]);
    sandbox.fails("bench sprint", &["read, write, fsync"]);
    sandbox.fails("bench overlap --scale 3", &["power of two"]);
    sandbox.fails("bench --against missing", &["missing is not a directory"]);
    let remedy = if cfg!(feature = "spdk") { "--spdk-config" } else { "--features spdk" };
    sandbox.fails("serve --device spdk:Malloc0", &[remedy]);
    if !cfg!(feature = "spdk") {
        sandbox.fails("serve --spdk-config spdk.json", &[remedy]);
    }
}
