//! `csdfs ls`.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use libfs::Client;

use super::paths::for_each;
use super::show::{local_time, mode_text};
use crate::cli::output::Output;

#[derive(clap::Args)]
pub struct Args {
    /// Show the mode, links, owner, group, size and modification time
    #[arg(short, long)]
    long: bool,
    /// Include names that start with a dot
    #[arg(short, long)]
    all: bool,
    /// Directories or files in csdfs
    #[arg(default_value = "/", value_name = "PATH")]
    paths: Vec<PathBuf>,
}

pub fn run(client: &Client, args: &Args, out: &mut Output) -> Result<()> {
    let mut separator = "";
    for_each(&args.paths, "list", |path| {
        let is_dir = client.symlink_metadata(path)?.is_dir()
            || !args.long && client.metadata(path).is_ok_and(|target| target.is_dir());
        let before = std::mem::replace(&mut separator, "\n");
        if !is_dir {
            return entry(client, args, path, path, out);
        }
        if args.paths.len() > 1 {
            out.text(before)?;
            out.name(path)?;
            out.line(":")?;
        }
        for child in client.read_dir(path)? {
            let name = child?.file_name();
            if args.all || !name.as_bytes().starts_with(b".") {
                entry(client, args, &path.join(&name), name.as_ref(), out)?;
            }
        }
        Ok(())
    })
}

fn entry(client: &Client, args: &Args, path: &Path, name: &Path, out: &mut Output) -> Result<()> {
    if !args.long {
        out.name(name)?;
        return out.line("");
    }
    let file = match client.symlink_metadata(path) {
        // Removed since the directory was read.
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        file => file?,
    };
    let (mode, modified) = (mode_text(file.mode()), local_time(file.mtime(), 0, "%F %R"));
    let (links, uid, gid, len) = (file.nlink(), file.uid(), file.gid(), file.len());
    out.text(format_args!("{mode} {links:>3} {uid:>5} {gid:>5} {len:>11} {modified} "))?;
    out.name(name)?;
    if file.is_symlink() {
        out.text(" -> ")?;
        out.name(&client.read_link(path)?)?;
    }
    out.line("")
}
