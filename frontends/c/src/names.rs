//! Directories and links.

use std::ffi::{CString, c_char, c_int, c_void};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use libc::ssize_t;
use libfs::{FileType, RenameMode};

use crate::arguments::{ClientPtr, Sink, Text, needed};
use crate::outcome::{count, errno, status};

/// As mkdir(2).
#[unsafe(no_mangle)]
extern "C" fn csdfs_mkdir(client: ClientPtr, path: Text, mode: u32) -> c_int {
    status(|| needed(client)?.create_dir_with_mode(path.get()?, mode))
}

/// As rmdir(2).
#[unsafe(no_mangle)]
extern "C" fn csdfs_rmdir(client: ClientPtr, path: Text) -> c_int {
    status(|| needed(client)?.remove_dir(path.get()?))
}

/// As unlink(2).
#[unsafe(no_mangle)]
extern "C" fn csdfs_unlink(client: ClientPtr, path: Text) -> c_int {
    status(|| needed(client)?.remove_file(path.get()?))
}

/// As renameat2(2). `flags` is 0, RENAME_NOREPLACE or RENAME_EXCHANGE.
#[unsafe(no_mangle)]
extern "C" fn csdfs_rename(client: ClientPtr, from: Text, to: Text, flags: u32) -> c_int {
    status(|| {
        let mode = match flags {
            0 => RenameMode::Replace,
            libc::RENAME_NOREPLACE => RenameMode::NoReplace,
            libc::RENAME_EXCHANGE => RenameMode::Exchange,
            _ => return Err(errno(libc::EINVAL)),
        };
        needed(client)?.rename_with(from.get()?, to.get()?, mode)
    })
}

/// As link(2).
#[unsafe(no_mangle)]
extern "C" fn csdfs_link(client: ClientPtr, existing: Text, path: Text) -> c_int {
    status(|| needed(client)?.hard_link(existing.get()?, path.get()?))
}

/// As symlink(2).
#[unsafe(no_mangle)]
extern "C" fn csdfs_symlink(client: ClientPtr, target: Text, path: Text) -> c_int {
    status(|| needed(client)?.symlink(target.get()?, path.get()?))
}

/// Gives the length of a link's target, which is not terminated. It is copied unless `len` is 0, and
/// -ERANGE means that it does not fit.
#[unsafe(no_mangle)]
extern "C" fn csdfs_readlink(
    client: ClientPtr,
    path: Text,
    mut buffer: Sink,
    len: usize,
) -> ssize_t {
    count(|| buffer.offer(len, needed(client)?.read_link(path.get()?)?.as_os_str().as_bytes()))
}

/// A name in a directory. A later release may add fields at the end.
#[repr(C)]
struct Entry {
    name: *const c_char,
    ino: u64,
    /// The S_IFMT bits of its mode.
    kind: u32,
}

/// Takes an entry, which lasts until it returns. Anything but 0 ends the listing.
type OnEntry = Option<extern "C" fn(context: *mut c_void, entry: &Entry) -> c_int>;

fn mode_bits(kind: FileType) -> u32 {
    let kinds = [
        (kind.is_dir(), libc::S_IFDIR),
        (kind.is_symlink(), libc::S_IFLNK),
        (kind.is_fifo(), libc::S_IFIFO),
        (kind.is_socket(), libc::S_IFSOCK),
        (kind.is_char_device(), libc::S_IFCHR),
        (kind.is_block_device(), libc::S_IFBLK),
    ];
    kinds.into_iter().find_map(|(is, bits)| is.then_some(bits)).unwrap_or(libc::S_IFREG)
}

/// Lists a directory in the byte order of its names, without "." and "..".
#[unsafe(no_mangle)]
extern "C" fn csdfs_list(
    client: ClientPtr,
    path: Text,
    each: OnEntry,
    context: *mut c_void,
) -> c_int {
    status(|| {
        let each = needed(each)?;
        for entry in needed(client)?.read_dir(path.get()?)? {
            let entry = entry?;
            let (name, kind) = (CString::new(entry.file_name().into_vec())?, entry.file_type()?);
            let entry = Entry { name: name.as_ptr(), ino: entry.ino(), kind: mode_bits(kind) };
            if each(context, &entry) != 0 {
                break;
            }
        }
        Ok(())
    })
}
