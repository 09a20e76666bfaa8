//! The stack over a plain SPDK bdev, which gets a drive in this process.

use std::rc::Rc;

use anyhow::Result;
use async_spdk::App;
use bdev::Bdev;
use bdev_csd::spdk::{CsdBdev, CsdModule};

use super::plan::{Plan, Stack, StackStatus};
use crate::device::Backing;
use crate::status::{BdevStatus, Busy, Mode};

/// Also gives the drive's own bdev, if the mode has one. Dropping that removes it from SPDK.
pub async fn build(
    app: &App,
    module: CsdModule,
    base: Rc<async_spdk::Device>,
    backing: &Backing,
    plan: &Plan,
) -> Result<(Stack, Option<CsdBdev>)> {
    let reactor = app.reactor();
    let (drive, media, memory) = plan.local_drive(reactor, base.clone(), backing).await?;
    let (top, link, drive_bdev): (Rc<dyn Bdev>, _, _) = match plan.mode {
        Mode::Vanilla => (drive.clone(), media.clone(), None),
        Mode::Offload | Mode::Coalesce => {
            let drive_bdev = module.create(app, &base.info().name, drive.clone())?;
            let claimed = Rc::new(module.claim(app, drive_bdev.name()).await?);
            let link = plan.link(reactor, claimed);
            (link.clone(), link, Some(drive_bdev))
        }
    };

    let mut notices = if plan.device.read_only { Vec::new() } else { backing.warnings().await };
    notices.extend(base.remote_bdevs().into_iter().map(|remote| {
        format!("{remote} is across a fabric: fsync is only as durable as its target's flush")
    }));
    let (app, mode) = (app.clone(), plan.mode);
    let status = move || StackStatus {
        link: link.traffic(),
        media: media.traffic(),
        busy: Busy::split(mode, app.busy(), drive.busy()),
        flash: None,
        bdev: Some(describe(&base)),
        drive: None,
    };
    Ok((Stack { top, status: Box::new(status), memory, notices }, drive_bdev))
}

pub(super) fn describe(bdev: &async_spdk::Device) -> BdevStatus {
    let async_spdk::Traits { sector_bytes, max_transfer_bytes, flushes, unmaps, pci, .. } =
        bdev.traits();
    let zero_copy_bytes = bdev.zero_copy_bytes();
    BdevStatus { sector_bytes, max_transfer_bytes, flushes, unmaps, pci, zero_copy_bytes }
}
