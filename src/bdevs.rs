//! What `serve`, `drive` and `mkfs` all do with an SPDK bdev before they use it: they refuse a stack
//! that could lose data, lock the files beneath it, and find its [`Backing`].

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use async_spdk::{App, Config, Device, Extent, RedundantArray};
use bdev::{Access, Bdev, Vendor};
use bdev_csd::Contents;
use bdev_csd::spdk::{ASK_BACKING, CsdModule, Inspection, misplaced_leg};
use format::Owner;
use runtime::remote::{Connect, Remote};

use crate::backing::{self, Backing, Summary};
use crate::output::shown;
use crate::{device, failure};

/// The locks on the files beneath a bdev. They are to be held until SPDK has closed those files.
#[derive(Clone, Default)]
pub struct Locks(Rc<RefCell<Vec<File>>>);

/// Adds the module `csd` to SPDK.
pub fn register() -> Result<CsdModule> {
    Ok(CsdModule::register(inspect_for_export)?)
}

/// Takes out of `config` the calls that change a drive's bdev which it does not create, as the rate
/// limit in a saved configuration does. They have to wait until that bdev exists.
pub fn take_drive_settings(config: &mut Config) -> Config {
    let (whole, prefix) = (config.clone(), CsdModule::drive_name(""));
    let by_default = |params: serde_json::Value| {
        params["base_bdev_name"]
            .as_str()
            .filter(|_| params["name"].is_null())
            .map(CsdModule::drive_name)
    };
    let unnamed: Vec<_> = whole.params("bdev_csd_create").filter_map(by_default).collect();
    config.extract(|method, params| {
        let name = params.get("name").and_then(|name| name.as_str()).unwrap_or("");
        let is_created = whole.creates(name) || unnamed.iter().any(|drive| drive == name);
        SETTINGS.contains(&method) && name.starts_with(&prefix) && !is_created
    })
}

/// SPDK's methods that change a bdev of any kind.
const SETTINGS: [&str; 5] = [
    "bdev_set_qos_limit",
    "bdev_enable_histogram",
    "bdev_set_qd_sampling_period",
    "bdev_reset_iostat",
    "bdev_examine",
];

/// Readies `base` to have the drive's logic in this process.
pub async fn admit(app: &App, base: &Rc<Device>, access: Access, locks: &Locks) -> Result<Backing> {
    let backing = admit_to_format(app, base, access, locks).await?;
    if access == Access::ReadWrite
        && let Some(leg) = misplaced_leg(app.reactor(), base.clone()).await?
    {
        bail!(
            "what is stored on {leg} is not where the file system put it; give the array the same legs, \
             in the same order and with the same strip size, as when it was formatted{}",
            device::WAY_OUT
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
                shown(file)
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

/// The media of a drive that `bdev_csd_create` has made.
struct Exported {
    backing: Backing,
    /// The search can take longer than a command may, so it is made once, at the start.
    held_data: bool,
    _locks: Locks,
}

fn inspect_for_export(app: App, base: Rc<Device>) -> Inspection {
    let inspect = async move {
        let locks = Locks::default();
        let backing = admit(&app, &base, Access::ReadWrite, &locks).await?;
        // A device that cannot be read is for its runtime to report.
        let contents = backing.contents(app.reactor(), &*base).await.unwrap_or(Contents::Other);
        if contents == Contents::Csdfs {
            backing.warnings().await.iter().for_each(|warning| tracing::warn!("{warning}"));
        }
        let held_data = !matches!(contents, Contents::Blank(_));
        anyhow::Ok(Rc::new(Exported { backing, held_data, _locks: locks }) as _)
    };
    Box::pin(async { inspect.await.map_err(for_rpc) })
}

fn for_rpc(error: anyhow::Error) -> io::Error {
    let kind = error.downcast_ref::<io::Error>().map_or(io::ErrorKind::Other, io::Error::kind);
    io::Error::new(kind, failure::describe(&error))
}

/// The question that has a drive allocate its images. Any other only asks.
const ALLOCATE: u32 = 1;
/// The bits of the answer.
const HELD_DATA: u32 = 1;
const SPARSE: u32 = 2;
const ON_FILE_SYSTEM: u32 = 4;

impl bdev_csd::spdk::Backing for Exported {
    fn answer(&self, question: u32) -> io::Result<u32> {
        if question == ALLOCATE {
            self.backing.allocate_images().map_err(for_rpc)?;
        }
        let Summary { is_sparse, is_on_file_system, .. } = self.backing.summarise_images()?;
        let bits =
            [(self.held_data, HELD_DATA), (is_sparse, SPARSE), (is_on_file_system, ON_FILE_SYSTEM)];
        Ok(bits.into_iter().filter_map(|(is_set, bit)| is_set.then_some(bit)).sum())
    }
}

impl backing::Drive for Device {
    fn ask(&self, allocate: bool) -> Pin<Box<dyn Future<Output = io::Result<Summary>> + '_>> {
        Box::pin(async move {
            let cdw12 = if allocate { ALLOCATE } else { 0 };
            let question = Vendor { opcode: ASK_BACKING, cdw12, cdw13: 0, session: 0 };
            let (bits, _) = self.vendor(question, self.allocate(0)?).await?;
            let [held_data, is_sparse, is_on_file_system] =
                [HELD_DATA, SPARSE, ON_FILE_SYSTEM].map(|bit| bits & bit != 0);
            Ok(Summary { held_data, is_sparse, is_on_file_system })
        })
    }
}

/// Takes the drive that lies behind the bdev `far`, for `owner`.
pub async fn attach(
    app: &App,
    module: CsdModule,
    far: Rc<Device>,
    owner: Owner,
    patience: Duration,
) -> Result<Rc<Remote>> {
    let (name, first, handle) = (far.info().name, Cell::new(Some(far)), app.clone());
    let context = format!("cannot attach to the drive behind {name}");
    let connect: Connect = Box::new(move || {
        let (first, app, name) = (first.take(), handle.clone(), name.clone());
        Box::pin(async move {
            Ok(match first {
                Some(far) => far,
                None => Rc::new(module.claim(&app, &name).await?),
            } as Rc<dyn Bdev>)
        })
    });
    Ok(Rc::new(Remote::attach(app.reactor(), connect, owner, patience).await.context(context)?))
}
