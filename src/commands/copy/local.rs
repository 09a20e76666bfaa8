//! The machine's own file systems, as one end of a copy.

use std::ffi::OsString;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{self as unix, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use format::{Superblock, SuperblockError};
use rustix::fs::{AtFlags, CWD, OFlags, Timespec, Timestamps};
use rustix::io::Errno;

use super::side::{Attrs, Side, attrs_of};
use crate::system::files::{data_from, parent_of};

pub struct Local;

impl Side for Local {
    type File = File;

    fn attrs(&self, path: &Path) -> io::Result<Attrs> {
        let file = fs::symlink_metadata(path)?;
        Ok(attrs_of!(file on file.dev()))
    }

    fn names(&self, dir: &Path, names: &mut Vec<OsString>) -> io::Result<()> {
        fs::read_dir(dir)?.try_for_each(|entry| entry.map(|entry| names.push(entry.file_name())))
    }

    fn read_link(&self, path: &Path) -> io::Result<PathBuf> {
        fs::read_link(path)
    }

    fn open(&self, path: &Path) -> io::Result<File> {
        // It may have become a link or a pipe since it was listed.
        let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK;
        File::options().read(true).custom_flags(flags.bits().cast_signed()).open(path)
    }

    fn data_from(&self, file: &File, offset: u64) -> io::Result<Option<u64>> {
        data_from(file, offset)
    }

    fn is_served(&self, path: &Path) -> bool {
        // Other programs lock files too, and those are the user's to replace.
        let is_image = |file: File| {
            let mut block = [0; format::BLOCK];
            file.read_exact_at(&mut block, 0).is_ok()
                && Superblock::decode(&block) != Err(SuperblockError::NotCsdfs)
        };
        self.open(path).is_ok_and(is_image)
            && bdev::lock_device(path, bdev::Access::ReadWrite)
                .is_err_and(|error| error.kind() == io::ErrorKind::ResourceBusy)
    }

    fn create(&self, path: &Path) -> io::Result<File> {
        File::options().write(true).create_new(true).mode(0o600).open(path)
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        fs::create_dir(path)
    }

    fn symlink(&self, target: &Path, path: &Path) -> io::Result<()> {
        unix::symlink(target, path)
    }

    fn hard_link(&self, existing: &Path, path: &Path) -> io::Result<()> {
        fs::hard_link(existing, path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn set_len(&self, file: &File, len: u64) -> io::Result<()> {
        file.set_len(len)
    }

    fn set_owner(&self, path: &Path, (uid, gid): (u32, u32)) -> io::Result<()> {
        unix::lchown(path, Some(uid), Some(gid))
    }

    fn set_mode(&self, path: &Path, mode: u32) -> io::Result<()> {
        fs::set_permissions(path, Permissions::from_mode(mode))
    }

    fn set_times(&self, path: &Path, accessed: SystemTime, modified: SystemTime) -> io::Result<()> {
        let (last_access, last_modification) = (timespec(accessed)?, timespec(modified)?);
        let times = Timestamps { last_access, last_modification };
        Ok(rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW)?)
    }

    fn order_before_rename(&self, file: &File) -> io::Result<()> {
        file.sync_data()
    }

    fn make_durable(&self, path: &Path) -> io::Result<()> {
        match (self.open(path), File::open(parent_of(path))) {
            (Ok(file), Ok(parent)) if file.metadata()?.is_file() => {
                file.sync_all().and_then(|()| parent.sync_all())
            }
            // One call for a whole tree, where an fsync for each file would take minutes.
            (Ok(nearby), _) | (_, Ok(nearby)) => Ok(rustix::fs::syncfs(nearby)?),
            (Err(_), Err(_)) => {
                rustix::fs::sync();
                Ok(())
            }
        }
    }
}

fn timespec(time: SystemTime) -> io::Result<Timespec> {
    let converted = match time.duration_since(UNIX_EPOCH) {
        Ok(after) => Timespec::try_from(after),
        Err(before) => Timespec::try_from(before.duration()).map(|span| -span),
    };
    converted.map_err(|_| Errno::OVERFLOW.into())
}
