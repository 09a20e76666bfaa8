//! csdfs, as one end of a copy.

use std::ffi::OsString;
use std::fs::Permissions;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use libfs::{Client, File, OpenOptions};

use rustix::io::Errno;

use super::side::{Attrs, Side, attrs_of};

impl Side for Client {
    type File = File;

    fn attrs(&self, path: &Path) -> io::Result<Attrs> {
        let file = self.symlink_metadata(path)?;
        Ok(attrs_of!(file on 0))
    }

    fn names(&self, dir: &Path, names: &mut Vec<OsString>) -> io::Result<()> {
        self.read_dir(dir)?.try_for_each(|entry| entry.map(|entry| names.push(entry.file_name())))
    }

    fn read_link(&self, path: &Path) -> io::Result<PathBuf> {
        Client::read_link(self, path)
    }

    fn open(&self, path: &Path) -> io::Result<File> {
        Client::open(self, path)
    }

    fn data_from(&self, file: &File, offset: u64) -> io::Result<Option<u64>> {
        match file.seek_data(offset) {
            Err(error) if Errno::from_io_error(&error) == Some(Errno::NXIO) => Ok(None),
            found => found.map(Some),
        }
    }

    fn create(&self, path: &Path) -> io::Result<File> {
        OpenOptions::new().write(true).create_new(true).mode(0o600).open(self, path)
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        Client::create_dir(self, path)
    }

    fn symlink(&self, target: &Path, path: &Path) -> io::Result<()> {
        Client::symlink(self, target, path)
    }

    fn hard_link(&self, existing: &Path, path: &Path) -> io::Result<()> {
        Client::hard_link(self, existing, path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        Client::rename(self, from, to)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        Client::remove_file(self, path)
    }

    fn set_len(&self, file: &File, len: u64) -> io::Result<()> {
        file.set_len(len)
    }

    fn set_owner(&self, path: &Path, (uid, gid): (u32, u32)) -> io::Result<()> {
        self.lchown(path, Some(uid), Some(gid))
    }

    fn set_mode(&self, path: &Path, mode: u32) -> io::Result<()> {
        self.set_permissions(path, Permissions::from_mode(mode))
    }

    fn set_times(&self, path: &Path, accessed: SystemTime, modified: SystemTime) -> io::Result<()> {
        self.set_times_nofollow(path, Some(accessed), Some(modified))
    }

    /// csdfs promises this of every rename.
    fn order_before_rename(&self, _: &File) -> io::Result<()> {
        Ok(())
    }

    fn make_durable(&self, _: &Path) -> io::Result<()> {
        self.sync()
    }
}
