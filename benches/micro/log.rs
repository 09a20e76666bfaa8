//! An append to a write log on tmpfs, which emulates persistent memory.

use std::hint::black_box;
use std::os::fd::AsFd;
use std::sync::atomic::AtomicU32;

use criterion::{Criterion, Throughput};
use format::write_log::Lease;
use pmem::{Appended, LogMapping, LogWriter};
use protocol::queue::Board;

/// The default of `--log-size`.
const CAPACITY: u64 = 16 << 20;

pub fn bench(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("log append, emulated pmem");
    for len in [64, 4096, 65_536] {
        group.throughput(Throughput::Bytes(len as u64));
        let file = tempfile::tempfile_in("/dev/shm").expect("/dev/shm is writable");
        file.set_len(CAPACITY).expect("/dev/shm has room");
        let mut log =
            LogWriter::new(LogMapping::map(file.as_fd()).expect("it can be mapped"), true);
        let (board, lease) = (Board::<AtomicU32>::default(), Lease { slot: 0, number: 1 });
        board.grant(lease);
        let data = vec![1; len];
        let mut append = || loop {
            match log.append(&board, lease, 0, black_box(&data)).expect("tmpfs does not fail") {
                Appended::Queued(entry) => return entry,
                Appended::Unsure(_) => unreachable!("the lease is never revoked"),
                // This stands in for a runtime that keeps up.
                Appended::NoCredit | Appended::Full => {
                    board.set_applied(log.head() as u32);
                    board.set_released(log.head() as u32);
                }
            }
        };
        group.bench_function(len.to_string(), |bencher| bencher.iter(&mut append));
    }
}
