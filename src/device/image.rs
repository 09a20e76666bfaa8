//! A file that serves as a device.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};

use anyhow::{Context, Result, bail};
use indicatif::HumanBytes;
use reactor::Handle;
use rustix::fs::{FallocateFlags, fallocate, fstatfs};
use rustix::io::{Errno, retry_on_intr};

use crate::system::files::{data_from, is_tmpfs};
use crate::system::memory;

const CHUNK: usize = 1 << 20;

/// Lengthens an image to `bytes`, unless it is that long already. It is never lengthened by more
/// than the file system under it has room for.
pub fn extend(file: &File, bytes: u64) -> Result<()> {
    if bytes > file.metadata()?.len() {
        check_room(file, bytes)?;
        allocate(file, bytes)?;
        file.set_len(bytes)?;
        file.sync_all()?;
    }
    Ok(())
}

/// Gives an image that is about to be formatted its new length.
pub fn resize(file: &File, bytes: u64) -> Result<()> {
    extend(file, bytes)?;
    // A crash must not leave the old superblocks over what is cut off next.
    file.write_all_at(&[0; 2 * format::BLOCK], 0)?;
    file.sync_data()?;
    file.set_len(bytes)?;
    Ok(file.sync_all()?)
}

/// Gives an image the blocks that it lacks, so that the file system under it cannot run out of space
/// later. If there is no room for them all, it stays sparse.
pub fn fill_holes(file: &File) -> Result<()> {
    let len = file.metadata()?.len();
    if len > 0 && check_room(file, len).is_ok() {
        allocate(file, len)?;
        file.sync_all()?;
    }
    Ok(())
}

/// The bytes of an image that have no blocks.
pub fn missing_bytes(file: &File) -> io::Result<u64> {
    let found = file.metadata()?;
    Ok(found.len().saturating_sub(found.blocks() * 512))
}

pub fn is_in_memory(file: &File) -> io::Result<bool> {
    Ok(is_tmpfs(&fstatfs(file)?))
}

/// Whether every byte in `range` is `fill`. Holes, which read as zeros, are not read.
pub async fn holds_only(
    reactor: &Handle,
    file: &File,
    range: Range<u64>,
    fill: u8,
) -> io::Result<bool> {
    let (blank, mut chunk) = (vec![fill; CHUNK], vec![0; CHUNK]);
    let mut offset = range.start;
    loop {
        if fill == 0 {
            offset = data_from(file, offset)?.unwrap_or(range.end);
        }
        let len = range.end.saturating_sub(offset).min(CHUNK as u64) as usize;
        let read = if len == 0 { 0 } else { file.read_at(&mut chunk[..len], offset)? };
        if read == 0 || chunk[..read] != blank[..read] {
            // Pages left in the cache would have to be dropped one by one by direct writes.
            let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
            return Ok(read == 0);
        }
        offset += read as u64;
        reactor.breathe().await;
    }
}

/// Fails unless the image can have `bytes`. Callers ask before they allocate, because an allocation
/// that fails keeps what it got and leaves the disk full.
fn check_room(file: &File, bytes: u64) -> Result<()> {
    let (missing, under) = (bytes.saturating_sub(file.metadata()?.blocks() * 512), fstatfs(file)?);
    if is_in_memory(file)? {
        memory::require(missing, "an image on tmpfs", "give a smaller --size")?;
    }
    let free = under.f_bavail.saturating_mul(under.f_frsize as u64);
    if under.f_blocks > 0 && missing > free {
        bail!("its directory has only {} free; give a smaller --size", HumanBytes(free));
    }
    Ok(())
}

fn allocate(file: &File, bytes: u64) -> Result<()> {
    let len = file.metadata()?.len();
    // On Linux 6.1 the end of the probe's io_uring interrupts this on tmpfs, as a signal would.
    match retry_on_intr(|| fallocate(file, FallocateFlags::empty(), 0, bytes)) {
        Ok(()) | Err(Errno::OPNOTSUPP) => Ok(()),
        Err(errno) => {
            file.set_len(len)?;
            Err(io::Error::from(errno)).context("cannot allocate its blocks")
        }
    }
}
