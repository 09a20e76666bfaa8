//! Logs in real directories: on tmpfs, and wherever the build is.

use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use csdfs_pmem::{Directory, LogMapping, LogSource, LogStore, Medium, Persistent};
use tempfile::TempDir;

const CAPACITY: usize = 1 << 20;

fn places() -> [(TempDir, Directory); 2] {
    ["/dev/shm", env!("CARGO_TARGET_TMPDIR")].map(|parent| {
        let place = TempDir::new_in(parent).unwrap();
        let directory = Directory::open(place.path()).unwrap();
        (place, directory)
    })
}

fn names(place: &Path) -> Vec<String> {
    let entries = fs::read_dir(place).unwrap();
    let mut names: Vec<_> =
        entries.map(|e| e.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

#[test]
fn tmpfs_is_declared_as_emulation() {
    assert_eq!(places()[0].1.medium(), Medium::Emulated);
}

#[test]
fn the_runtime_reads_what_a_client_stores() {
    for (_place, directory) in places() {
        let log = directory.create_log(CAPACITY).unwrap();
        let mapping = LogMapping::map(log.as_fd()).unwrap();
        let mut expected = vec![0; CAPACITY];
        for (at, len) in [(5000, 9001), (3, 1), (64, 64), (CAPACITY - 77, 77), (CAPACITY, 0)] {
            let bytes: Vec<u8> = (0..len).map(|index| (index % 251 + 1) as u8).collect();
            mapping.store(at, &bytes);
            expected[at..][..len].copy_from_slice(&bytes);
        }
        mapping.fence().unwrap();
        for source in
            [&log as &dyn LogSource, &mapping, &*directory.open_log(log.id()).unwrap().unwrap()]
        {
            let mut found = vec![1; CAPACITY];
            source.read(0, &mut found).unwrap();
            assert!(found == expected);
            assert!(source.read(CAPACITY - 1, &mut [0; 2]).is_err());
        }
    }
}

#[test]
fn files_are_private_and_allocated() {
    for (place, directory) in places() {
        directory.create_log(CAPACITY).unwrap();
        directory.create_own(CAPACITY).unwrap();
        assert_eq!(names(place.path()).len(), 2);
        for name in names(place.path()) {
            let metadata = fs::metadata(place.path().join(name)).unwrap();
            assert_eq!((metadata.mode() & 0o777, metadata.len()), (0o600, CAPACITY as u64));
            assert!(metadata.blocks() * 512 >= CAPACITY as u64);
        }
    }
}

#[test]
fn a_log_that_cannot_be_allocated_leaves_no_file() {
    for (place, directory) in places() {
        assert!(directory.create_log(usize::MAX).is_err());
        assert_eq!(names(place.path()), [""; 0]);
    }
}

#[test]
fn a_log_that_its_client_shrank_gives_an_error() {
    for (_place, directory) in places() {
        let log = directory.create_log(CAPACITY).unwrap();
        rustix::fs::ftruncate(&log, 100).unwrap();
        assert_eq!(log.read(64, &mut [0; 64]).unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
    }
}

#[test]
fn the_runtimes_file_is_found_by_the_next_runtime_but_not_a_second_one() {
    for (place, directory) in places() {
        assert!(directory.open_own().unwrap().is_none());
        let own = directory.create_own(CAPACITY).unwrap();
        own.store(4096, b"kept");
        own.fence().unwrap();
        let second = Directory::open(place.path());
        assert_eq!(second.err().unwrap().kind(), io::ErrorKind::ResourceBusy);

        drop((own, directory));
        let own = Directory::open(place.path()).unwrap().open_own().unwrap().unwrap();
        let mut found = [0; 4];
        own.read(4096, &mut found).unwrap();
        assert_eq!((&found, own.capacity()), (b"kept", CAPACITY));
    }
}

#[test]
fn only_logs_are_ever_deleted() {
    for (place, directory) in places() {
        let others = ["csdfs-+123456789abcdef.log", "csdfs-notes.log", "csdfs.img"];
        others.iter().for_each(|name| fs::write(place.path().join(name), "mine").unwrap());
        let [gone, kept] = [(); 2].map(|()| directory.create_log(CAPACITY).unwrap().id());
        directory.create_own(CAPACITY).unwrap();

        directory.remove_log(gone);
        let began = Instant::now();
        while directory.open_log(gone).unwrap().is_some() {
            assert!(began.elapsed() < Duration::from_secs(60), "the log was never removed");
            thread::sleep(Duration::from_millis(1));
        }
        assert!(directory.open_log(kept).unwrap().is_some());
        directory.clear().unwrap();
        assert_eq!(names(place.path()), others);
    }
}
