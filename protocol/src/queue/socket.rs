//! The rules on a socket's path that the runtime and its clients both apply.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// The longest path that a Unix socket address holds.
const MAX_SOCKET_PATH: usize = 107;

/// Why a path must not be used for the socket.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadSocketPath {
    /// There is no path.
    #[error("the socket path is empty; give a path")]
    Empty,
    /// No socket address can hold it.
    #[error("the socket path {0} is longer than {MAX_SOCKET_PATH} bytes; choose a shorter one")]
    TooLong(PathBuf),
    /// Another user could have put a socket of their own there.
    #[error(
        "{0} is not a directory that only you can use; remove it, or choose another socket with \
         CSDFS_SOCKET"
    )]
    NotPrivate(PathBuf),
}

/// The name of the directory that holds the default socket of `uid`.
pub fn private_name(uid: u32) -> String {
    format!("csdfs-{uid}")
}

/// Checks that `socket` fits a socket address. If it lies in a directory named by
/// [`private_name`], gives that directory, which must then pass [`check_private`].
pub fn check_path(socket: &Path, uid: u32) -> Result<Option<&Path>, BadSocketPath> {
    match socket.as_os_str().len() {
        0 => Err(BadSocketPath::Empty),
        1..=MAX_SOCKET_PATH => Ok(socket.parent().filter(|dir| dir.ends_with(private_name(uid)))),
        _ => Err(BadSocketPath::TooLong(socket.into())),
    }
}

/// Checks by its `lstat` that `dir` is a directory closed to everyone but `uid`.
pub fn check_private(dir: &Path, lstat: &Metadata, uid: u32) -> Result<(), BadSocketPath> {
    let private = lstat.is_dir() && lstat.uid() == uid && lstat.mode() & 0o077 == 0;
    if private { Ok(()) } else { Err(BadSocketPath::NotPrivate(dir.into())) }
}
