//! `csdfs put` from standard input, or from another descriptor such as a shell's `<(…)`.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::path::Path;

use anyhow::{Result, ensure};
use libfs::{Client, OpenOptions};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{FileType, PROC_SUPER_MAGIC, statfs};
use rustix::io::Errno;

use super::copier::{CHUNK, check_interrupt, temporary_name};
use super::plan::{MAX_LINKS, destination, existing};
use super::side::Side;
use crate::system::files::parent_of;
use crate::system::interrupt;

/// How soon a signal is noticed while the source is silent.
const POLL_TIMEOUT: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };

/// The stream that `path` names, if it names one.
pub fn open(path: &Path) -> io::Result<Option<File>> {
    if path == Path::new("-") {
        return Ok(Some(io::stdin().as_fd().try_clone_to_owned()?.into()));
    }
    (names_a_descriptor(path) && !path.is_dir()).then(|| File::open(path)).transpose()
}

/// Whether `path` is a link, such as `/dev/stdin`, that leads through one of `/proc`'s. A copy of
/// the link would mean nothing.
fn names_a_descriptor(path: &Path) -> bool {
    let follow = |link: &std::path::PathBuf| Some(parent_of(link).join(fs::read_link(link).ok()?));
    let links = std::iter::successors(Some(path.to_owned()), follow).take(MAX_LINKS);
    links
        .filter(|link| link.is_symlink())
        .any(|link| statfs(parent_of(&link)).is_ok_and(|found| found.f_type == PROC_SUPER_MAGIC))
}

/// Makes `path` hold all of `source`. A file that is there is replaced once that has ended, and
/// passes on its permissions.
pub fn put(client: &Client, source: File, path: &Path) -> Result<()> {
    let path = destination(client, None, FileType::RegularFile, path)?;
    let present = existing(client, &path)?;
    ensure!(
        present.is_none_or(|it| it.kind() == FileType::RegularFile),
        "the target is not a regular file; name one"
    );
    let (temporary, interrupted) = (parent_of(&path).join(temporary_name()?), interrupt::flag()?);
    let mode = present.map_or(0o666, |_| 0o600);
    let mut target =
        OpenOptions::new().write(true).create_new(true).mode(mode).open(client, &temporary)?;
    let mut fill = || -> Result<()> {
        let mut chunk = vec![0; CHUNK];
        loop {
            let read = read(&source, &mut chunk)?;
            check_interrupt(interrupted)?;
            match read {
                Some(0) => break,
                Some(len) => target.write_all(&chunk[..len])?,
                None => {}
            }
        }
        if let Some(present) = present {
            // Only root may give it away, and the old group's rights are not another's.
            let owned = client.set_owner(&temporary, present.owner);
            let grouped = owned.or_else(|_| client.lchown(&temporary, None, Some(present.owner.1)));
            let kept = if grouped.is_ok() { 0o777 } else { 0o707 };
            client.set_mode(&temporary, present.mode & kept)?;
        }
        Ok(client.rename(&temporary, &path)?)
    };
    fill().inspect_err(|_| _ = client.remove_file(&temporary))?;
    Ok(client.sync()?)
}

/// Gives `None` if nothing has come for a while.
fn read(mut source: &File, into: &mut [u8]) -> io::Result<Option<usize>> {
    match poll(&mut [PollFd::new(source, PollFlags::IN)], Some(&POLL_TIMEOUT)) {
        Ok(0) | Err(Errno::INTR) => Ok(None),
        Ok(_) => source.read(into).map(Some),
        Err(errno) => Err(errno.into()),
    }
}
