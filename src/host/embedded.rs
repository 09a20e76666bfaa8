//! The embedded host: the reactor's own loop, over a malloc device, a file or a block device.

use std::rc::Rc;

use anyhow::{Context, Result, bail};
use bdev::{Bdev, Link, Malloc};
use bdev_csd::Flash;
use reactor::{Handle, Reactor};

use super::{Device, Gauges, Mode, Options, Service, Stack, local};
use crate::backing::Backing;
use crate::cgroup::Cgroups;
use crate::cpu::TightQuota;
use crate::device;
use crate::status::Busy;

pub fn run(service: Service) -> Result<()> {
    let reactor = Reactor::new().context("cannot start the reactor")?;
    reactor.block_on(async {
        let stack = build(&reactor.handle(), &service.options).await?;
        super::serve("embedded", reactor.handle(), stack, service).await
    })
}

async fn build(reactor: &Handle, options: &Options) -> Result<Stack> {
    let mut flash = None;
    let (base, mut notices): (Rc<dyn Bdev>, _) = match &options.device {
        Device::Malloc(bytes) => {
            let malloc = Malloc::new(usize::try_from(*bytes)?)
                .with_context(|| format!("cannot allocate {}", options.device))?;
            (Rc::new(malloc), Vec::new())
        }
        &Device::Flash(ftl, bytes) => {
            let model = Flash::new(bytes, ftl, &options.layout(bytes)?)
                .with_context(|| format!("cannot allocate {}", options.device))?;
            (flash.insert(Rc::new(model)).clone(), Vec::new())
        }
        Device::Path(path) => {
            let file = device::open(reactor, path, options.access())?;
            let notices = file.notices().to_vec();
            (file, notices)
        }
        Device::Spdk(_) => {
            bail!("{} needs SPDK's configuration; add --spdk-config", options.device)
        }
    };
    let backing = options.device.path().map(Backing::of_path).unwrap_or_default();
    let (drive, media, memory) = local::drive(reactor, base, &backing, options).await?;
    if !options.read_only {
        notices.extend(backing.warnings().await);
    }
    if let Some(quota) = TightQuota::of(&Cgroups::own(), 1) {
        reactor.spare_cpu();
        notices.push(quota.notice(true));
    }

    let (top, link): (Rc<dyn Bdev>, _) = match options.mode {
        Mode::Vanilla => (drive.clone(), media.clone()),
        Mode::Offload | Mode::Coalesce => {
            let link = Rc::new(Link::new(options.baselines.throttle(reactor, drive.clone())));
            (link.clone(), link)
        }
    };
    let (reactor, mode) = (reactor.clone(), options.mode);
    let gauges = move || Gauges {
        link: link.traffic(),
        media: media.traffic(),
        busy: Busy::split(mode, reactor.busy(), drive.busy()),
        flash: flash.as_ref().map(|flash| flash.status()),
        bdev: None,
        drive: None,
    };
    Ok(Stack { top, gauges: Box::new(gauges), memory, notices })
}
