//! The SPDK host: an SPDK application, over any bdev of its configuration.

mod remote;

use std::path::PathBuf;
use std::rc::Rc;

use anyhow::{Context, Result, bail, ensure};
use async_spdk::{App, Config};
use bdev::{Bdev, Link};

use bdev_csd::spdk::{CsdBdev, CsdModule, is_drive};
use tracing::info;

use super::{
    Application, BdevStatus, Device, Gauges, Mode, Options, Service, Stack, budget, local,
};
use crate::backing::Backing;
use crate::bdevs::{self, Locks};
use crate::output::shown;
use crate::status::Busy;

pub fn run(service: Service) -> Result<()> {
    let options = &service.options;
    let name = match (&options.device, &options.spdk.spdk_config) {
        (Device::Spdk(name), Some(_)) => name.clone(),
        (Device::Spdk(_), None) => {
            bail!("{} needs SPDK's configuration; add --spdk-config", options.device)
        }
        _ => bail!("--spdk-config needs one of its bdevs to serve; add --device spdk:BDEV"),
    };
    let mut settings = Config::default();
    let mut application = options.spdk.prepare(budget::least(options), |config| {
        settings = bdevs::take_drive_settings(config);
        Ok(())
    })?;
    let beside = || {
        let mut beside = service.socket.clone().into_os_string();
        beside.push(".rpc");
        PathBuf::from(beside)
    };
    let rpc_socket = application.rpc_socket.get_or_insert_with(beside).clone();

    let (module, locks) = (bdevs::register()?, Locks::default());
    let (held, cannot_start) = (locks.clone(), options.spdk.cannot_start());
    let launched = application.clone();
    let main = async move |app: App| {
        let quota = Application::heed_quota(&app, &launched);
        let options = service.options.clone();
        let open = async |name: &str| {
            let device = module.claim(&app, name).await;
            device.map(Rc::new).with_context(|| format!("cannot serve spdk:{name}"))
        };
        let serve = async |mut stack: Stack, drive_bdev: Option<CsdBdev>, service| {
            stack.notices.extend(apply(&app, settings, drive_bdev.as_ref()).await?);
            stack.notices.extend(app.notices().into_iter().chain(quota));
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
                let backing = bdevs::admit(&app, &base, options.access(), &held).await;
                let backing = backing.with_context(|| format!("cannot serve spdk:{name}"))?;
                let (stack, drive_bdev) = build(&app, module, base, &backing, &options).await?;
                return serve(stack, drive_bdev, service).await;
            }
        };
        ensure!(
            !options.read_only,
            "a drive across a link records its runtime on the media, so --read-only cannot use one; \
             serve the drive's own bdev on its machine"
        );
        let shared = !Rc::ptr_eq(&far, &base);
        ensure!(!(shared && is_drive(&base)), "{name} leads to a drive already; leave --drive out");
        if shared {
            bdevs::refuse_unsafe_stack(&app, &base).await?;
        }
        let (owner, backing) = (remote::owner(&service)?, Backing::of_drive(far.clone()));
        let link = bdevs::attach(&app, module, far, owner, options.far.drive_timeout).await?;
        let built = remote::build(&app, (link.clone(), owner), backing, base, shared, &options);
        let served = match built.await {
            Ok(stack) => serve(stack, None, service).await,
            Err(error) => Err(error),
        };
        link.leave().await?;
        served
    };
    async_spdk::run(application, main).context(cannot_start)?
}

/// Makes the calls of the configuration that had to wait for the drive's bdev. Gives a warning if some
/// are for a bdev that this runtime does not have.
async fn apply(app: &App, mut settings: Config, drive: Option<&CsdBdev>) -> Result<Option<String>> {
    let name = drive.map(CsdBdev::name);
    let own = settings.extract(|_, params| params.get("name").and_then(|it| it.as_str()) == name);
    app.load(&own).await.context("cannot apply the configuration to the drive's bdev")?;
    Ok((!settings.is_empty()).then(|| {
        "the configuration has settings for a drive's bdev that does not exist with this --device \
         and --mode, so they do nothing; put them on the bdev that --device names"
            .into()
    }))
}

/// The stack for a plain bdev, which gets the drive's logic in this process.
async fn build(
    app: &App,
    module: CsdModule,
    base: Rc<async_spdk::Device>,
    backing: &Backing,
    options: &Options,
) -> Result<(Stack, Option<CsdBdev>)> {
    let reactor = app.reactor();
    let (drive, media, memory) = local::drive(reactor, base.clone(), backing, options).await?;
    let (top, link, drive_bdev): (Rc<dyn Bdev>, _, _) = match options.mode {
        Mode::Vanilla => (drive.clone(), media.clone(), None),
        Mode::Offload | Mode::Coalesce => {
            let drive_bdev = module.create(app, &base.info().name, drive.clone())?;
            let far = Rc::new(module.claim(app, drive_bdev.name()).await?);
            let link = Rc::new(Link::new(options.baselines.throttle(reactor, far)));
            (link.clone(), link, Some(drive_bdev))
        }
    };

    let mut notices = if options.read_only { Vec::new() } else { backing.warnings().await };
    notices.extend(base.remote_bdevs().into_iter().map(|remote| {
        format!("{remote} is across a fabric: fsync is only as durable as its target's flush")
    }));
    let (app, mode) = (app.clone(), options.mode);
    let gauges = move || Gauges {
        link: link.traffic(),
        media: media.traffic(),
        busy: Busy::split(mode, app.busy(), drive.busy()),
        flash: None,
        bdev: Some(describe(&base)),
        drive: None,
    };
    Ok((Stack { top, gauges: Box::new(gauges), memory, notices }, drive_bdev))
}

fn describe(bdev: &async_spdk::Device) -> BdevStatus {
    let async_spdk::Traits { sector_bytes, max_transfer_bytes, flushes, unmaps, pci, .. } =
        bdev.traits();
    let zero_copy_bytes = bdev.zero_copy_bytes();
    BdevStatus { sector_bytes, max_transfer_bytes, flushes, unmaps, pci, zero_copy_bytes }
}
