//! The stack of the embedded host, over a malloc device, modelled flash, a file or a block device.

use std::rc::Rc;

use anyhow::{Context, Result, bail};
use bdev::{Bdev, Malloc};
use bdev_csd::Flash;
use reactor::Handle;

use super::plan::{Plan, Stack, StackStatus};
use crate::device::{self, Backing, DeviceName};
use crate::status::{Busy, Mode};
use crate::system::cgroup::Cgroups;
use crate::system::cpu::TightQuota;

pub async fn build(reactor: &Handle, plan: &Plan) -> Result<Stack> {
    let mut flash = None;
    let (base, mut notices): (Rc<dyn Bdev>, _) = match &plan.device.name {
        DeviceName::Malloc(bytes) => {
            let malloc = Malloc::new(usize::try_from(*bytes)?)
                .with_context(|| format!("cannot allocate {}", plan.device.name))?;
            (Rc::new(malloc), Vec::new())
        }
        &DeviceName::Flash(ftl, bytes) => {
            let model = Flash::new(bytes, ftl, &plan.device.layout(bytes)?)
                .with_context(|| format!("cannot allocate {}", plan.device.name))?;
            (flash.insert(Rc::new(model)).clone(), Vec::new())
        }
        DeviceName::Path(path) => {
            let file = device::open(reactor, path, plan.device.access())?;
            let notices = file.notices().to_vec();
            (file, notices)
        }
        DeviceName::Spdk(_) => {
            bail!("{} needs SPDK's configuration; add --spdk-config", plan.device.name)
        }
    };
    let backing = plan.device.name.path().map(Backing::of_path).unwrap_or_default();
    let (drive, media, memory) = plan.local_drive(reactor, base, &backing).await?;
    if !plan.device.read_only {
        notices.extend(backing.warnings().await);
    }
    if let Some(quota) = TightQuota::of(&Cgroups::own(), 1) {
        reactor.spare_cpu();
        notices.push(quota.notice(true));
    }

    let (top, link): (Rc<dyn Bdev>, _) = match plan.mode {
        Mode::Vanilla => (drive.clone(), media.clone()),
        Mode::Offload | Mode::Coalesce => {
            let link = plan.link(reactor, drive.clone());
            (link.clone(), link)
        }
    };
    let (reactor, mode) = (reactor.clone(), plan.mode);
    let status = move || StackStatus {
        link: link.traffic(),
        media: media.traffic(),
        busy: Busy::split(mode, reactor.busy(), drive.busy()),
        flash: flash.as_ref().map(|flash| flash.status()),
        bdev: None,
        drive: None,
    };
    Ok(Stack { top, status: Box::new(status), memory, notices })
}
