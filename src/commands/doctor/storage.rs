//! Flushes, FUSE and DAX.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use pmem::{LogMapping, Medium};
use rustix::fs::{Mode, OFlags, major, minor};

use super::finding::Finding;
use super::machine::Machine;
use crate::system::mounts::kernel_has_fast_path;

const CAP_SYS_ADMIN: u32 = 21;

pub fn flush(machine: &Machine, path: &Path) -> Finding {
    let name = path.display();
    let file = match fs::metadata(path) {
        Ok(file) if file.is_file() || file.file_type().is_block_device() => file,
        Ok(_) => {
            let found = format!("{name} is neither a file nor a block device");
            return Finding::lacks(true, found, "name one that is");
        }
        Err(error) => return Finding::lacks(true, format!("{name}: {error}"), "check the path"),
    };
    let number = if file.is_file() { file.dev() } else { file.rdev() };
    let number = format!("{}:{}", major(number), minor(number));
    let mount = machine.mounts().into_iter().find(|mount| file.is_file() && mount.device == number);
    if let Some(mount) = mount {
        if ["tmpfs", "ramfs"].contains(&&*mount.kind) {
            let found = format!("{name} is on {}, which a power cut empties", mount.kind);
            return Finding::lacks(false, found, "put it on a disk to keep files");
        }
        let unsafe_options = ["nobarrier", "barrier=0", "volatile", "fsync=volatile"];
        if let Some(option) = unsafe_options.into_iter().find(|option| mount.has(option)) {
            let found = format!("{name} is on a file system that drops flushes ({option})");
            return Finding::lacks(
                true,
                found,
                format!("mount {} without that option", mount.point.display()),
            );
        }
    }
    if let Err(error) = File::open(path).and_then(|file| file.sync_data()) {
        let found = format!("{name} cannot be flushed: {error}");
        return Finding::lacks(true, found, "check its permissions, and the kernel's log");
    }
    // A partition has no queue of its own.
    let cache = ["queue", "../queue"]
        .map(|queue| machine.text(&format!("sys/dev/block/{number}/{queue}/write_cache")));
    Finding::ok(match &*cache.concat() {
        "write back" => format!("{name} has a write cache, and the kernel flushes it"),
        "write through" => {
            format!("{name} is said to have no write cache, so it is sent no flushes")
        }
        _ => format!("{name} takes flushes"),
    })
}

pub fn fuse(machine: &Machine) -> Finding {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let has_helper = std::env::split_paths(&path)
        .any(|dir| ["fusermount3", "fusermount"].iter().any(|name| dir.join(name).is_file()));
    let (found, remedy) = if !machine.exists("dev/fuse") {
        ("/dev/fuse is missing", "run `modprobe fuse`; a container needs `--device /dev/fuse`")
    } else if !machine.is_open_to_us("dev/fuse") {
        ("this user cannot open /dev/fuse", "run `chmod 666 /dev/fuse`")
    } else if !has_helper && !machine.has_capability(CAP_SYS_ADMIN) {
        ("fusermount3 is missing", "install the package fuse3")
    } else if !kernel_has_fast_path(&machine.text("proc/sys/kernel/osrelease")) {
        let found = "this user can mount, but before Linux 6.6 `csdfs run` has no fast path";
        return Finding::lacks(false, found, "use a newer kernel, or libfs");
    } else {
        return Finding::ok("this user can mount");
    };
    Finding::lacks(false, format!("{found}, so --mount will not work"), remedy)
}

pub fn dax(machine: &Machine, directory: Option<&Path>) -> Finding {
    let mut mounts = machine.mounts();
    mounts.retain(|mount| mount.has("dax") || mount.has("dax=always"));
    let mut disks = machine.names("sys/block");
    disks.retain(|disk| machine.text(&format!("sys/block/{disk}/queue/dax")) == "1");
    let remedy = match (mounts.first(), disks.first()) {
        (Some(mount), _) => format!("use a directory under {}", mount.point.display()),
        (None, Some(disk)) => format!("put ext4 or XFS on /dev/{disk}, and mount it with `-o dax`"),
        (None, None) => "with persistent memory, run `ndctl create-namespace --mode fsdax`".into(),
    };
    let Some(directory) = directory else {
        return match mounts.first() {
            Some(mount) => Finding::ok(format!("{} is mounted with DAX", mount.point.display())),
            None => Finding::skip("nothing is mounted with DAX, which only --pmem needs", &remedy),
        };
    };
    let name = directory.display();
    match medium(directory) {
        Ok(Medium::Dax) => Finding::ok(format!("{name} takes MAP_SYNC")),
        Ok(Medium::Emulated) => {
            Finding::lacks(true, format!("{name} is on tmpfs, which a power cut empties"), remedy)
        }
        Ok(Medium::File) => Finding::lacks(
            true,
            format!("{name} refuses MAP_SYNC, so writes wait for msync"),
            remedy,
        ),
        Err(error) => {
            let found = format!("no file can be made in {name}: {error}");
            Finding::lacks(true, found, "give --pmem a writable directory")
        }
    }
}

/// Maps a file that has no name, as the runtime would map a log.
fn medium(directory: &Path) -> io::Result<Medium> {
    // The runtime makes the directory if only its parent exists.
    let parent = directory.parent().filter(|_| !directory.exists());
    let directory = Path::new(".").join(parent.unwrap_or(directory));
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    let file = rustix::fs::open(directory, flags, Mode::RUSR | Mode::WUSR)?;
    LogMapping::medium_of(file.as_fd())
}
