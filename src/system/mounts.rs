//! The kernel's table of the mounts that this process sees.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

/// The first kernel that lets a FUSE file past the page cache have shared mappings.
const FAST_PATH_KERNEL: [u32; 2] = [6, 6];

/// A line of `/proc/self/mountinfo`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MountEntry {
    pub id: u64,
    pub parent: u64,
    /// The device's numbers, as in `8:1`. They are the same in every namespace.
    pub device: String,
    /// The directory of the file system that is mounted, which is `/` unless it is a bind mount.
    pub root: PathBuf,
    pub point: PathBuf,
    pub kind: String,
    pub source: PathBuf,
    options: String,
}

impl MountEntry {
    /// Whether the file system has this option.
    pub fn has(&self, option: &str) -> bool {
        self.options.split(',').any(|given| given == option)
    }

    pub fn is_csdfs(&self) -> bool {
        self.kind == "fuse.csdfs"
    }

    fn parse(line: &[u8]) -> Option<MountEntry> {
        let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
        let [id, parent, device, root, point, rest @ ..] = &fields[..] else { return None };
        let [_, kind, source, options, ..] = rest[rest.iter().position(|&it| it == b"-")?..] else {
            return None;
        };
        let text = |field| String::from_utf8_lossy(field).into_owned();
        Some(MountEntry {
            id: text(id).parse().ok()?,
            parent: text(parent).parse().ok()?,
            device: text(device),
            root: unescape(root),
            point: unescape(point),
            kind: text(kind),
            source: unescape(source),
            options: text(options),
        })
    }
}

/// Every mount, oldest first. `root` is the directory that holds `proc`.
pub fn all(root: &Path) -> Vec<MountEntry> {
    let table = fs::read(root.join("proc/self/mountinfo")).unwrap_or_default();
    table.split(|&byte| byte == b'\n').filter_map(MountEntry::parse).collect()
}

/// The mounts that have no other on top of them.
pub fn uppermost(root: &Path) -> Vec<MountEntry> {
    let all = all(root);
    let is_covered = |mount: &MountEntry| {
        all.iter()
            .any(|top| top.parent == mount.id && top.id != mount.id && top.point == mount.point)
    };
    all.iter().filter(|mount| !is_covered(mount)).cloned().collect()
}

/// Whether the FUSE mounts of a kernel of this `release` allow the fast path of `csdfs run`. A
/// kernel that gives no release is trusted.
pub fn kernel_has_fast_path(release: &str) -> bool {
    let numbers = release.split(|letter: char| !letter.is_ascii_digit());
    let version: Vec<u32> = numbers.take(2).map_while(|number| number.parse().ok()).collect();
    version.is_empty() || version[..] >= FAST_PATH_KERNEL[..]
}

/// The table writes a few bytes as a backslash and three octal digits.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let Some(&first) = field.first() {
        let digits = field.get(1..4).filter(|_| first == b'\\');
        let escaped =
            digits.and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        bytes.push(escaped.unwrap_or(first));
        field = &field[if escaped.is_some() { 4 } else { 1 }..];
    }
    OsString::from_vec(bytes).into()
}
