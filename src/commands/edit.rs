//! `csdfs mkdir`, `csdfs mv` and `csdfs rm`. Each makes its changes durable before it ends.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use libfs::Client;

use super::paths::for_each;
use crate::cli::output::printable;

#[derive(clap::Args)]
pub struct Mkdir {
    /// Make missing parents too, and accept a directory that exists
    #[arg(short, long)]
    parents: bool,
    /// Directories to make
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

#[derive(clap::Args)]
pub struct Mv {
    /// What to move
    #[arg(required = true, value_name = "FROM")]
    sources: Vec<PathBuf>,
    /// The new name, or an existing directory to move into
    to: PathBuf,
}

#[derive(clap::Args)]
pub struct Rm {
    /// Remove directories, with all that they hold
    #[arg(short, short_alias = 'R', long)]
    recursive: bool,
    /// Accept a path that does not exist
    #[arg(short, long)]
    force: bool,
    /// What to remove
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

pub fn mkdir(client: &Client, args: &Mkdir) -> Result<()> {
    change_each(client, &args.paths, "make", |path| {
        Ok(if args.parents { client.create_dir_all(path) } else { client.create_dir(path) }?)
    })
}

pub fn mv(client: &Client, Mv { sources, to }: &Mv) -> Result<()> {
    let into = client.metadata(to).is_ok_and(|to| to.is_dir());
    if sources.len() > 1 && !into {
        bail!("{} is not a directory; to move several files, name one last", printable(to));
    }
    change_each(client, sources, "move", |from| {
        let name = own_name(from)?;
        let to = if into { to.join(name) } else { to.clone() };
        match client.rename(from, &to) {
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
                bail!("{} is inside it; choose a place outside", printable(to))
            }
            renamed => Ok(renamed?),
        }
    })
}

pub fn rm(client: &Client, args: &Rm) -> Result<()> {
    change_each(client, &args.paths, "remove", |path| {
        own_name(path)?;
        match client.symlink_metadata(path) {
            Err(error) if args.force && error.kind() == io::ErrorKind::NotFound => Ok(()),
            Ok(file) if file.is_dir() && args.recursive => Ok(client.remove_dir_all(path)?),
            Ok(file) if file.is_dir() => bail!("it is a directory; add -r to remove all of it"),
            file => Ok(file.and_then(|_| client.remove_file(path))?),
        }
    })
}

/// The last part of `path`. It is found by hand because `Path` takes `a/.` for `a`.
fn own_name(path: &Path) -> Result<&Path> {
    let mut parts = path.as_os_str().as_bytes().rsplit(|&byte| byte == b'/');
    match parts.find(|part| !part.is_empty()) {
        None | Some(b"." | b"..") => bail!("`/`, `.` and `..` stay; name the entries inside"),
        Some(name) => Ok(Path::new(std::ffi::OsStr::from_bytes(name))),
    }
}

fn change_each(
    client: &Client,
    paths: &[PathBuf],
    verb: &str,
    change: impl FnMut(&Path) -> Result<()>,
) -> Result<()> {
    let changed = for_each(paths, verb, change);
    changed.and(client.sync().context("cannot make the change durable"))
}
