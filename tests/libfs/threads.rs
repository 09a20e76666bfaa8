//! More threads than queues, and more clients than cores.

use std::io::Write;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use libfs::{Client, DirEntry, File, OpenOptions, ReadDir};
use testkit::files::pattern;
use testkit::in_process::{InProcess, eventually};

testkit::tests![
    forty_threads_share_one_file,
    appends_from_many_clients_are_not_interleaved,
    a_waiting_command_holds_up_no_other,
    a_runtime_that_keeps_dozing_off_misses_nothing,
];

const _: fn() = || {
    fn shareable<T: Send + Sync>() {}
    shareable::<(Client, File, ReadDir, DirEntry)>();
};

fn forty_threads_share_one_file() {
    let runtime = InProcess::start();
    let client = runtime.connect();
    let file = &OpenOptions::new().read(true).write(true).create(true).open(&client, "f").unwrap();
    thread::scope(|scope| {
        for thread in 0..40 {
            scope.spawn(move || {
                for round in 0..50 {
                    let (data, mut back) = (pattern(thread * 50 + round, 5000), [0; 5000]);
                    file.write_all_at(&data, thread * 5000).unwrap();
                    file.sync_data().unwrap();
                    file.read_exact_at(&mut back, thread * 5000).unwrap();
                    assert!(back[..] == data);
                }
            });
        }
    });
}

/// There are more clients here than doorbells looked at in one turn.
fn appends_from_many_clients_are_not_interleaved() {
    let runtime = InProcess::start();
    let clients: Vec<_> = (0..24).map(|_| runtime.connect()).collect();
    thread::scope(|scope| {
        for (byte, client) in (0u8..).zip(&clients) {
            let mut log = OpenOptions::new().append(true).create(true).open(client, "log").unwrap();
            scope.spawn(move || (0..50).for_each(|_| log.write_all(&[byte; 3000]).unwrap()));
        }
    });
    let mut records = [0; 24];
    for record in clients[0].read("log").unwrap().chunks(3000) {
        assert!(record == [record[0]; 3000]);
        records[usize::from(record[0])] += 1;
    }
    assert_eq!(records, [50; 24]);
}

/// Without registration, these reads also outnumber the bounce buffers.
fn a_waiting_command_holds_up_no_other() {
    for refused in [false, true] {
        let (runtime, data) = (InProcess::start(), pattern(1, 1 << 20));
        runtime.panel.refuse_regions.store(refused, SeqCst);
        let client = runtime.connect();
        client.write("file", &data).unwrap();
        client.checkpoint().unwrap();
        assert!(client.read("file").unwrap() == data);
        runtime.panel.hold_reads.store(true, SeqCst);
        thread::scope(|scope| {
            for _ in 0..12 {
                scope.spawn(|| assert!(client.read("file").unwrap() == data));
            }
            eventually(|| runtime.panel.held.load(SeqCst) >= 8);
            assert_eq!(client.metadata("file").unwrap().len(), 1 << 20);
            runtime.panel.hold_reads.store(false, SeqCst);
        });
    }
}

fn a_runtime_that_keeps_dozing_off_misses_nothing() {
    let runtime = InProcess::start();
    let file = runtime.connect().create("file").unwrap();
    for pause in 0..600 {
        thread::sleep(Duration::from_micros(pause * 2));
        file.write_all_at(b"x", pause).unwrap();
    }
    assert_eq!(file.metadata().unwrap().len(), 600);
}
