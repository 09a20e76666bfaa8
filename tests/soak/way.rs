//! The ways into the file system, and how a process that uses one can fail.

use std::io;
use std::os::unix::fs::FileExt;

use libfs::Client;

#[derive(Debug)]
#[allow(dead_code, reason = "the causes are only printed")]
pub enum Fault {
    /// A call failed, as it must once the runtime has gone.
    Failed(io::Error),
    /// A promise is broken.
    Wrong(String),
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Fault {
        Fault::Failed(error)
    }
}

pub type Checked<T = ()> = Result<T, Fault>;

/// As `assert!`, for a function that gives a [`Checked`].
macro_rules! promised {
    ($holds:expr, $($what:tt)*) => {
        if !$holds {
            return Err($crate::way::Fault::Wrong(format!($($what)*)));
        }
    };
}
pub(crate) use promised;

/// Paths are relative to the root.
pub trait Way {
    type File: FileExt;

    /// Opens a file that exists, or a directory unless `write`.
    fn open(&self, path: &str, write: bool) -> io::Result<Self::File>;
    fn create(&self, path: &str) -> io::Result<Self::File>;
    fn read(&self, path: &str) -> io::Result<Vec<u8>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove_file(&self, path: &str) -> io::Result<()>;
    fn set_len(file: &Self::File, len: u64) -> io::Result<()>;
    fn sync(file: &Self::File) -> io::Result<()>;
}

impl Way for Client {
    type File = libfs::File;

    fn open(&self, path: &str, write: bool) -> io::Result<Self::File> {
        libfs::OpenOptions::new().read(true).write(write).open(self, path)
    }

    fn create(&self, path: &str) -> io::Result<Self::File> {
        Client::create(self, path)
    }

    fn read(&self, path: &str) -> io::Result<Vec<u8>> {
        Client::read(self, path)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        Client::rename(self, from, to)
    }

    fn remove_file(&self, path: &str) -> io::Result<()> {
        Client::remove_file(self, path)
    }

    fn set_len(file: &Self::File, len: u64) -> io::Result<()> {
        file.set_len(len)
    }

    fn sync(file: &Self::File) -> io::Result<()> {
        file.sync_all()
    }
}

/// The C library's calls, in a process whose working directory is the mount.
pub struct Posix;

impl Way for Posix {
    type File = std::fs::File;

    fn open(&self, path: &str, write: bool) -> io::Result<Self::File> {
        Self::File::options().read(true).write(write).open(path)
    }

    fn create(&self, path: &str) -> io::Result<Self::File> {
        Self::File::create(path)
    }

    fn read(&self, path: &str) -> io::Result<Vec<u8>> {
        std::fs::read(path)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        std::fs::rename(from, to)
    }

    fn remove_file(&self, path: &str) -> io::Result<()> {
        std::fs::remove_file(path)
    }

    fn set_len(file: &Self::File, len: u64) -> io::Result<()> {
        file.set_len(len)
    }

    fn sync(file: &Self::File) -> io::Result<()> {
        file.sync_data()
    }
}
