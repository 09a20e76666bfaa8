//! The JSON-RPC socket that other processes use.
#![allow(unsafe_code)]

use std::ffi::CString;
use std::fs::{self, Permissions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{SocketAddr, UnixStream};
use std::path::Path;

use super::log;

/// Checks that SPDK may have `path`, since it deletes whatever it finds there.
pub fn vet(path: &Path) -> io::Result<()> {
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
        return Ok(());
    };
    Err(io::Error::other(format!("the RPC socket {} {problem}; choose another", path.display())))
}

/// Has SPDK take calls on `path`. Call it on the application thread.
pub fn listen(path: &Path) -> io::Result<()> {
    let address = CString::new(path.as_os_str().as_bytes())?;
    log::hold();
    // SAFETY: SPDK copies the address, and takes null for its default options.
    let code = unsafe { spdk_sys::spdk_rpc_initialize(address.as_ptr(), std::ptr::null()) };
    let cause = log::explain(&log::release());
    if code != 0 {
        return Err(io::Error::other(format!("{cause}; choose another RPC socket")));
    }
    // Whoever can connect can read and write any file as this user, so the umask does not decide.
    fs::set_permissions(path, Permissions::from_mode(0o600))
}
