//! What there is to copy and where it goes, found before anything is changed.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use rustix::io::Errno;

use super::side::{Attrs, Damaged, FileType, Side, of_source};
use crate::cli::output::printable;
use crate::system::files::parent_of;

/// As many symbolic links in a row as Linux follows.
pub const MAX_LINKS: usize = 40;

pub struct Entry {
    pub from: PathBuf,
    pub to: PathBuf,
    pub attrs: Attrs,
}

pub struct Plan {
    /// Where the top of the copy goes.
    pub root: PathBuf,
    /// A directory comes before what it holds.
    pub entries: Vec<Entry>,
    /// Devices, pipes and sockets, which are not copied.
    pub special: Vec<PathBuf>,
    /// Files whose attributes are lost, and directories that have lost names.
    pub damaged: Vec<PathBuf>,
}

impl Plan {
    pub fn new(source: &impl Side, from: &Path, target: &impl Side, to: &Path) -> Result<Plan> {
        let top = source.attrs(from).with_context(|| format!("cannot read {}", printable(from)))?;
        let root = destination(target, from.file_name(), top.kind(), to)
            .with_context(|| format!("cannot copy to {}", printable(to)))?;
        let mut pending = vec![Entry { from: from.into(), to: root.clone(), attrs: top }];
        let mut plan = Plan { root, entries: Vec::new(), special: Vec::new(), damaged: Vec::new() };
        while let Some(entry) = pending.pop() {
            if entry.attrs.is_dir() {
                let mut names = Vec::new();
                plan.unless_damaged(&entry.from, source.names(&entry.from, &mut names))?;
                names.sort_unstable();
                for name in names.iter().rev() {
                    let from = entry.from.join(name);
                    let attrs = plan.unless_damaged(&from, source.attrs(&from))?;
                    pending.extend(attrs.map(|attrs| Entry {
                        from,
                        to: entry.to.join(name),
                        attrs,
                    }));
                }
            }
            match entry.attrs.kind() {
                FileType::Directory | FileType::RegularFile | FileType::Symlink => {
                    plan.entries.push(entry);
                }
                _ => plan.special.push(entry.from),
            }
        }
        Ok(plan)
    }

    fn unless_damaged<T>(&mut self, path: &Path, read: io::Result<T>) -> Result<Option<T>> {
        match read.map_err(of_source) {
            Err(error) if error.is::<Damaged>() => {
                self.damaged.push(path.into());
                Ok(None)
            }
            read => read.map(Some).with_context(|| format!("cannot read {}", printable(path))),
        }
    }

    /// The length of all regular files together.
    pub fn bytes(&self) -> u64 {
        let files = self.entries.iter().filter(|entry| entry.attrs.kind() == FileType::RegularFile);
        files.fold(0, |sum, entry| sum.saturating_add(entry.attrs.len))
    }
}

/// The attributes of `path`, if there is such a file.
pub fn existing(side: &impl Side, path: &Path) -> io::Result<Option<Attrs>> {
    match side.attrs(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        attrs => attrs.map(Some),
    }
}

/// Resolves `to` as `cp` does: through symbolic links, and into a directory for what is not one
/// and has a `name`.
pub fn destination(
    target: &impl Side,
    name: Option<&OsStr>,
    kind: FileType,
    to: &Path,
) -> Result<PathBuf> {
    let is_dir = kind == FileType::Directory;
    let mut to = to.to_owned();
    for _ in 0..MAX_LINKS {
        let Some(present) = existing(target, &to)? else {
            if existing(target, parent_of(&to))?.is_none() {
                bail!("there is no directory {}; make it first", printable(parent_of(&to)));
            }
            if !is_dir && to.as_os_str().as_bytes().ends_with(b"/") {
                bail!("there is no such directory; make it first, or leave out the last slash");
            }
            return Ok(to);
        };
        match (present.kind(), name) {
            (FileType::Symlink, _) if kind != FileType::Symlink => {
                to = parent_of(&to).join(target.read_link(&to)?);
            }
            (FileType::Directory, Some(name)) if !is_dir => return Ok(to.join(name)),
            _ => return Ok(to),
        }
    }
    Err(io::Error::from(Errno::LOOP).into())
}
