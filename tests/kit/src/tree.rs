//! Making and comparing files and trees of the machine's own file system.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::{self, File, Permissions};
use std::io::{Read, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

const CHUNK: usize = 1 << 20;

/// Writes `len` bytes in which no block repeats.
pub fn write_random(path: &Path, len: usize) {
    let (mut file, mut random) = (File::create(path).unwrap(), fastrand::Rng::new());
    let mut chunk = vec![0; CHUNK];
    for offset in (0..len).step_by(CHUNK) {
        random.fill(&mut chunk);
        file.write_all(&chunk[..CHUNK.min(len - offset)]).unwrap();
    }
}

/// The names in `dir`, in order.
pub fn names(dir: &Path) -> Vec<OsString> {
    let mut names: Vec<_> =
        dir.read_dir().unwrap().map(|entry| entry.unwrap().file_name()).collect();
    names.sort();
    names
}

/// Compares names, types, modes, modification times, contents, and which names share a file.
pub fn assert_same(original: &Path, copy: &Path) {
    let mut first_names: [HashMap<u64, PathBuf>; 2] = Default::default();
    let mut pending = vec![[original.to_owned(), copy.to_owned()]];
    while let Some(paths) = pending.pop() {
        let [left, right] = [0, 1].map(|side| {
            let file = paths[side].symlink_metadata().unwrap();
            let first_name = first_names[side].entry(file.ino()).or_insert(paths[0].clone());
            let len = (!file.is_dir()).then_some(file.len());
            let children = file.is_dir().then(|| names(&paths[side]));
            let link = paths[side].read_link().ok().map(PathBuf::into_os_string);
            (file.mode(), file.modified().unwrap(), len, first_name.clone(), link, children)
        });
        assert_eq!(left, right, "{paths:?} differ");
        match left {
            (.., Some(children)) => {
                pending
                    .extend(children.iter().map(|name| paths.each_ref().map(|dir| dir.join(name))));
            }
            (_, _, Some(len), _, None, _) => assert_same_bytes(&paths, len as usize),
            _ => {}
        }
    }
}

fn assert_same_bytes(paths: &[PathBuf; 2], len: usize) {
    let mut files =
        paths.each_ref().map(|path| (File::open(path).unwrap(), vec![0; CHUNK.min(len)]));
    for offset in (0..len).step_by(CHUNK) {
        for (file, chunk) in &mut files {
            file.read_exact(&mut chunk[..CHUNK.min(len - offset)]).unwrap();
        }
        assert!(files[0].1 == files[1].1, "{paths:?} differ in the MiB at {offset}");
    }
}

/// Removes a file or a tree, read-only directories included.
pub fn remove(path: &Path) {
    if path.symlink_metadata().is_ok_and(|file| file.is_dir()) {
        let _ = fs::set_permissions(path, Permissions::from_mode(0o700));
        path.read_dir().into_iter().flatten().flatten().for_each(|entry| remove(&entry.path()));
        let _ = fs::remove_dir(path);
    } else {
        let _ = fs::remove_file(path);
    }
}
