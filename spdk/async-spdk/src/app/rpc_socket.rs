//! The path of the JSON-RPC socket.

use std::ffi::CString;
use std::fs::{self, Permissions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{SocketAddr, UnixStream};
use std::path::Path;

/// Checks that SPDK may have `path`, since it deletes whatever it finds there.
pub fn vet(path: &Path) -> io::Result<CString> {
    let directory = path.parent().filter(|directory| !directory.as_os_str().is_empty());
    let problem = if SocketAddr::from_pathname(path).is_err() {
        "is too long for a Unix socket"
    } else if path.file_name().is_none() || directory.is_some_and(|directory| !directory.is_dir()) {
        "is not in a directory that exists"
    } else if fs::symlink_metadata(path).is_ok_and(|found| !found.file_type().is_socket()) {
        "exists and is not a socket"
    } else if UnixStream::connect(path).is_ok() {
        "is in use"
    } else {
        return Ok(CString::new(path.as_os_str().as_bytes())?);
    };
    Err(io::Error::other(format!("the RPC socket {} {problem}; choose another", path.display())))
}

/// Whoever can connect can read and write any file as this user, so the umask does not decide.
pub fn make_private(path: &Path) -> io::Result<()> {
    fs::set_permissions(path, Permissions::from_mode(0o600))
}
