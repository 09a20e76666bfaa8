//! Operating a runtime that its clients keep busy, or have used up.

use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use libfs::frontend::connect_operator;
use libfs::{Client, OpenOptions};
use testkit::logs::assert_used;
use testkit::{Sandbox, wait_until};

testkit::tests![
    clients_at_their_limit_lock_out_no_operator,
    a_stop_under_load_is_clean_and_keeps_every_finished_write,
];

fn clients_at_their_limit_lock_out_no_operator() {
    for limit in ["--user-clients 2", "--max-clients 2", "--user-memory 17M"] {
        let sandbox = Sandbox::new();
        let runtime = sandbox.serve(&format!("--device malloc:32M {limit}"));
        let mut crowd = Vec::new();
        wait_until("the crowd is in", || {
            crowd.extend(Client::connect(sandbox.socket()));
            crowd.len() == 2
        });
        sandbox.fails("ls", &[limit.split(' ').next().unwrap()]);
        for command in ["status", "checkpoint", "gc", "scrub", "top -n 1 -d 0.1"] {
            sandbox.ok(command);
        }
        let mut operators = Vec::new();
        wait_until("every operator's place is taken", || {
            operators.extend(connect_operator(&sandbox.socket()));
            operators.len() == 8
        });
        let refusal = connect_operator(&sandbox.socket()).unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::QuotaExceeded);
        // An operator's place is none of the others'.
        crowd.pop();
        wait_until("a place is free", || {
            crowd.extend(Client::connect(sandbox.socket()));
            crowd.len() == 2
        });
        operators.clear();
        wait_until("an operator gets in", || connect_operator(&sandbox.socket()).is_ok());
        sandbox.stop(runtime);
    }
}

fn a_stop_under_load_is_clean_and_keeps_every_finished_write() {
    const BLOCKS: u64 = 512;
    let block = |version: u64| version.to_le_bytes().repeat(512);
    for logs in ["", "--pmem logs --log-size 1M"] {
        let sandbox = Sandbox::new();
        sandbox.ok("mkfs image --size 32M");
        let runtime = sandbox.serve(&format!("--device image {logs}"));
        let finished = [(); 3].map(|()| AtomicU64::new(0));
        // One writer only queues, one syncs, and one also changes names and queries.
        let write = |nth: usize, client: Client| -> std::io::Result<()> {
            let file =
                OpenOptions::new().write(true).create(true).open(&client, nth.to_string())?;
            for version in 1.. {
                file.write_all_at(&block(version), version * 37 % BLOCKS * 4096)?;
                finished[nth].store(version, Relaxed);
                if nth == 1 && version % 8 == 0 {
                    file.sync_all()?;
                } else if nth == 2 && version % 64 == 0 {
                    client.write("/new", "text").and_then(|()| client.rename("/new", "/old"))?;
                    client.query("/", libfs::Search::sum(64))?.try_for_each(|it| it.map(drop))?;
                }
            }
            Ok(())
        };
        thread::scope(|scope| {
            let writers = [0, 1, 2].map(|nth| (nth, sandbox.client()));
            let writers = writers.map(|(nth, client)| scope.spawn(move || write(nth, client)));
            wait_until("all are writing", || {
                assert!(!writers.iter().any(|writer| writer.is_finished()));
                finished.iter().all(|count| count.load(Relaxed) > BLOCKS)
            });
            if !logs.is_empty() {
                assert_used(&sandbox.path("logs"));
            }
            let log = sandbox.stop(runtime);
            assert!(!log.contains("ERROR"), "{log}");
            for writer in writers {
                assert_eq!(writer.join().unwrap().unwrap_err().kind(), ErrorKind::NotConnected);
            }
        });
        assert_eq!(sandbox.ok("fsck image").lines().count(), 1, "something awaits recovery");

        let (runtime, client) = (sandbox.serve("--device image"), sandbox.client());
        for (nth, last) in finished.map(AtomicU64::into_inner).into_iter().enumerate() {
            let bytes = client.read(nth.to_string()).unwrap();
            // The write that failed may or may not have replaced the oldest of these.
            for version in last + 2 - BLOCKS..=last {
                let found = &bytes[(version * 37 % BLOCKS) as usize * 4096..][..4096];
                assert!(found == block(version), "writer {nth} lost write {version} of {last}");
            }
        }
        sandbox.stop(runtime);
    }
}
