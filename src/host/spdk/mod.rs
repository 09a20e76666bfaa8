//! The SPDK host: an SPDK application, over any bdev of its configuration.

mod remote;

use std::cell::RefCell;
use std::fs::File;
use std::path::PathBuf;
use std::rc::Rc;

use anyhow::{Context, Result, bail, ensure};
use async_spdk::App;
use bdev::{Bdev, Link};

use bdev_csd::spdk::{CsdBdev, CsdModule, is_drive};
use tracing::{info, warn};

use super::{BdevStatus, Device, Gauges, Mode, Options, Service, Stack, budget, local};
use crate::device;
use crate::output::shown;
use crate::status::Busy;

/// The locks on the files beneath the base bdev. They are held until SPDK has closed those files.
type Locks = Rc<RefCell<Vec<File>>>;

pub fn run(service: Service) -> Result<()> {
    let options = &service.options;
    let name = match (&options.device, &options.spdk.spdk_config) {
        (Device::Spdk(name), Some(_)) => name.clone(),
        (Device::Spdk(_), None) => {
            bail!("{} needs SPDK's configuration; add --spdk-config", options.device)
        }
        _ => bail!("--spdk-config needs one of its bdevs to serve; add --device spdk:BDEV"),
    };
    let mut application = options.spdk.prepare(budget::least(options), |_| Ok(()))?;
    let beside = || {
        let mut beside = service.socket.clone().into_os_string();
        beside.push(".rpc");
        PathBuf::from(beside)
    };
    let rpc_socket = application.rpc_socket.get_or_insert_with(beside).clone();

    let (module, locks) = (CsdModule::register()?, Locks::default());
    let (held, cannot_start) = (locks.clone(), options.spdk.cannot_start());
    let main = async move |app: App| {
        let options = service.options.clone();
        let open = async |name: &str| {
            let device = module.claim(&app, name).await;
            device.map(Rc::new).with_context(|| format!("cannot serve spdk:{name}"))
        };
        let serve = async |stack, service| {
            app.notices().iter().for_each(|notice| warn!("{notice}"));
            info!("SPDK takes JSON-RPC on {}", shown(&rpc_socket));
            super::serve("spdk", app.reactor().clone(), stack, service).await
        };
        let base = open(&name).await?;
        let far = match options.far.drive.as_deref().map(|far| far.trim_start_matches("spdk:")) {
            Some(far) if far != name => {
                let far = open(far).await?;
                ensure!(
                    is_drive(&far),
                    "{} does not lead to a csdfs drive; give --drive the bdev that does",
                    far.info().name
                );
                far
            }
            _ if is_drive(&base) => base.clone(),
            Some(_) => bail!("{name} does not lead to a csdfs drive; leave --drive out"),
            None => {
                let (stack, _drive_bdev) = build(&app, module, base, &options, &held).await?;
                return serve(stack, service).await;
            }
        };
        ensure!(
            !options.read_only,
            "a drive across a link records its runtime on the media, so --read-only cannot use one; \
             serve the drive's own bdev on its machine"
        );
        let shared = !Rc::ptr_eq(&far, &base);
        ensure!(!(shared && is_drive(&base)), "{name} leads to a drive already; leave --drive out");
        let (link, owner) = remote::attach(&app, module, far, &service).await?;
        let served = match remote::build(&app, (link.clone(), owner), base, shared, &options).await
        {
            Ok(stack) => serve(stack, service).await,
            Err(error) => Err(error),
        };
        link.leave().await?;
        served
    };
    async_spdk::run(application, main).context(cannot_start)?
}

/// The stack for a plain bdev, which gets the drive's logic in this process.
async fn build(
    app: &App,
    module: CsdModule,
    base: Rc<async_spdk::Device>,
    options: &Options,
    locks: &Locks,
) -> Result<(Stack, Option<CsdBdev>)> {
    let reactor = app.reactor();
    for path in base.files() {
        let lock = bdev::lock_device(&path, options.access());
        locks.borrow_mut().push(lock.map_err(|error| device::cannot_open(&path, error))?);
    }
    let (drive, media, memory) = local::drive(reactor, base.clone(), options).await?;
    let (top, link, drive_bdev): (Rc<dyn Bdev>, _, _) = match options.mode {
        Mode::Vanilla => (drive.clone(), media.clone(), None),
        Mode::Offload | Mode::Coalesce => {
            let drive_bdev = module.create(app, &base.info().name, drive.clone())?;
            let far = Rc::new(module.claim(app, drive_bdev.name()).await?);
            let link = Rc::new(Link::new(options.baselines.throttle(reactor, far)));
            (link.clone(), link, Some(drive_bdev))
        }
    };

    for remote in base.remote_bdevs() {
        warn!("{remote} is across a fabric: fsync is only as durable as its target's flush");
    }
    let (app, mode) = (app.clone(), options.mode);
    let gauges = move || Gauges {
        link: link.traffic(),
        media: media.traffic(),
        busy: Busy::split(mode, app.busy(), drive.busy()),
        flash: None,
        bdev: Some(describe(&base)),
        drive: None,
    };
    Ok((Stack { top, gauges: Box::new(gauges), memory }, drive_bdev))
}

fn describe(bdev: &async_spdk::Device) -> BdevStatus {
    let async_spdk::Traits { sector_bytes, max_transfer_bytes, flushes, unmaps, pci, .. } =
        bdev.traits();
    let zero_copy_bytes = bdev.zero_copy_bytes();
    BdevStatus { sector_bytes, max_transfer_bytes, flushes, unmaps, pci, zero_copy_bytes }
}
