//! Listing a directory.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{io, vec};

use format::Open;
use protocol::queue::Call;

use crate::engine::{Connection, Handle};
use crate::os::Socket;
use crate::path::bytes;
use crate::{File, FileType};

/// The entries of a directory, fetched in batches. An entry that is there throughout the listing
/// is given exactly once, whatever else is added or removed.
#[derive(Debug)]
pub struct ReadDir {
    dir: File,
    path: Arc<Path>,
    batch: vec::IntoIter<format::DirEntry>,
    /// The name after which the next batch starts; `None` at the end.
    after: Option<Vec<u8>>,
}

impl ReadDir {
    pub(crate) fn open(connection: &Arc<Connection<Socket>>, path: &Path) -> io::Result<ReadDir> {
        let how = Open { read: true, directory: true, ..Open::default() };
        let dir = File::new(Handle::open(connection, bytes(&path)?, how)?, Default::default());
        Ok(ReadDir { dir, path: path.into(), batch: Default::default(), after: Some(Vec::new()) })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }
}

impl Iterator for ReadDir {
    type Item = io::Result<DirEntry>;

    fn next(&mut self) -> Option<io::Result<DirEntry>> {
        if self.batch.len() == 0 {
            let after = &self.after.take()?;
            let fetched = self.dir.handle().call(|file| Call::ReadDir { file, after });
            let batch: Vec<format::DirEntry> = match fetched {
                Ok(batch) => batch,
                Err(error) => return Some(Err(error)),
            };
            self.after = batch.last().map(|last| last.name.clone());
            self.batch = batch.into_iter();
        }
        Some(Ok(DirEntry { entry: self.batch.next()?, dir: self.path.clone() }))
    }
}

/// A name in a directory.
#[derive(Clone, Debug)]
pub struct DirEntry {
    dir: Arc<Path>,
    entry: format::DirEntry,
}

impl DirEntry {
    /// The name alone.
    pub fn file_name(&self) -> OsString {
        OsStr::from_bytes(&self.entry.name).into()
    }

    /// The path that was listed, joined with the name.
    pub fn path(&self) -> PathBuf {
        self.dir.join(OsStr::from_bytes(&self.entry.name))
    }

    /// The type, without following a symbolic link. It has the signature of its namesake in
    /// [`std::fs`], but never fails.
    pub fn file_type(&self) -> io::Result<FileType> {
        Ok(FileType::new(self.entry.target.kind))
    }

    /// The inode number.
    pub fn ino(&self) -> u64 {
        self.entry.target.ino.0
    }
}
