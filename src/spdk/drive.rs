//! A drive as an SPDK bdev: the module that makes one, and both ends of the link to one.

use std::cell::Cell;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use async_spdk::{App, Config, Device};
use bdev::{Access, Bdev, Vendor};
use bdev_csd::Contents;
use bdev_csd::spdk::{ASK_BACKING, CsdModule, Inspection};
use format::Owner;
use runtime::remote::{Connect, Remote};

use super::admission::{Locks, admit};
use crate::cli::failure;
use crate::device::Backing;
use crate::device::backing::{self, Summary};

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

/// The media of a drive that `bdev_csd_create` has made.
struct Exported {
    backing: Backing,
    /// Searching the media for data can take longer than a command may, so it is done once, at the
    /// start.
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

/// Attaches `owner` to the drive that lies behind the bdev `drive`. `Remote::leave` undoes that.
pub async fn attach(
    app: &App,
    module: CsdModule,
    drive: Rc<Device>,
    owner: Owner,
    timeout: Duration,
) -> Result<Rc<Remote>> {
    let (name, first, handle) = (drive.info().name, Cell::new(Some(drive)), app.clone());
    let context = format!("cannot attach to the drive behind {name}");
    let connect: Connect = Box::new(move || {
        let (first, app, name) = (first.take(), handle.clone(), name.clone());
        Box::pin(async move {
            Ok(match first {
                Some(drive) => drive,
                None => Rc::new(module.claim(&app, &name).await?),
            } as Rc<dyn Bdev>)
        })
    });
    Ok(Rc::new(Remote::attach(app.reactor(), connect, owner, timeout).await.context(context)?))
}
