//! The SPDK host: an SPDK application, over any bdev of its configuration.

use std::cell::RefCell;
use std::fs::File;
use std::path::PathBuf;
use std::rc::Rc;

use anyhow::{Context, Result, bail};
use async_spdk::{App, Config};
use bdev::{Access, Bdev, Link};
use bdev_csd::Drive;
use bdev_csd::spdk::{CsdBdev, CsdModule};
use tracing::{info, warn};

use super::{Device, Mode, Options, Service, Stack, preflight};
use crate::output::shown;
use crate::{device, memory};

/// The locks on the files beneath the base bdev. They are held until SPDK has closed those files.
type Locks = Rc<RefCell<Vec<File>>>;

pub fn run(service: Service) -> Result<()> {
    let options = &service.options;
    let (Device::Spdk(base), Some(path)) = (options.device.clone(), options.spdk_config.clone())
    else {
        match options.device {
            Device::Spdk(_) => {
                bail!("{} needs SPDK's configuration; add --spdk-config", options.device)
            }
            _ => bail!("--spdk-config needs one of its bdevs to serve; add --device spdk:BDEV"),
        }
    };
    let config = Config::read(&path).with_context(|| format!("cannot use {}", shown(&path)))?;
    let rpc_socket = options.spdk_rpc_socket.clone().unwrap_or_else(|| {
        let mut beside = service.socket.clone().into_os_string();
        beside.push(".rpc");
        PathBuf::from(beside)
    });
    let application = async_spdk::Options {
        config,
        rpc_socket: Some(rpc_socket.clone()),
        hugepages: !options.spdk_no_huge,
        reactors: 1,
    };
    memory::require(
        application.ordinary_bytes().saturating_add(preflight::caches(options)),
        &format!("{} and the caches", shown(&path)),
        "make its malloc bdevs smaller, or raise vm.nr_hugepages",
    )?;

    let (module, locks) = (CsdModule::register()?, Locks::default());
    let held = locks.clone();
    let main = async move |app: App| {
        let (stack, _drive_bdev) = build(&app, module, &base, &service.options, &held).await?;
        info!("SPDK takes JSON-RPC on {}", shown(&rpc_socket));
        super::serve("spdk", app.reactor().clone(), stack, service).await
    };
    async_spdk::run(application, main)
        .with_context(|| format!("cannot start SPDK with {}", shown(&path)))?
}

async fn build(
    app: &App,
    module: CsdModule,
    name: &str,
    options: &Options,
    locks: &Locks,
) -> Result<(Stack, Option<CsdBdev>)> {
    let reactor = app.reactor();
    let base = module.claim(app, name).await;
    let base = Rc::new(base.with_context(|| format!("cannot serve {}", options.device))?);
    for path in base.files() {
        let lock = bdev::lock_device(&path, Access::ReadWrite);
        locks.borrow_mut().push(lock.map_err(|error| device::cannot_open(&path, error))?);
    }
    device::prepare(reactor, base.clone(), options).await?;

    let throttle = |far| options.baselines.throttle(reactor, far);
    let below = if options.mode == Mode::Vanilla { throttle(base.clone()) } else { base.clone() };
    let media = Rc::new(Link::new(below));
    let drive = Drive::new(reactor.clone(), media.clone(), options.drive_config());
    let drive = Rc::new(drive.context("cannot start the drive")?);
    let (top, link, drive_bdev): (Rc<dyn Bdev>, _, _) = match options.mode {
        Mode::Vanilla => (drive.clone(), media.clone(), None),
        Mode::Offload | Mode::Coalesce => {
            let drive_bdev = module.create(app, &base.info().name, drive.clone())?;
            let far = Rc::new(module.claim(app, drive_bdev.name()).await?);
            let link = Rc::new(Link::new(throttle(far)));
            (link.clone(), link, Some(drive_bdev))
        }
    };

    for notice in app.notices() {
        warn!("{notice}");
    }
    for remote in base.remote_bdevs() {
        warn!("{remote} is across a fabric: fsync is only as durable as its target's flush");
    }
    let drive_busy = Box::new(move || drive.busy());
    Ok((Stack { top, link, media, drive_busy, flash: None }, drive_bdev))
}
