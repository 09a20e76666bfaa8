//! What another release wrote or says gets a clear refusal.

use std::io::{Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};

use protocol::queue::Message;
use testkit::Sandbox;

testkit::tests![
    a_newer_format_is_refused_and_left_alone,
    a_feature_needed_for_writing_leaves_reading,
    fields_that_need_no_feature_are_ignored_and_cleared,
    newer_persistent_logs_are_refused_and_left_alone,
    a_client_names_both_protocol_versions,
    a_runtime_refuses_a_client_of_another_protocol_and_goes_on,
];

// Offsets in the superblock, as docs/format.md has them.
const VERSION: usize = 12;
const READ_FEATURES: usize = 216;
const WRITE_FEATURES: usize = 224;
const UNUSED: usize = 504;

/// An image with a directory in it, and `byte` at `offset` in its superblocks.
fn amended(offset: usize, byte: u8) -> (Sandbox, Vec<u8>) {
    let sandbox = Sandbox::new();
    sandbox.ok("mkfs image --size 32M");
    let runtime = sandbox.serve("--device image");
    sandbox.ok("mkdir /kept");
    sandbox.stop(runtime);
    sandbox.image("image").amend_superblocks(offset, &[byte]);
    let image = sandbox.read("image");
    (sandbox, image)
}

#[track_caller]
fn refuses(sandbox: &Sandbox, command: &str, words: &str) {
    let finished = sandbox.spawn(command).finish();
    let last = finished.stderr.lines().last().unwrap_or_default();
    assert_eq!(finished.status.code(), Some(1));
    assert!(last.contains(words) && last.contains("upgrade csdfs"), "{command}: {last}");
    assert!(!last.contains("intact"), "it is not damaged: {last}");
}

fn a_newer_format_is_refused_and_left_alone() {
    for (offset, words) in
        [(VERSION, "format version 2, which is newer"), (READ_FEATURES, "features (0x2)")]
    {
        let (sandbox, image) = amended(offset, 2);
        for flags in ["", "--read-only", "--mkfs", "--grow"] {
            refuses(&sandbox, &format!("serve --device image {flags}"), words);
        }
        refuses(&sandbox, "fsck image", words);
        refuses(&sandbox, "grow image --size 64M", words);
        sandbox.fails("mkfs image", &["already holds a csdfs file system"]);
        assert!(sandbox.read("image") == image);
    }
}

fn a_feature_needed_for_writing_leaves_reading() {
    let (sandbox, image) = amended(WRITE_FEATURES, 4);
    refuses(&sandbox, "serve --device image", "--read-only");
    refuses(&sandbox, "grow image --size 64M", "features (0x4)");
    sandbox.ok("fsck image");
    let runtime = sandbox.serve_here("--device image --read-only");
    assert_eq!(sandbox.ok("ls"), "kept\n");
    sandbox.stop(runtime);
    assert!(sandbox.read("image") == image);
}

fn fields_that_need_no_feature_are_ignored_and_cleared() {
    let (sandbox, _) = amended(UNUSED, 1);
    let runtime = sandbox.serve("--device image");
    assert_eq!(sandbox.ok("ls"), "kept\n");
    sandbox.stop(runtime);
    assert_eq!(sandbox.read("image")[UNUSED], 0);
}

fn newer_persistent_logs_are_refused_and_left_alone() {
    let sandbox = Sandbox::new();
    sandbox.ok("mkfs image --size 32M");
    sandbox.serve("--device image --pmem logs --log-size 1M").kill();
    sandbox.image("logs/csdfs-runtime.log").write(8, &[2]);
    let log = sandbox.read("logs/csdfs-runtime.log");
    for device in ["image", "malloc:32M"] {
        refuses(
            &sandbox,
            &format!("serve --device {device} --pmem logs"),
            "version 2, which is newer",
        );
    }
    assert!(sandbox.read("logs/csdfs-runtime.log") == log);
}

fn of_version_999(message: Message) -> [u8; Message::BYTES] {
    let mut bytes = message.encode();
    bytes[8..10].copy_from_slice(&999u16.to_le_bytes());
    bytes
}

fn a_client_names_both_protocol_versions() {
    let sandbox = Sandbox::new();
    let runtime = UnixListener::bind(sandbox.socket()).unwrap();
    let own = format!("this end version {}", protocol::queue::VERSION);
    for command in ["status", "ls"] {
        let client = sandbox.spawn(command);
        let (mut stream, _) = runtime.accept().unwrap();
        stream.write_all(&of_version_999(Message::Offer { hugepages: false })).unwrap();
        client.finish().failure(&["speaks version 999", &own, "same release"]);
    }
}

fn a_runtime_refuses_a_client_of_another_protocol_and_goes_on() {
    let sandbox = Sandbox::new();
    let runtime = sandbox.serve("--device malloc:32M");
    let (mut stream, mut message) =
        (UnixStream::connect(sandbox.socket()).unwrap(), [0; Message::BYTES]);
    stream.read_exact(&mut message).unwrap();
    stream.write_all(&of_version_999(Message::Mapped)).unwrap();
    stream.read_exact(&mut message).unwrap();
    assert!(matches!(Message::decode(&message), Ok(Message::Failed { .. })));
    assert!(sandbox.stop(runtime).contains("refused a client: the other end speaks version 999"));
}
