//! Attributes.

use std::ffi::c_int;
use std::fs::Permissions;
use std::io;
use std::mem::MaybeUninit;
use std::os::unix::fs::PermissionsExt;

use libfs::Metadata;

use crate::arguments::{ClientPtr, FilePtr, Text, needed};
use crate::outcome::status;

/// A moment, from the start of 1970.
#[repr(C)]
struct Time {
    sec: i64,
    nsec: i64,
}

/// The fields of stat(2), in sizes that no compiler flag changes.
#[repr(C)]
struct Attrs {
    ino: u64,
    size: u64,
    /// In units of 512 bytes.
    blocks: u64,
    nlink: u64,
    rdev: u64,
    atime: Time,
    mtime: Time,
    ctime: Time,
    mode: u32,
    uid: u32,
    gid: u32,
    /// Zeros, which a later release may give a meaning.
    reserved: [u32; 11],
}

fn describe(
    attrs: Option<&mut MaybeUninit<Attrs>>,
    find: impl FnOnce() -> io::Result<Metadata>,
) -> c_int {
    status(|| {
        let (attrs, found) = (needed(attrs)?, find()?);
        attrs.write(Attrs {
            ino: found.ino(),
            size: found.len(),
            blocks: found.blocks(),
            nlink: found.nlink(),
            rdev: found.rdev(),
            atime: Time { sec: found.atime(), nsec: found.atime_nsec() },
            mtime: Time { sec: found.mtime(), nsec: found.mtime_nsec() },
            ctime: Time { sec: found.ctime(), nsec: found.ctime_nsec() },
            mode: found.mode(),
            uid: found.uid(),
            gid: found.gid(),
            reserved: [0; _],
        });
        Ok(())
    })
}

/// As stat(2).
#[unsafe(no_mangle)]
extern "C" fn csdfs_stat(
    client: ClientPtr,
    path: Text,
    attrs: Option<&mut MaybeUninit<Attrs>>,
) -> c_int {
    describe(attrs, || needed(client)?.metadata(path.get()?))
}

/// As lstat(2).
#[unsafe(no_mangle)]
extern "C" fn csdfs_lstat(
    client: ClientPtr,
    path: Text,
    attrs: Option<&mut MaybeUninit<Attrs>>,
) -> c_int {
    describe(attrs, || needed(client)?.symlink_metadata(path.get()?))
}

/// As fstat(2).
#[unsafe(no_mangle)]
extern "C" fn csdfs_fstat(file: FilePtr, attrs: Option<&mut MaybeUninit<Attrs>>) -> c_int {
    describe(attrs, || needed(file)?.metadata())
}

/// As chmod(2).
#[unsafe(no_mangle)]
extern "C" fn csdfs_chmod(client: ClientPtr, path: Text, mode: u32) -> c_int {
    status(|| needed(client)?.set_permissions(path.get()?, Permissions::from_mode(mode)))
}

/// As chown(2): an id of -1 stays as it is.
#[unsafe(no_mangle)]
extern "C" fn csdfs_chown(client: ClientPtr, path: Text, uid: u32, gid: u32) -> c_int {
    status(|| needed(client)?.chown(path.get()?, Some(uid), Some(gid)))
}

/// The size of the file system.
#[repr(C)]
struct Space {
    total_bytes: u64,
    free_bytes: u64,
    total_files: u64,
    free_files: u64,
    /// Zeros, which a later release may give a meaning.
    reserved: [u64; 4],
}

/// As statfs(2).
#[unsafe(no_mangle)]
extern "C" fn csdfs_statfs(client: ClientPtr, space: Option<&mut MaybeUninit<Space>>) -> c_int {
    status(|| {
        let libfs::Statfs { total_bytes, free_bytes, total_files, free_files, .. } =
            needed(client)?.statfs()?;
        needed(space)?.write(Space {
            total_bytes,
            free_bytes,
            total_files,
            free_files,
            reserved: [0; _],
        });
        Ok(())
    })
}
