//! Extended attributes.

use std::ffi::c_int;
use std::os::unix::ffi::OsStrExt;

use libc::ssize_t;
use libfs::XattrMode;

use crate::arguments::{Bytes, ClientPtr, Sink, Text, needed};
use crate::outcome::{count, errno, status};

/// As getxattr(2).
#[unsafe(no_mangle)]
extern "C" fn csdfs_getxattr(
    client: ClientPtr,
    path: Text,
    name: Text,
    mut buffer: Sink,
    len: usize,
) -> ssize_t {
    count(|| buffer.offer(len, &needed(client)?.get_xattr(path.get()?, name.get()?)?))
}

/// As setxattr(2).
#[unsafe(no_mangle)]
extern "C" fn csdfs_setxattr(
    client: ClientPtr,
    path: Text,
    name: Text,
    value: Bytes,
    len: usize,
    flags: c_int,
) -> c_int {
    status(|| {
        let mode = match flags {
            0 => XattrMode::Any,
            libc::XATTR_CREATE => XattrMode::Create,
            libc::XATTR_REPLACE => XattrMode::Replace,
            _ => return Err(errno(libc::EINVAL)),
        };
        needed(client)?.set_xattr(path.get()?, name.get()?, value.get(len)?, mode)
    })
}

/// As listxattr(2).
#[unsafe(no_mangle)]
extern "C" fn csdfs_listxattr(
    client: ClientPtr,
    path: Text,
    mut buffer: Sink,
    len: usize,
) -> ssize_t {
    count(|| {
        let names = needed(client)?.list_xattrs(path.get()?)?;
        let terminated: Vec<_> = names.iter().flat_map(|name| [name.as_bytes(), b"\0"]).collect();
        buffer.offer(len, &terminated.concat())
    })
}

/// As removexattr(2).
#[unsafe(no_mangle)]
extern "C" fn csdfs_removexattr(client: ClientPtr, path: Text, name: Text) -> c_int {
    status(|| needed(client)?.remove_xattr(path.get()?, name.get()?))
}
