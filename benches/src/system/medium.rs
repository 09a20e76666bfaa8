//! Where a run keeps its files, and what that is stored on, so that no figure passes memory off as
//! a disk.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use anyhow::{Result, anyhow};
use rustix::fs::{major, minor};
use tempfile::TempDir;

/// The usual place of a tmpfs.
pub const SHARED_MEMORY: &str = "/dev/shm";
/// The start of the name of every directory that a run makes.
pub const SCRATCH_PREFIX: &str = "csdfs-bench-";

/// A new directory in `parent`, which is removed when it is dropped.
pub fn scratch_dir(parent: &Path) -> Result<TempDir> {
    let made = tempfile::Builder::new().prefix(SCRATCH_PREFIX).tempdir_in(parent);
    made.map_err(|error| {
        anyhow!("cannot work in {}: {error}; name a writable directory", parent.display())
    })
}

/// The type of the file system that holds `path`, such as `ext4`.
pub fn file_system(path: &Path) -> Option<String> {
    let number = device_number(fs::metadata(path).ok()?.dev());
    let mounts = fs::read_to_string("/proc/self/mountinfo").ok()?;
    let mount = mounts.lines().find(|line| line.split(' ').nth(2) == Some(&number))?;
    Some(mount.split_once(" - ")?.1.split(' ').next()?.to_owned())
}

/// Whether `path` is known to lie in memory: on a tmpfs, a RAM disk, or a loop device over either.
pub fn is_volatile(path: &Path) -> bool {
    let Ok(file) = fs::metadata(path) else { return false };
    let is_device = file.file_type().is_block_device();
    if !is_device && matches!(file_system(path).as_deref(), Some("tmpfs" | "ramfs")) {
        return true;
    }
    let number = device_number(if is_device { file.rdev() } else { file.dev() });
    let Ok(device) = Path::new("/sys/dev/block").join(number).canonicalize() else { return false };
    let name = device.file_name().unwrap_or_default().to_string_lossy();
    let backing = fs::read_to_string(device.join("loop/backing_file"));
    name.trim_start_matches('z').starts_with("ram")
        || backing.is_ok_and(|backing| is_volatile(Path::new(backing.trim_end())))
}

fn device_number(device: u64) -> String {
    format!("{}:{}", major(device), minor(device))
}
