//! The directory to mount on.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::{UnmountFlags, unmount};

/// A directory, by its canonical path.
#[derive(Clone, Debug)]
pub struct MountPoint(PathBuf);

impl MountPoint {
    /// Checks `dir`, and takes away the mounts that dead runtimes have left on it.
    pub fn claim(dir: &Path) -> io::Result<MountPoint> {
        // Unlike `realpath`, this asks nothing of a dead mount.
        let fd = rustix::fs::open(
            dir,
            OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC,
            Mode::empty(),
        )?;
        let point = MountPoint(fs::read_link(format!("/proc/self/fd/{}", fd.as_raw_fd()))?);
        drop(fd);
        while point.connection().is_some() {
            if !matches!(rustix::fs::statfs(&point.0), Err(Errno::NOTCONN | Errno::CONNABORTED)) {
                return Err(io::Error::new(
                    ErrorKind::ResourceBusy,
                    "another runtime is mounted there",
                ));
            }
            point.detach()?;
        }
        Ok(point)
    }

    /// The path.
    pub fn path(&self) -> &Path {
        &self.0
    }

    /// The number of the FUSE connection, if the uppermost mount here is of csdfs.
    pub(crate) fn connection(&self) -> Option<u32> {
        mounts().find(|mount| mount.path == self.0).map(|mount| mount.connection)
    }

    /// Unmounts at once, even if files are open.
    pub(crate) fn detach(&self) -> io::Result<()> {
        match unmount(&self.0, UnmountFlags::DETACH) {
            Err(Errno::PERM) => {}
            result => return Ok(result?),
        }
        let run = |helper| Command::new(helper).args(["-u", "-z", "--"]).arg(&self.0).output();
        let done = run("fusermount3").or_else(|_| run("fusermount"))?;
        if done.status.success() {
            return Ok(());
        }
        Err(io::Error::other(String::from_utf8_lossy(&done.stderr).trim().to_owned()))
    }
}

/// A mount of csdfs.
#[derive(Debug, PartialEq, Eq)]
struct Listed {
    path: PathBuf,
    connection: u32,
}

/// The mount table writes a few bytes as a backslash and three octal digits.
fn unescape(field: &[u8]) -> PathBuf {
    let mut parts = field.split(|&byte| byte == b'\\');
    let mut bytes = parts.next().unwrap_or_default().to_vec();
    for (digits, rest) in parts.filter_map(|part| part.split_at_checked(3)) {
        bytes.push(digits.iter().fold(0, |byte, digit| byte << 3 | digit & 7));
        bytes.extend(rest);
    }
    OsString::from_vec(bytes).into()
}

/// The mounts of csdfs that no later one covers.
fn uppermost(mountinfo: &[u8]) -> Vec<Listed> {
    let mut seen = HashSet::new();
    let parse = |line| {
        let fields: Vec<_> = <[u8]>::split(line, |&byte| byte == b' ').collect();
        let path = unescape(fields.get(4).filter(|path| seen.insert(**path))?);
        let mut rest = fields[5..].iter().skip_while(|&&field| field != b"-").skip(1);
        rest.next().filter(|kind| **kind == b"fuse.csdfs")?;
        let connection = str::from_utf8(fields[2]).ok()?.strip_prefix("0:")?.parse().ok()?;
        Some(Listed { path, connection })
    };
    mountinfo.rsplit(|&byte| byte == b'\n').filter_map(parse).collect()
}

fn mounts() -> impl Iterator<Item = Listed> {
    uppermost(&fs::read("/proc/self/mountinfo").unwrap_or_default()).into_iter()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_uppermost_mount_counts_and_only_if_it_is_ours() {
        let table = b"40 1 0:51 / /a\\040b rw shared:1 - fuse.csdfs /run/socket rw\n\
            41 1 0:52 / /c rw - fuse.csdfs csdfs rw\n\
            42 41 0:53 / /c rw - tmpfs fuse.csdfs rw\n";
        let ours = Listed { path: "/a b".into(), connection: 51 };
        assert_eq!(uppermost(table), [ours]);
    }
}
