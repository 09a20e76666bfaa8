//! All that a client can see of a file system.

use std::collections::BTreeMap;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::PathBuf;

use libfs::{Client, XattrMode};

use crate::files::pattern;

pub type Tree = BTreeMap<PathBuf, Entry>;

#[derive(PartialEq)]
pub struct Entry {
    /// Every attribute, times and inode number included.
    attrs: String,
    pub contents: Vec<u8>,
}

pub fn read(fs: &Client) -> Tree {
    let (mut tree, mut pending) = (Tree::new(), vec![PathBuf::from("/")]);
    while let Some(path) = pending.pop() {
        let it = fs.symlink_metadata(&path).unwrap();
        let xattr = |name| (fs.get_xattr(&path, &name).unwrap(), name);
        let xattrs = (it.is_file() || it.is_dir())
            .then(|| Vec::from_iter(fs.list_xattrs(&path).unwrap().into_iter().map(xattr)));
        let (numbers, owner) = (
            [it.ino(), it.nlink(), it.len(), it.blocks(), it.rdev()],
            [it.mode(), it.uid(), it.gid()],
        );
        let times =
            [it.atime(), it.atime_nsec(), it.mtime(), it.mtime_nsec(), it.ctime(), it.ctime_nsec()];
        let attrs =
            format!("{numbers:?} {owner:?} {times:?} {xattrs:?} {:?}", fs.read_link(&path).ok());
        if it.is_dir() {
            pending.extend(
                fs.read_dir(&path).unwrap().map(|entry| path.join(entry.unwrap().file_name())),
            );
        }
        let contents = if it.is_file() { fs.read(&path).unwrap() } else { Vec::new() };
        tree.insert(path, Entry { attrs, contents });
    }
    tree
}

#[track_caller]
pub fn assert_same(left: &Tree, right: &Tree) {
    for path in left.keys().chain(right.keys()) {
        let [left, right] = [left, right].map(|tree| tree.get(path));
        assert_eq!(left.map(|it| &it.attrs), right.map(|it| &it.attrs), "{path:?} differs");
        assert!(left == right, "the contents of {path:?} differ");
    }
}

/// Makes `dir`, with every kind of file in it, by every kind of change.
pub fn make_samples(fs: &Client, dir: &str) {
    let at = |name: &str| format!("{dir}/{name}");
    fs.create_dir_all(at("deep/er")).unwrap();
    fs.write(at("large"), pattern(1, 3 << 20)).and(fs.write(at("small"), "small")).unwrap();
    let sparse = fs.create(at("sparse")).unwrap();
    sparse
        .write_all_at(&pattern(2, 300_000), 1 << 20)
        .and(sparse.write_all_at(b"odd", 5000))
        .unwrap();
    sparse.punch_hole(1_100_000, 150_000).and(sparse.allocate(40_000, 9000)).unwrap();
    sparse.set_len(1_300_001).and(sparse.set_len(2 << 20)).unwrap();
    fs.symlink("../small", at("deep/link"))
        .and(fs.hard_link(at("small"), at("deep/er/alias")))
        .unwrap();
    fs.mknod(at("pipe"), 0o010_640, 0).unwrap();
    fs.set_xattr(at("deep"), "user.colour", b"green", XattrMode::Any).unwrap();
    fs.set_permissions(at("small"), PermissionsExt::from_mode(0o604)).unwrap();
    fs.write(at("old"), "old")
        .and(fs.write(at("new"), "new"))
        .and(fs.rename(at("new"), at("old")))
        .unwrap();
    fs.create_dir(at("gone"))
        .and(fs.remove_dir(at("gone")))
        .and(fs.rename(at("deep/er"), at("er")))
        .unwrap();
}
