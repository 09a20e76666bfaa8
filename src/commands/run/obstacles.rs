//! What would keep a program off the fast path, as far as can be told before it starts. The library
//! tells of what arises later.

use std::env;
use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Access, access};
use rustix::process::{Resource, getgid, getrlimit, getuid};

use crate::cli::output::printable;
use crate::system::mounts::kernel_has_fast_path;

/// With a lower limit the library leaves every descriptor to the program.
const LEAST_DESCRIPTORS: u64 = 128;

/// The first obstacle in this process's own state, with its remedy.
pub fn in_process() -> Option<&'static str> {
    let limit = |resource| getrlimit(resource).current;
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let obstacles = [
        (!kernel_has_fast_path(&release), "it needs Linux 6.6"),
        (limit(Resource::As).is_some(), "the address space is limited; lift `ulimit -v`"),
        (limit(Resource::Data).is_some(), "the data segment is limited; lift `ulimit -d`"),
        (
            limit(Resource::Nofile).is_some_and(|most| most < LEAST_DESCRIPTORS),
            "too few files may be open; raise `ulimit -n` to 128",
        ),
        (
            super::inheritance::lacks_standard_descriptor(),
            "standard input or output is closed; redirect it to /dev/null instead",
        ),
        (
            limit(Resource::Fsize).is_some(),
            "writes cannot take it while `ulimit -f` is set; lift that",
        ),
    ];
    obstacles.into_iter().find(|(holds, _)| *holds).map(|(_, obstacle)| obstacle)
}

/// Why the loader would not put the library into `program`. Its children may still get it.
pub fn in_program(program: &OsStr) -> Option<String> {
    let file = File::open(find(program)?).ok()?;
    let found = file.metadata().ok()?;
    let changes_id = found.mode() & 0o4000 != 0 && found.uid() != getuid().as_raw()
        || found.mode() & 0o2010 == 0o2010 && found.gid() != getgid().as_raw();
    let obstacle = match interpreter(&file)? {
        _ if changes_id => "is set-user-ID or set-group-ID",
        None => "is linked statically",
        Some(loader) if loader.windows(4).any(|part| part == b"musl") => "is built for musl",
        Some(_) => return None,
    };
    Some(format!("{} {obstacle}, so the library cannot be loaded into it", printable(program)))
}

/// The file that `execvp` would run.
fn find(program: &OsStr) -> Option<PathBuf> {
    if program.as_bytes().contains(&b'/') {
        return Some(PathBuf::from(program)).filter(|path| path.is_file());
    }
    let is_runnable = |path: &Path| path.is_file() && access(path, Access::EXEC_OK).is_ok();
    env::split_paths(&env::var_os("PATH")?).map(|dir| dir.join(program)).find(|it| is_runnable(it))
}

/// The path of the loader that a 64-bit little-endian ELF file names, if it names one. Any other
/// file gives `None`.
fn interpreter(file: &File) -> Option<Option<Vec<u8>>> {
    const PT_INTERP: u64 = 3;
    let bytes = |offset: u64, len: u64| {
        let mut bytes = vec![0; len.min(4096) as usize];
        file.read_exact_at(&mut bytes, offset).ok().map(|()| bytes)
    };
    let number = |offset, len| {
        Some(bytes(offset, len)?.iter().rev().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
    };
    (bytes(0, 6)? == b"\x7fELF\x02\x01").then_some(())?;
    let (table, entry_len, entries) = (number(32, 8)?, number(54, 2)?, number(56, 2)?);
    for nth in 0..entries {
        let entry = table.checked_add(nth * entry_len)?;
        if number(entry, 4)? == PT_INTERP {
            return Some(Some(bytes(number(entry + 8, 8)?, number(entry + 32, 8)?)?));
        }
    }
    Some(None)
}
