//! The steps of the SPDK host, which serves a bdev of SPDK's configuration.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, Result, bail, ensure};
use async_spdk::{App, Config, Device};
use bdev::Bdev;
use bdev_csd::spdk::{CsdBdev, CsdModule, is_drive};
use format::Owner;
use tracing::info;

use super::options::RemoteOptions;
use super::service::Service;
use crate::cli::output::printable;
use crate::device::{Backing, DeviceName};
use crate::spdk::admission::{self, Locks};
use crate::spdk::{self, SpdkOptions, drive};
use crate::stack::{self, Plan, Stack};
use crate::system::random;

pub fn run(
    options: &SpdkOptions,
    remote: RemoteOptions,
    socket: &Path,
    plan: Plan,
    service: Service,
) -> Result<()> {
    // Read the configuration, and check that the machine has room for it. There is nothing to undo.
    let name = bdev_name(&plan.device.name, options)?;
    let mut deferred = Config::default();
    let mut launch = options.prepare(plan.demand.least(), |config| {
        deferred = drive::take_drive_settings(config);
        Ok(())
    })?;
    let rpc_socket = launch.rpc_socket.get_or_insert_with(|| rpc_socket_beside(socket)).clone();

    // Add the drive's module to SPDK. This lasts as long as the process.
    let module = drive::register()?;

    // Make a place for the locks on the files beneath the bdev. Undo: unlock them. That happens out
    // here, after SPDK has closed the files.
    let locks = Locks::default();
    let held_locks = locks.clone();

    // Launch SPDK. Undo: it stops when this task returns.
    let socket = socket.to_owned();
    options.launch(launch.clone(), async move |app: App| {
        let quota = spdk::heed_quota(&app, &launch);

        // The last step on either stack: make the calls that waited for the drive's bdev, and
        // serve.
        let serve = async |mut stack: Stack, drive_bdev: Option<CsdBdev>, service: Service| {
            stack.notices.extend(apply(&app, deferred, drive_bdev.as_ref()).await?);
            stack.notices.extend(app.notices().into_iter().chain(quota));
            info!("SPDK takes JSON-RPC on {}", printable(&rpc_socket));
            service.run("spdk", app.reactor().clone(), stack).await
        };

        // Claim the bdev, and the one that leads to a remote drive, if any. Undo: close them.
        let base = claim(&app, module, &name).await?;
        let Some(drive) = find_drive(&app, module, &base, &name, remote.bdev()).await? else {
            // Check the bdev, and lock its files.
            let backing = admission::admit(&app, &base, plan.device.access(), &held_locks).await;
            let backing = backing.with_context(|| format!("cannot serve spdk:{name}"))?;

            // Build the stack, with a drive in this process. Undo: remove the drive's bdev.
            let (stack, drive_bdev) =
                stack::spdk::build(&app, module, base, &backing, &plan).await?;
            return serve(stack, drive_bdev, service).await;
        };

        // Check that a remote drive can be used in this way. There is nothing to undo.
        let shared = !Rc::ptr_eq(&drive, &base);
        check_remote(&app, &base, &name, shared, plan.device.read_only).await?;

        // Attach to the drive. Undo: `leave`, below, whether or not the later steps succeed.
        let owner = owner(&socket, remote.bdev().is_some())?;
        let backing = Backing::of_drive(drive.clone());
        let link = drive::attach(&app, module, drive, owner, remote.drive_timeout).await?;

        // Build the stack on the link. Undo: close its bdevs.
        let built = stack::remote::build(&app, (link.clone(), owner), backing, base, shared, &plan);
        let served = match built.await {
            Ok(stack) => serve(stack, None, service).await,
            Err(error) => Err(error),
        };
        link.leave().await?;
        served
    })
}

fn bdev_name(device: &DeviceName, options: &SpdkOptions) -> Result<String> {
    match (device, &options.spdk_config) {
        (DeviceName::Spdk(name), Some(_)) => Ok(name.clone()),
        (DeviceName::Spdk(_), None) => {
            bail!("{device} needs SPDK's configuration; add --spdk-config")
        }
        _ => bail!("--spdk-config needs one of its bdevs to serve; add --device spdk:BDEV"),
    }
}

fn rpc_socket_beside(socket: &Path) -> PathBuf {
    let mut path = socket.as_os_str().to_owned();
    path.push(".rpc");
    path.into()
}

async fn claim(app: &App, module: CsdModule, name: &str) -> Result<Rc<Device>> {
    let device = module.claim(app, name).await;
    device.map(Rc::new).with_context(|| format!("cannot serve spdk:{name}"))
}

/// The bdev that leads to a remote drive: the one that `--drive` has `named`, or `base` itself.
/// There is none if `base`, which is called `name`, is a plain bdev.
async fn find_drive(
    app: &App,
    module: CsdModule,
    base: &Rc<Device>,
    name: &str,
    named: Option<&str>,
) -> Result<Option<Rc<Device>>> {
    match named {
        Some(named) if named != name => {
            let drive = claim(app, module, named).await?;
            ensure!(
                is_drive(&drive),
                "{} does not lead to a csdfs drive; give --drive the bdev that does",
                drive.info().name
            );
            Ok(Some(drive))
        }
        _ if is_drive(base) => Ok(Some(base.clone())),
        Some(_) => bail!("{name} does not lead to a csdfs drive; leave --drive out"),
        None => Ok(None),
    }
}

/// `base` is `shared` if it is to reach the drive's namespace directly, and not through the drive.
async fn check_remote(
    app: &App,
    base: &Device,
    name: &str,
    shared: bool,
    read_only: bool,
) -> Result<()> {
    ensure!(
        !read_only,
        "a drive across a link records its runtime on the media, so --read-only cannot use one; \
         serve the drive's own bdev on its machine"
    );
    if shared {
        ensure!(!is_drive(base), "{name} leads to a drive already; leave --drive out");
        admission::refuse_unsafe_stack(app, base).await?;
    }
    Ok(())
}

/// Who this runtime is to its drive. A runtime with the same `seat` as the last one takes the drive
/// over without waiting.
fn owner(socket: &Path, may_share: bool) -> Result<Owner> {
    // A live runtime's socket can be removed and bound again, and the drive cannot fence its writes
    // to a shared namespace. The next runtime must then wait for it to time out, so each gets a new
    // seat.
    let seat = if may_share { random::number()? } else { socket_identity(socket)? };
    Ok(Owner { seat, run: random::number()? })
}

/// A number that stands for the socket on this boot of this machine. Having bound it, a runtime
/// knows that the last one to do so has ended.
fn socket_identity(socket: &Path) -> Result<u64> {
    let socket = std::path::absolute(socket)?;
    let directory = socket.parent().unwrap_or(&socket).metadata()?;
    let boot = match std::fs::read("/proc/sys/kernel/random/boot_id") {
        Ok(boot) => boot,
        Err(_) => random::bytes::<16>()?.into(),
    };
    let mut hasher = DefaultHasher::new();
    (boot, directory.dev(), directory.ino(), socket.file_name()).hash(&mut hasher);
    Ok(hasher.finish())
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
