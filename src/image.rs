//! A file that serves as a device.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};

use anyhow::{Context, Result, bail};
use indicatif::HumanBytes;
use rustix::fs::{FallocateFlags, fallocate, fstatfs};
use rustix::io::{Errno, retry_on_intr};

use crate::memory;

/// Rings up to this size, together, are written ahead: a few seconds' work on an SSD.
const MAX_PREWRITE: u64 = 4 << 30;
const CHUNK: usize = 1 << 20;
const TMPFS_MAGIC: u32 = 0x0102_1994;

/// Lengthens an image to `bytes`.
pub fn extend(file: &File, bytes: u64) -> Result<()> {
    let bytes = bytes.max(file.metadata()?.len());
    allocate(file, bytes)?;
    file.set_len(bytes)?;
    Ok(file.sync_all()?)
}

/// Readies an image of `bytes` for a new file system. The rings, up to `rings_end`, are written: the
/// first write to a merely allocated block changes the metadata of the file system below, which
/// every fsync would then have to wait for.
pub fn renew(file: &File, bytes: u64, rings_end: u64) -> Result<()> {
    allocate(file, bytes)?;
    // A crash must not leave the old superblocks over what is erased next.
    let zeros = vec![0; CHUNK];
    file.write_all_at(&zeros[..2 * format::BLOCK], 0)?;
    file.sync_data()?;
    file.set_len(bytes)?;
    if !is_in_memory(file)? && rings_end <= MAX_PREWRITE {
        for offset in (0..rings_end).step_by(CHUNK) {
            file.write_all_at(&zeros[..CHUNK.min((rings_end - offset) as usize)], offset)?;
        }
    }
    file.sync_all()?;
    // Pages left in the cache would have to be dropped one by one by the runtime's direct writes.
    let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
    Ok(())
}

fn is_in_memory(file: &File) -> io::Result<bool> {
    Ok(fstatfs(file)?.f_type as u32 == TMPFS_MAGIC)
}

/// Gives an image its blocks, so that the file system under it cannot run out of space later.
fn allocate(file: &File, bytes: u64) -> Result<()> {
    let (before, under) = (file.metadata()?, fstatfs(file)?);
    let missing = bytes.saturating_sub(before.blocks() * 512);
    if is_in_memory(file)? {
        memory::require(missing, "an image on tmpfs", "give a smaller --size")?;
    }
    // Asked first, because an allocation that fails keeps what it got and leaves the disk full.
    let free = under.f_bavail.saturating_mul(under.f_frsize as u64);
    if under.f_blocks > 0 && missing > free {
        bail!("its directory has only {} free; give a smaller --size", HumanBytes(free));
    }
    // On Linux 6.1 the end of the probe's io_uring interrupts this on tmpfs, as a signal would.
    match retry_on_intr(|| fallocate(file, FallocateFlags::empty(), 0, bytes)) {
        Ok(()) | Err(Errno::OPNOTSUPP) => Ok(()),
        Err(errno) => {
            file.set_len(before.len())?;
            Err(io::Error::from(errno)).context("cannot allocate its blocks")
        }
    }
}
