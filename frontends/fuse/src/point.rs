//! The directory to mount on.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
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
        connection_in(&fs::read("/proc/self/mountinfo").ok()?, self.0.as_os_str().as_bytes())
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

fn connection_in(mountinfo: &[u8], path: &[u8]) -> Option<u32> {
    let escape = |&byte: &u8| match byte {
        b' ' | b'\t' | b'\n' | b'\\' => format!("\\{byte:03o}").into_bytes(),
        _ => vec![byte],
    };
    let path: Vec<u8> = path.iter().flat_map(escape).collect();
    let lines = mountinfo.rsplit(|&byte| byte == b'\n');
    let mut mounts = lines.map(|line| line.split(|&byte| byte == b' ').collect::<Vec<_>>());
    let fields = mounts.find(|fields| fields.get(4) == Some(&&path[..]))?;
    let kind = fields[5..].iter().skip_while(|&&field| field != b"-").nth(1)?;
    let minor = str::from_utf8(fields[2]).ok()?.strip_prefix("0:")?;
    minor.parse().ok().filter(|_| *kind == b"fuse.csdfs")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_uppermost_mount_counts_and_only_if_it_is_ours() {
        let table = b"40 1 0:51 / /a\\040b rw shared:1 - fuse.csdfs csdfs rw\n\
            41 1 0:52 / /c rw - fuse.csdfs csdfs rw\n\
            42 41 0:53 / /c rw - tmpfs fuse.csdfs rw\n";
        assert_eq!(
            [&b"/a b"[..], b"/c", b"/a"].map(|path| connection_in(table, path)),
            [Some(51), None, None]
        );
    }
}
