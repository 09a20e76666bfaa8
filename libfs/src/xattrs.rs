//! Extended attributes.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use format::MAX_NAME;
use format::xattrs::{MAX_BYTES, Request};
use protocol::queue::Call;
use rustix::io::Errno;

use crate::path::bytes;
use crate::{Client, File};

/// Whether setting an extended attribute may make it, or replace it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XattrMode {
    /// Either.
    Any,
    /// It must not exist.
    Create,
    /// It must exist.
    Replace,
}

fn name_of(name: &impl AsRef<OsStr>) -> io::Result<&[u8]> {
    Ok(Some(name.as_ref().as_bytes()).filter(|name| name.len() <= MAX_NAME).ok_or(Errno::RANGE)?)
}

fn set<'a>(
    name: &'a impl AsRef<OsStr>,
    value: &'a [u8],
    mode: XattrMode,
) -> io::Result<Request<'a>> {
    let name = name_of(name)?;
    let exists = (mode != XattrMode::Any).then_some(mode == XattrMode::Replace);
    if value.len() > MAX_BYTES {
        Err(Errno::NOSPC.into())
    } else {
        Ok(Request::Set { name, value, exists })
    }
}

fn names(list: Vec<u8>) -> Vec<OsString> {
    let names = list.split(|&byte| byte == 0).filter(|name| !name.is_empty());
    names.map(|name| OsStr::from_bytes(name).into()).collect()
}

/// Names begin with `user.`, `trusted.` or `security.`. A file's names and values take at most
/// 4 KiB together, counting three more bytes for each; past that comes `ENOSPC`. These functions
/// follow symbolic links.
impl Client {
    fn xattrs(&self, path: &Path, request: Request<'_>) -> io::Result<Vec<u8>> {
        self.connection().call(Call::Xattrs { path: bytes(&path)?, request })
    }

    /// The value of an extended attribute, or `ENODATA`.
    pub fn get_xattr(
        &self,
        path: impl AsRef<Path>,
        name: impl AsRef<OsStr>,
    ) -> io::Result<Vec<u8>> {
        self.xattrs(path.as_ref(), Request::Get { name: name_of(&name)? })
    }

    /// Sets an extended attribute.
    pub fn set_xattr(
        &self,
        path: impl AsRef<Path>,
        name: impl AsRef<OsStr>,
        value: impl AsRef<[u8]>,
        mode: XattrMode,
    ) -> io::Result<()> {
        self.xattrs(path.as_ref(), set(&name, value.as_ref(), mode)?).map(drop)
    }

    /// The names of the extended attributes, in order.
    pub fn list_xattrs(&self, path: impl AsRef<Path>) -> io::Result<Vec<OsString>> {
        self.xattrs(path.as_ref(), Request::List).map(names)
    }

    /// Removes an extended attribute.
    pub fn remove_xattr(&self, path: impl AsRef<Path>, name: impl AsRef<OsStr>) -> io::Result<()> {
        self.xattrs(path.as_ref(), Request::Remove { name: name_of(&name)? }).map(drop)
    }
}

impl File {
    fn xattrs(&self, request: Request<'_>) -> io::Result<Vec<u8>> {
        self.handle().call(|file| Call::FileXattrs { file, request })
    }

    /// As [`Client::get_xattr`].
    pub fn get_xattr(&self, name: impl AsRef<OsStr>) -> io::Result<Vec<u8>> {
        self.xattrs(Request::Get { name: name_of(&name)? })
    }

    /// As [`Client::set_xattr`].
    pub fn set_xattr(
        &self,
        name: impl AsRef<OsStr>,
        value: impl AsRef<[u8]>,
        mode: XattrMode,
    ) -> io::Result<()> {
        self.xattrs(set(&name, value.as_ref(), mode)?).map(drop)
    }

    /// As [`Client::list_xattrs`].
    pub fn list_xattrs(&self) -> io::Result<Vec<OsString>> {
        self.xattrs(Request::List).map(names)
    }

    /// As [`Client::remove_xattr`].
    pub fn remove_xattr(&self, name: impl AsRef<OsStr>) -> io::Result<()> {
        self.xattrs(Request::Remove { name: name_of(&name)? }).map(drop)
    }
}
