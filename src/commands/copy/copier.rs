//! Carries out a plan. Each file is made under a temporary name and renamed once it is whole, so
//! a copy that fails leaves the file that was there.

use std::collections::HashMap;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, bail, ensure};
use indicatif::ProgressBar;

use super::plan::{Entry, existing};
use super::side::{Attrs, Damaged, FileType, Side, of_source};
use crate::cli::output::printable;
use crate::system::files::parent_of;
use crate::system::random;

pub const CHUNK: usize = 1 << 20;
/// The smallest run of zeros that becomes a hole.
const BLOCK: usize = 4096;
const PERMISSIONS: u32 = 0o7777;
const SET_ID: u32 = 0o6000;
const OWNER_ALL: u32 = 0o700;

pub struct Copier<'a, S, T> {
    source: &'a S,
    target: &'a T,
    progress: &'a ProgressBar,
    interrupted: &'a AtomicBool,
    temporary_name: String,
    chunk: Vec<u8>,
    /// Where the first name of each hard-linked file went.
    linked: HashMap<(u64, u64), &'a Path>,
    /// Directories stay writable until the end. With each goes the mode that it had, if it existed.
    directories: Vec<(&'a Entry, Option<u32>)>,
}

impl<'a, S: Side, T: Side> Copier<'a, S, T> {
    pub fn new(
        source: &'a S,
        target: &'a T,
        progress: &'a ProgressBar,
        interrupted: &'a AtomicBool,
    ) -> Result<Self> {
        Ok(Copier {
            source,
            target,
            progress,
            interrupted,
            temporary_name: temporary_name()?,
            chunk: vec![0; CHUNK],
            linked: HashMap::new(),
            directories: Vec::new(),
        })
    }

    /// Gives the files that were left out because they are damaged.
    pub fn copy(mut self, entries: &'a [Entry]) -> Result<Vec<&'a PathBuf>> {
        let failed = |entry: &Entry| {
            format!("cannot copy {} to {}", printable(&entry.from), printable(&entry.to))
        };
        let mut damaged = Vec::new();
        let copied = entries.iter().try_for_each(|entry| match self.entry(entry) {
            Err(error) if error.is::<Damaged>() && entries.len() > 1 => {
                damaged.push(&entry.from);
                Ok(())
            }
            done => done.with_context(|| failed(entry)),
        });
        for &(entry, former_mode) in self.directories.iter().rev() {
            if copied.is_ok() {
                self.set_attrs(&entry.to, &entry.attrs).with_context(|| failed(entry))?;
            } else if let Some(mode) = former_mode {
                let _ = self.target.set_mode(&entry.to, mode);
            }
        }
        copied.map(|()| damaged)
    }

    fn entry(&mut self, entry: &'a Entry) -> Result<()> {
        check_interrupt(self.interrupted)?;
        let present = existing(self.target, &entry.to)?;
        match present.map(|present| present.kind()) {
            None | Some(FileType::Directory) if entry.attrs.is_dir() => {
                return self.directory(entry, present);
            }
            None | Some(FileType::RegularFile | FileType::Symlink) if !entry.attrs.is_dir() => {}
            _ => bail!("the target is a file of another type; remove it, or choose another name"),
        }
        ensure!(
            present.is_none() || !self.target.is_served(&entry.to),
            "the target is the device of a running csdfs; choose another name"
        );
        let temporary = parent_of(&entry.to).join(&self.temporary_name);
        let made = self.make(entry, &temporary, present.is_some());
        let placed = made.and_then(|()| Ok(self.target.rename(&temporary, &entry.to)?));
        if placed.is_err() {
            let _ = self.target.remove_file(&temporary);
        }
        placed
    }

    fn directory(&mut self, entry: &'a Entry, present: Option<Attrs>) -> Result<()> {
        let former_mode = present.map(|present| present.mode & PERMISSIONS);
        if present.is_none() {
            self.target.create_dir(&entry.to)?;
        }
        if former_mode.is_none_or(|mode| mode & OWNER_ALL != OWNER_ALL) {
            self.target.set_mode(&entry.to, former_mode.unwrap_or(0) | OWNER_ALL)?;
        }
        self.directories.push((entry, former_mode));
        Ok(())
    }

    /// Makes at `path` a copy of a file or a symbolic link.
    fn make(&mut self, entry: &'a Entry, path: &Path, replacing: bool) -> Result<()> {
        let attrs = &entry.attrs;
        let is_file = attrs.kind() == FileType::RegularFile;
        let end = self.progress.position().saturating_add(if is_file { attrs.len } else { 0 });
        if let Some(first) = attrs.identity.and_then(|identity| self.linked.get(&identity)) {
            self.target.hard_link(first, path)?;
        } else {
            if is_file {
                let (from, to) =
                    (self.source.open(&entry.from).map_err(of_source)?, self.target.create(path)?);
                self.contents(&from, &to, attrs)?;
                if replacing || attrs.identity.is_some() {
                    self.target.order_before_rename(&to)?;
                }
            } else {
                self.target
                    .symlink(&self.source.read_link(&entry.from).map_err(of_source)?, path)?;
            }
            self.set_attrs(path, attrs)?;
            self.linked.extend(attrs.identity.map(|identity| (identity, &*entry.to)));
        }
        self.progress.set_position(end);
        Ok(())
    }

    /// Copies up to the real end, which for a growing or generated file is not the listed one.
    fn contents(&mut self, from: &S::File, to: &T::File, attrs: &Attrs) -> Result<()> {
        let began = self.progress.position();
        let mut offset = 0;
        loop {
            check_interrupt(self.interrupted)?;
            if attrs.sparse {
                match self.source.data_from(from, offset).map_err(of_source)? {
                    Some(data) => offset = data,
                    None => return Ok(self.target.set_len(to, offset.max(attrs.len))?),
                }
            }
            let read = from.read_at(&mut self.chunk, offset).map_err(of_source)?;
            match &self.chunk[..read] {
                [] if attrs.sparse => return Ok(self.target.set_len(to, offset)?),
                [] => return Ok(()),
                data if attrs.sparse => write_around_zeros(to, data, offset)?,
                data => to.write_all_at(data, offset)?,
            }
            offset += read as u64;
            self.progress.set_position(began.saturating_add(offset));
        }
    }

    fn set_attrs(&self, path: &Path, attrs: &Attrs) -> io::Result<()> {
        if rustix::process::geteuid().is_root() {
            // Refused in a user namespace and by some file systems, where the copy is still good.
            let _ = self.target.set_owner(path, attrs.owner);
        }
        if attrs.kind() != FileType::Symlink {
            let mut mode = attrs.mode & PERMISSIONS;
            // A set-id program must not come to run as whoever copied it.
            if mode & SET_ID != 0
                && !attrs.is_dir()
                && self.target.attrs(path)?.owner != attrs.owner
            {
                mode &= !SET_ID;
            }
            self.target.set_mode(path, mode)?;
        }
        self.target.set_times(path, attrs.accessed, attrs.modified)
    }
}

/// What a file is called until it is whole.
pub fn temporary_name() -> Result<String> {
    Ok(format!(".csdfs-{:016x}.part", random::number()?))
}

pub fn check_interrupt(interrupted: &AtomicBool) -> Result<()> {
    ensure!(!interrupted.load(Ordering::Relaxed), "interrupted; run it again to finish");
    Ok(())
}

/// Writes `data` at `offset`, less its blocks of zeros.
fn write_around_zeros(file: &impl FileExt, data: &[u8], offset: u64) -> io::Result<()> {
    let is_zero = |block: &[u8]| block == &[0; BLOCK][..block.len()];
    let mut start = 0;
    while start < data.len() {
        let blocks = data[start..].chunks(BLOCK).take_while(|block| !is_zero(block));
        let end = start + blocks.map(<[u8]>::len).sum::<usize>();
        file.write_all_at(&data[start..end], offset + start as u64)?;
        start = end + BLOCK;
    }
    Ok(())
}
