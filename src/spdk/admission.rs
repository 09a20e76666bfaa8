//! What `serve`, `drive` and `mkfs` all do with an SPDK bdev before they use it: they refuse a stack
//! that could lose data, lock the files beneath it, and find its [`Backing`].

use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::rc::Rc;

use anyhow::{Result, bail};
use async_spdk::{App, Device, Extent, RedundantArray};
use bdev::{Access, Bdev};
use bdev_csd::spdk::misplaced_leg;

use crate::cli::output::printable;
use crate::device::{self, Backing};

/// The locks on the files beneath a bdev. They are to be held until SPDK has closed those files.
#[derive(Clone, Default)]
pub struct Locks(Rc<RefCell<Vec<File>>>);

/// Readies `base` to have the drive's logic in this process.
pub async fn admit(app: &App, base: &Rc<Device>, access: Access, locks: &Locks) -> Result<Backing> {
    let backing = admit_to_format(app, base, access, locks).await?;
    if access == Access::ReadWrite
        && let Some(leg) = misplaced_leg(app.reactor(), base.clone()).await?
    {
        bail!(
            "what is stored on {leg} is not where the file system put it; give the array the same legs, \
             in the same order and with the same strip size, as when it was formatted{}",
            device::SALVAGE_HINT
        );
    }
    Ok(backing)
}

/// As [`admit`], for a caller to whom it does not matter what `base` holds.
pub async fn admit_to_format(
    app: &App,
    base: &Device,
    access: Access,
    locks: &Locks,
) -> Result<Backing> {
    for path in base.files() {
        let lock = bdev::lock_device(&path, access);
        locks.0.borrow_mut().push(lock.map_err(|error| device::cannot_open(&path, error))?);
    }
    match access {
        Access::ReadWrite => refuse_unsafe_stack(app, base).await?,
        Access::ReadOnly => {
            for array in base.redundant_arrays().iter().filter(|array| is_bare_mirror(array)) {
                if !are_legs_alike(app, array).await? {
                    let way = by_one_leg(array, newest_leg(app, array).await);
                    bail!("the legs of {} differ; to reach its files, {way}", array.name);
                }
            }
        }
    }
    let mut backing = Backing::default();
    for extent in base.extents(0..base.info().size).into_iter().filter(|it| !it.in_memory) {
        backing.add(extent.file.as_deref(), extent.range, extent.device_offset);
    }
    Ok(backing)
}

/// Refuses a stack that could lose what is written to it.
pub async fn refuse_unsafe_stack(app: &App, base: &Device) -> Result<()> {
    if let Some(array) = base.redundant_arrays().first() {
        let copy_out = "serve it with --read-only and copy them out";
        let way = match (is_bare_mirror(array), newest_leg(app, array).await) {
            (true, None) => format!("{copy_out}, or {}", by_one_leg(array, None)),
            (true, newest) => by_one_leg(array, newest),
            (false, _) => copy_out.into(),
        };
        bail!(
            "the {} bdev {} could lose synced data, since SPDK does not resync its legs; to reach its \
             files, {way}; for redundancy use Linux's md beneath an aio bdev, or a cluster",
            array.level,
            array.name
        );
    }
    let extents = base.extents(0..base.info().size);
    let overlap =
        |a: &Extent, b: &Extent| a.range.start < b.range.end && b.range.start < a.range.end;
    for (index, a) in extents.iter().enumerate() {
        let twin = extents[..index].iter().find(|b| a.file == b.file && overlap(a, b));
        if let (Some(file), Some(b)) = (&a.file, twin) {
            bail!(
                "{} and {} are both {}; give each leg a file of its own",
                b.leaf,
                a.leaf,
                printable(file)
            );
        }
    }
    Ok(())
}

/// Each leg of such an array is a whole copy, and nothing records which of them has missed writes.
fn is_bare_mirror(array: &RedundantArray) -> bool {
    array.level == "raid1" && !array.has_superblock
}

fn by_one_leg(array: &RedundantArray, newest: Option<&str>) -> String {
    let leg = newest
        .map_or("a leg that never dropped out".into(), |leg| format!("its newest leg, {leg},"));
    format!("remove its bdev_raid_create and use {leg} in place of {}", array.name)
}

/// The leg with the latest commit, if the legs begin with superblocks of csdfs's that differ in that.
async fn newest_leg<'a>(app: &App, array: &'a RedundantArray) -> Option<&'a str> {
    let mut generations = Vec::new();
    for leg in &array.legs {
        if let Ok(device) = Device::open_to_read(app, leg)
            && let Ok(superblock) = bdev_csd::superblock(app.reactor(), Rc::new(device)).await
        {
            generations.push((superblock.generation, leg));
        }
    }
    generations.sort();
    let [(oldest, _), .., (newest, leg)] = generations[..] else { return None };
    (oldest < newest).then_some(leg)
}

async fn are_legs_alike(app: &App, array: &RedundantArray) -> io::Result<bool> {
    const CHUNK: u64 = 1 << 20;
    let size = Device::open_to_read(app, &array.name)?.info().size;
    let legs = array.legs.iter().map(|leg| Device::open_to_read(app, leg));
    let legs = legs.collect::<io::Result<Vec<_>>>()?;
    for offset in (0..size).step_by(CHUNK as usize) {
        let len = CHUNK.min(size - offset) as usize;
        let reads = legs.iter().map(|leg| Ok(leg.read(offset, leg.allocate(len)?)));
        let copies = bdev::Io::all(reads.collect::<io::Result<Vec<_>>>()?).await?;
        if copies.iter().any(|copy| copy[..] != copies[0][..]) {
            return Ok(false);
        }
    }
    Ok(true)
}
