//! A line of text for every name in a file system, with all that is stored about it.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use libfs::Client;

/// A write that is replayed from the tail of a client's log gets the time of the recovery.
pub const TAIL: &str = "/late/tail";

pub type Manifest = BTreeMap<PathBuf, String>;

pub fn text(manifest: &Manifest) -> String {
    manifest.iter().map(|(path, line)| format!("{} {line}\n", escaped(path))).collect()
}

fn escaped(name: impl AsRef<Path>) -> String {
    format!("\"{}\"", name.as_ref().as_os_str().as_bytes().escape_ascii())
}

/// Describes `top` and all that is below it.
pub fn read(client: &Client, top: &str) -> Manifest {
    let (mut manifest, mut pending) = (Manifest::new(), vec![PathBuf::from(top)]);
    while let Some(path) = pending.pop() {
        let it = client.symlink_metadata(&path).unwrap();
        let mut line = format!(
            "inode={} mode={:o} owner={}:{} links={} length={} device={:x}",
            it.ino(),
            it.mode(),
            it.uid(),
            it.gid(),
            it.nlink(),
            it.len(),
            it.rdev()
        );
        if path != Path::new(TAIL) {
            let times = [
                (it.atime(), it.atime_nsec()),
                (it.mtime(), it.mtime_nsec()),
                (it.ctime(), it.ctime_nsec()),
            ];
            line += &format!(
                " times={}",
                times.map(|(secs, nanos)| format!("{secs}.{nanos:09}")).join(",")
            );
        }
        if it.is_symlink() {
            let target = client.read_link(&path).unwrap();
            line += &format!(" target={:08x}", format::checksum(target.as_os_str().as_bytes()));
        } else {
            for name in client.list_xattrs(&path).unwrap() {
                let value = client.get_xattr(&path, &name).unwrap();
                line += &format!(" {}={:08x}", escaped(name), format::checksum(&value));
            }
        }
        if it.is_file() {
            line += &format!(" {}", digest(&data(client, &path)));
        } else if it.is_dir() {
            pending.extend(client.read_dir(&path).unwrap().map(|entry| entry.unwrap().path()));
        }
        manifest.insert(path, line);
    }
    manifest
}

/// The blocks that are not holes, by offset.
fn data(client: &Client, path: &Path) -> Vec<(u64, Vec<u8>)> {
    let (file, mut blocks, mut next) = (client.open(path).unwrap(), Vec::new(), 0);
    let len = file.metadata().unwrap().len();
    while let Ok(offset) = file.seek_data(next) {
        let mut block = vec![0; (len - offset).min(4096) as usize];
        file.read_exact_at(&mut block, offset).unwrap();
        next = offset + block.len() as u64;
        blocks.push((offset, block));
    }
    blocks
}

pub fn digest(blocks: &[(u64, Vec<u8>)]) -> String {
    let bytes = blocks.iter().map(|(offset, block)| [&offset.to_le_bytes()[..], block].concat());
    format!("data={:08x}", format::checksum(&bytes.collect::<Vec<_>>().concat()))
}
