//! The preload library, which this command carries and leaves where the loader can find it.
//!
//! It has to be a file: a program's descendants load it again by name, after closing any descriptor
//! and perhaps as another user. So everybody may read it, and nobody else may replace it.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::{env, process};

use anyhow::{Result, bail, ensure};
use rustix::fs::{StatVfsMountFlags, statvfs};
use rustix::process::geteuid;

use crate::cli::output::printable;

const LIBRARY: (&[u8], u64) = csdfs_embed::shared_library!(csdfs_preload);
const PREFIX: &str = "libcsdfs-preload-";

/// Whether `path` is this library, of any version.
pub fn is_ours(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name.as_bytes().starts_with(PREFIX.as_bytes()))
}

pub fn install() -> Result<PathBuf> {
    let (bytes, hash) = LIBRARY;
    ensure!(!bytes.is_empty(), "this build has no preload library; build csdfs for glibc");
    let mut first_failure = None;
    for dir in candidates() {
        let name = format!("{PREFIX}{hash:016x}.so");
        match prepare(&dir).and_then(|dir| store(dir.join(name), bytes)) {
            Ok(path) => return Ok(path),
            Err(error) => first_failure.get_or_insert(format!("{}: {error}", printable(dir))),
        };
    }
    bail!(
        "cannot keep the preload library in {}; set XDG_CACHE_HOME to a directory of your own",
        first_failure.unwrap_or_default()
    )
}

/// Whether users have other numbers here than on the machine.
pub fn is_in_user_namespace() -> bool {
    /// The inode number of the first user namespace.
    const FIRST: u64 = 0xefff_fffd;
    fs::metadata("/proc/self/ns/user").is_ok_and(|namespace| namespace.ino() != FIRST)
}

/// Root's home is closed to the users that its programs become, so it comes second. Temporary files
/// come last, because they may be cleaned away under a program that runs for weeks, and not at all for
/// the machine's root, since another user could then put a library in their place.
fn candidates() -> impl Iterator<Item = PathBuf> {
    let variable = |name| env::var_os(name).map(PathBuf::from).filter(|dir| dir.is_absolute());
    let caches = match variable("XDG_CACHE_HOME") {
        Some(chosen) => [Some(chosen), None],
        None => [
            geteuid().is_root().then(|| "/var/cache".into()),
            variable("HOME").map(|home| home.join(".cache")),
        ],
    };
    let temporary = env::temp_dir().join(format!("csdfs-cache-{}", geteuid().as_raw()));
    let temporary = (!geteuid().is_root() || is_in_user_namespace()).then_some(temporary);
    caches.into_iter().flatten().map(|cache| cache.join("csdfs")).chain(temporary)
}

/// Makes `dir` if it is missing, and gives its real path if that is fit for the library.
fn prepare(dir: &Path) -> io::Result<PathBuf> {
    let missing: Vec<_> = dir.ancestors().take_while(|dir| !dir.exists()).collect();
    if let Some(existing) = dir.ancestors().nth(missing.len()) {
        check_owners(&existing.canonicalize()?, true)?;
    }
    for dir in missing.into_iter().rev() {
        match DirBuilder::new().mode(0o755).create(dir) {
            // The umask must not close it.
            Ok(()) => fs::set_permissions(dir, Permissions::from_mode(0o755))?,
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            Err(error) => return Err(error),
        }
    }
    let dir = dir.canonicalize()?;
    check_owners(&dir, false)?;
    let unfit = |why: String| Err(io::Error::other(why));
    if dir.as_os_str().as_bytes().iter().any(|byte| b": $".contains(byte)) {
        return unfit("LD_PRELOAD cannot hold a colon, a space or a dollar sign".into());
    }
    if statvfs(&dir)?.f_flag.contains(StatVfsMountFlags::NOEXEC) {
        return unfit("it is mounted noexec".into());
    }

    Ok(dir)
}

/// Checks that nobody else can change `dir`, or only add to it if it `is_above` the library's own.
fn check_owners(dir: &Path, is_above: bool) -> io::Result<()> {
    // Whoever owns `/` can replace any program. In a user namespace that may not be user 0.
    let system = fs::metadata("/")?.uid();
    for above in dir.ancestors() {
        let (found, is_above) = (fs::symlink_metadata(above)?, is_above || above != dir);
        let is_trusted =
            [0, geteuid().as_raw()].contains(&found.uid()) || is_above && found.uid() == system;
        let sticky = found.mode() & 0o1000 != 0 && is_above;
        if !is_trusted || found.mode() & 0o022 != 0 && !sticky {
            return Err(io::Error::other(format!("other users can change {}", printable(above))));
        }
    }
    Ok(())
}

/// A copy gets its name only when it is whole and durable, so its length is check enough.
fn store(path: PathBuf, bytes: &[u8]) -> io::Result<PathBuf> {
    match fs::symlink_metadata(&path) {
        Ok(found) if found.is_file() && found.len() == bytes.len() as u64 => return Ok(path),
        Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
        _ => {}
    }
    let draft = path.with_extension(process::id().to_string());
    let _ = fs::remove_file(&draft);
    let written = File::options().write(true).create_new(true).mode(0o400).open(&draft).and_then(
        |mut file| {
            file.write_all(bytes)?;
            file.set_permissions(Permissions::from_mode(0o444))?;
            file.sync_all()?;
            fs::rename(&draft, &path)
        },
    );
    written.map(|()| path).inspect_err(|_| drop(fs::remove_file(&draft)))
}
