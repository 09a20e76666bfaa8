//! Files of libfs in a known state, and the errors of calls on them.

use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;

use libfs::{Client, File, OpenOptions};
use runtime::Errno;

/// A new file of one byte under an exclusive lease, after one blocking write and one queued.
pub fn leased(client: &Client, path: &str) -> File {
    let file = OpenOptions::new()
        .read(true)
        .write(true)
        .create(true)
        .truncate(true)
        .open(client, path)
        .unwrap();
    (0..2).for_each(|_| file.write_all_at(&[0], 0).unwrap());
    file
}

/// A file under a shared lease, with all of its blocks cached.
pub fn cached(client: &Client, path: &str) -> File {
    let file = client.open(path).unwrap();
    assert!(contents(&file) == contents(&file));
    file
}

/// Reads a whole file, in pieces that are short enough to be cached.
pub fn contents(file: &File) -> Vec<u8> {
    let (mut all, mut piece) = (Vec::new(), [0; 32 << 10]);
    while let len @ 1.. = file.read_at(&mut piece, all.len() as u64).unwrap() {
        all.extend(&piece[..len]);
    }
    all
}

pub fn disconnected<T>(result: io::Result<T>) -> bool {
    result.is_err_and(|error| error.kind() == ErrorKind::NotConnected)
}

pub fn errno<T>(result: io::Result<T>) -> Option<Errno> {
    result.err().as_ref().and_then(Errno::from_io_error)
}

/// Bytes that differ from block to block and from seed to seed.
pub fn pattern(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
