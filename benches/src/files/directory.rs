//! A directory to work in and its files, reached through libfs or through the C library.
#![allow(unsafe_code)]

use std::ffi::{CStr, OsStr, OsString};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::{fs, io};

use libfs::Client;

/// An open file of any target.
pub trait File: FileExt + Send {
    fn set_len(&self, len: u64) -> io::Result<()>;
    fn fsync(&self) -> io::Result<()>;
}

impl File for fs::File {
    fn set_len(&self, len: u64) -> io::Result<()> {
        fs::File::set_len(self, len)
    }

    fn fsync(&self) -> io::Result<()> {
        self.sync_all()
    }
}

impl File for libfs::File {
    fn set_len(&self, len: u64) -> io::Result<()> {
        libfs::File::set_len(self, len)
    }

    fn fsync(&self) -> io::Result<()> {
        self.sync_all()
    }
}

/// How the calls reach a file system.
#[derive(Clone)]
pub enum Access {
    Native(Client),
    Kernel,
    /// Through the kernel with O_DIRECT, and with `fdatasync` for `fsync`.
    Direct,
}

#[derive(Clone)]
pub struct Directory {
    pub path: PathBuf,
    pub access: Access,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Open {
    Read,
    Write,
    /// A new file, for reading and writing.
    Create,
}

impl Directory {
    pub fn make_below(&self, name: &str) -> io::Result<Directory> {
        let path = self.path.join(name);
        match &self.access {
            Access::Native(client) => client.create_dir(&path),
            _ => fs::create_dir(&path),
        }?;
        Ok(Directory { path, access: self.access.clone() })
    }

    pub fn list(&self) -> io::Result<Vec<OsString>> {
        match &self.access {
            Access::Native(client) => {
                client.read_dir(&self.path)?.map(|entry| Ok(entry?.file_name())).collect()
            }
            _ => fs::read_dir(&self.path)?.map(|entry| Ok(entry?.file_name())).collect(),
        }
    }

    pub fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        self.access.open(&self.path.join(name), Open::Create)
    }
}

/// These methods take whole paths, so that no time goes into joining them.
impl Access {
    pub fn open(&self, path: &Path, how: Open) -> io::Result<Box<dyn File>> {
        let (read, write, create) = (how != Open::Write, how != Open::Read, how == Open::Create);
        let mut options = fs::File::options();
        options.read(read).write(write).create_new(create);
        Ok(match self {
            Access::Native(client) => {
                let mut options = libfs::OpenOptions::new();
                Box::new(options.read(read).write(write).create_new(create).open(client, path)?)
            }
            Access::Kernel => Box::new(options.open(path)?),
            Access::Direct => Box::new(Direct(options.custom_flags(libc::O_DIRECT).open(path)?)),
        })
    }

    pub fn remove(&self, path: &Path) -> io::Result<()> {
        match self {
            Access::Native(client) => client.remove_file(path),
            _ => fs::remove_file(path),
        }
    }

    /// The length that `stat` gives. The standard library would call `statx`, and copy the path.
    pub fn len(&self, path: &CStr) -> io::Result<u64> {
        if let Access::Native(client) = self {
            return Ok(client.metadata(OsStr::from_bytes(path.to_bytes()))?.len());
        }
        let mut found = MaybeUninit::uninit();
        // SAFETY: the path ends with a NUL, and `found` has room for the result.
        if unsafe { libc::stat(path.as_ptr(), found.as_mut_ptr()) } != 0 {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: a call that succeeds fills it in.
        Ok(unsafe { found.assume_init_ref() }.st_size as u64)
    }
}

struct Direct(fs::File);

impl FileExt for Direct {
    fn read_at(&self, into: &mut [u8], offset: u64) -> io::Result<usize> {
        self.0.read_at(into, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        self.0.write_at(bytes, offset)
    }
}

impl File for Direct {
    fn set_len(&self, len: u64) -> io::Result<()> {
        self.0.set_len(len)
    }

    fn fsync(&self) -> io::Result<()> {
        self.0.sync_data()
    }
}
