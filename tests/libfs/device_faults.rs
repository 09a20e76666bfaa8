//! Queued writes, when the device fails beneath them.

use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::SeqCst;

use runtime::Errno;
use testkit::files::{contents, errno, leased, pattern};
use testkit::in_process::{InProcess, eventually, sharing};

testkit::tests![
    a_leased_file_can_be_read_after_a_failed_write,
    a_queued_write_waits_for_reads_to_work_again,
];

fn a_leased_file_can_be_read_after_a_failed_write() {
    for persistent in [false, true] {
        let runtime = InProcess::with(Default::default(), persistent);
        let (writer, mut expected) = (runtime.connect(), pattern(0, 1 << 20));
        let file = leased(&writer, "file");
        file.write_all_at(&expected, 0).unwrap();
        file.sync_all().unwrap();
        writer.write("other", "changed").unwrap();
        writer.checkpoint().unwrap();

        // This write needs a block from the device, and so keeps the ones after it in the log.
        runtime.panel.hold_reads.store(true, SeqCst);
        let other = runtime.connect();
        other.write("other", "again").unwrap();
        for (offset, len) in [(100, 10), (8192, 4096), (1 << 19, 5000)] {
            expected[offset..][..len].copy_from_slice(&pattern(offset as u64, len));
            file.write_all_at(&expected[offset..][..len], offset as u64).unwrap();
        }
        eventually(|| runtime.panel.held.load(SeqCst) > 0);
        runtime.panel.fail_writes.store(true, SeqCst);
        eventually(|| other.status_json().unwrap().contains("a planted failure"));
        runtime.panel.hold_reads.store(false, SeqCst);

        assert_eq!(errno(file.sync_all()), Some(Errno::IO));
        drop((file, writer));
        assert!(contents(&other.open("file").unwrap()) == expected);
        eventually(|| sharing(&other).exclusive_leases == 0);
    }
}

fn a_queued_write_waits_for_reads_to_work_again() {
    let runtime = InProcess::start();
    let (client, mut expected) = (runtime.connect(), pattern(1, 1 << 20));
    let file = leased(&client, "file");
    file.write_all_at(&expected, 0).unwrap();
    client.checkpoint().unwrap();

    runtime.panel.fail_reads.store(true, SeqCst);
    expected[70_000..][..3].copy_from_slice(b"new");
    file.write_all_at(b"new", 70_000).unwrap();
    eventually(|| runtime.panel.failed_reads.load(SeqCst) > 100);
    runtime.panel.fail_reads.store(false, SeqCst);
    file.sync_all().unwrap();
    assert!(runtime.connect().read("file").unwrap() == expected);
}
