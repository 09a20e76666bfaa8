//! Clients and runtimes that come to an end.

use std::io::Write;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use libfs::{Client, File};
use protocol::queue::MAX_DESCRIPTORS;
use runtime::Errno;
use testkit::files::{disconnected, errno, pattern};
use testkit::in_process::{InProcess, eventually, status};

use crate::child::Child;

testkit::tests![
    a_forked_child_gets_errors_and_the_parent_goes_on,
    a_client_that_dies_leaves_its_writes_and_nothing_else,
    a_region_stays_registered_until_its_read_has_ended,
    a_write_that_waits_when_its_client_dies_never_lands,
    descriptors_are_bounded,
    a_dead_runtime_gives_errors,
    a_stop_finishes_commands_and_waits_for_the_hold,
];

/// A file whose reads go to the device, where they are held.
fn held_file(runtime: &InProcess, client: &Client) -> File {
    client.write("held", pattern(1, 1 << 20)).and(client.checkpoint()).unwrap();
    let file = client.open("held").unwrap();
    file.read_exact_at(&mut [0; 4096], 0).unwrap();
    runtime.panel.hold_reads.store(true, SeqCst);
    file
}

fn a_forked_child_gets_errors_and_the_parent_goes_on() {
    let runtime = InProcess::start();
    let client = runtime.connect();
    let mut inherited = Some((client.create("file").unwrap(), client));
    let _child = Child::run(|| {
        let (mut file, client) = inherited.take().unwrap();
        let refused = disconnected(file.write(b"child")) && disconnected(client.stop());
        // It must not keep the region, whose memory is the runtime's, once its parent has gone.
        let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
        drop((file, client));
        (
            refused
                && !maps.contains("csdfs-client")
                && runtime.connect().write("other", "anew").is_ok(),
            (),
        )
    });
    let (mut file, client) = inherited.unwrap();
    file.write_all(b"parent").unwrap();
    assert_eq!(client.read("file").unwrap(), b"parent");
    assert_eq!(client.read("other").unwrap(), b"anew");
}

fn a_client_that_dies_leaves_its_writes_and_nothing_else() {
    let runtime = InProcess::start();
    let observer = runtime.connect();
    let free = || observer.checkpoint().map(|()| status(&observer).1).unwrap();
    let before = free();
    let child = Child::run(|| {
        let client = runtime.connect();
        let (mut kept, mut big) = (client.create("kept").unwrap(), client.create("big").unwrap());
        let done = kept.write_all(b"kept").and(big.write_all(&pattern(1, 16 << 20)));
        let many: Vec<_> = (0..1000).map(|_| client.open("big").unwrap()).collect();
        (done.and(client.remove_file("big")).is_ok(), (kept, big, many))
    });
    assert_eq!(status(&observer).0, 2);
    assert!(free() <= before - (16 << 20));
    drop(child);
    eventually(|| runtime.panel.registered.load(SeqCst) == 1 && free() > before - (4 << 20));
    assert_eq!(status(&observer).0, 1);
    assert_eq!(observer.read("kept").unwrap(), b"kept");
}

fn a_region_stays_registered_until_its_read_has_ended() {
    let runtime = InProcess::start();
    let observer = runtime.connect();
    let _cached = held_file(&runtime, &observer);
    let (child, _reports) = Child::start(|| (runtime.connect().read("held").is_ok(), ()));
    eventually(|| runtime.panel.held.load(SeqCst) > 0);
    drop(child);
    eventually(|| status(&observer).0 == 1);
    assert_eq!(runtime.panel.registered.load(SeqCst), 2);
    runtime.panel.hold_reads.store(false, SeqCst);
    eventually(|| runtime.panel.registered.load(SeqCst) == 1);
}

fn a_write_that_waits_when_its_client_dies_never_lands() {
    let runtime = InProcess::start();
    let observer = runtime.connect();
    let file = held_file(&runtime, &observer);
    // No write to such a file is queued, and one to part of a block has to read the rest.
    file.set_permissions(std::os::unix::fs::PermissionsExt::from_mode(0o4644)).unwrap();
    let (child, _reports) = Child::start(|| {
        let file = libfs::OpenOptions::new().write(true).open(&runtime.connect(), "held");
        (file.and_then(|file| file.write_all_at(b"late", 900_000)).is_ok(), ())
    });
    eventually(|| runtime.panel.held.load(SeqCst) > 0);
    drop(child);
    eventually(|| status(&observer).0 == 1);
    runtime.panel.hold_reads.store(false, SeqCst);
    eventually(|| runtime.panel.registered.load(SeqCst) == 1);
    assert!(observer.read("held").unwrap() == pattern(1, 1 << 20));
}

fn descriptors_are_bounded() {
    let runtime = InProcess::start();
    let client = runtime.connect();
    client.write("file", "").unwrap();
    assert_eq!(errno(client.open("missing")), Some(Errno::NOENT));
    let mut files: Vec<_> = (0..MAX_DESCRIPTORS).map(|_| client.open("file").unwrap()).collect();
    assert_eq!(errno(client.create("new")), Some(Errno::MFILE));
    assert_eq!(errno(client.metadata("new")), Some(Errno::NOENT));
    runtime.connect().open("file").unwrap();
    files.pop();
    client.create("new").unwrap();
    // Quicker than closing them one by one.
    runtime.stopper.stop();
}

fn a_dead_runtime_gives_errors() {
    let mut runtime = InProcess::start();
    let (busy, idle) = (runtime.connect(), runtime.connect());
    let file = held_file(&runtime, &busy);
    let reader = thread::spawn(move || file.read_at(&mut [0; 65536], 65536));
    eventually(|| runtime.panel.held.load(SeqCst) > 0);
    runtime.kill();
    assert!(disconnected(reader.join().unwrap()));
    assert!(disconnected(idle.metadata("/")) && disconnected(busy.stop()));
}

fn a_stop_finishes_commands_and_waits_for_the_hold() {
    let mut runtime = InProcess::start();
    let [busy, idle, stopping] = [(); 3].map(|()| runtime.connect());
    let file = held_file(&runtime, &busy);
    let reader = thread::spawn(move || file.read_at(&mut [0; 65536], 65536));
    eventually(|| runtime.panel.held.load(SeqCst) > 0);
    let stop = thread::spawn(move || stopping.stop());
    eventually(|| disconnected(idle.metadata("/")));
    assert!(disconnected(Client::connect(&runtime.socket)));

    runtime.panel.hold_reads.store(false, SeqCst);
    assert_eq!(reader.join().unwrap().unwrap(), 65536);
    runtime.join();
    assert!(!stop.is_finished() && runtime.socket.exists());
    runtime.hold = None;
    stop.join().unwrap().unwrap();
    assert!(!runtime.socket.exists());
    idle.stop().unwrap();
}
