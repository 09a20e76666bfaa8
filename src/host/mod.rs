//! Hosts. A host drives a reactor and builds a [`Stack`] of devices on it; the rest of
//! `csdfs serve` is the same under all of them.

mod application;
mod baselines;
mod budget;
mod clients;
pub mod cluster;
mod embedded;
mod far;
mod local;
mod logs;
mod mount;
mod notify;
mod options;
mod preflight;
#[cfg(feature = "spdk")]
mod spdk;

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, anyhow};
use bdev::{Bdev, LinkTraffic};
use pmem::{Directory, LogStore};
use reactor::Handle;
use runtime::session::{self, Listener, Server, SessionStatus};
use runtime::{FileSystem, StartError};
use tracing::{info, warn};

use crate::backing::Backing;
use crate::interrupt::Interrupts;
use crate::metrics::Endpoint;
use crate::status::{Busy, Status};
use crate::{device, hugepages, output};
pub use application::Application;
use baselines::Baselines;
pub use baselines::bandwidth;
use budget::Memory;
pub use budget::MemoryStatus;
pub use clients::Scheduler;
pub use far::{BdevStatus, DriveStatus};
pub use logs::Pmem;
pub use mount::MountStatus;
pub use options::{Device, Mode, Options, at_least};

/// The devices between the runtime and the media, in the order that the mode asks for.
struct Stack {
    /// What the runtime talks to.
    top: Rc<dyn Bdev>,
    gauges: Box<dyn Fn() -> Gauges>,
    memory: Memory,
    /// What to warn of once the runtime has started.
    notices: Vec<String>,
}

/// What the devices of a [`Stack`] have to say for the status.
struct Gauges {
    /// Between host and drive.
    link: LinkTraffic,
    /// What has reached the base device.
    media: LinkTraffic,
    busy: Busy,
    flash: Option<protocol::status::Flash>,
    bdev: Option<BdevStatus>,
    drive: Option<DriveStatus>,
}

/// What a runtime has claimed before its host starts.
struct Service {
    options: Options,
    socket: PathBuf,
    listener: Listener,
    logs: Option<Directory>,
    mount: Option<mount::Mount>,
    interrupts: Interrupts,
    metrics: Option<Endpoint>,
    node: Option<cluster::Claimed>,
}

/// Serves on `socket` until stopped.
pub fn run(options: Options, socket: &Path) -> Result<()> {
    run_once(options, socket)
        .map_err(|error| error.downcast().map_or_else(|error| error, cluster::Expelled::rejoin))
}

fn run_once(options: Options, socket: &Path) -> Result<()> {
    options.logging.start();
    let host = choose(&options)?;
    preflight::check(&options)?;
    let interrupts = Interrupts::catch()?;
    let listener = Listener::bind_with_mode(socket, options.clients.socket_mode)?;
    preflight::allow_descriptors();
    // `csdfs stop` returns when this is dropped, which is after the host has let go of its device.
    let _hold = listener.hold();
    let metrics = options.metrics.claim()?;
    let node = options.cluster.claim()?;
    let logs = options.logs.open()?;
    let needs = [Some(socket), options.device.path(), options.logs.pmem.as_deref()];
    let mount = options.mount.claim(needs.into_iter().flatten(), &options)?;
    host(Service {
        options,
        socket: socket.to_owned(),
        listener,
        logs,
        mount,
        interrupts,
        metrics,
        node,
    })
}

fn choose(options: &Options) -> Result<fn(Service) -> Result<()>> {
    if options.spdk.spdk_config.is_some() || matches!(options.device, Device::Spdk(_)) {
        #[cfg(feature = "spdk")]
        return Ok(spdk::run);
        #[cfg(not(feature = "spdk"))]
        anyhow::bail!("this csdfs was built without SPDK; build it with `--features spdk`");
    }
    Ok(embedded::run)
}

/// Sees to it that `base` holds a file system, and shares out the memory budget for its size.
async fn prepare(
    reactor: &Handle,
    base: Rc<dyn Bdev>,
    backing: &Backing,
    options: &Options,
) -> Result<Memory> {
    device::prepare(reactor, base.clone(), backing, options).await?;
    // If the superblock cannot be read, the start tries for longer, and says why if it fails.
    let layout = match bdev_csd::superblock(reactor, base.clone()).await {
        Ok(found) => Some(found.layout),
        Err(_) => options.layout(base.info().size).ok(),
    };
    Memory::plan(options, layout.as_ref())
}

/// Recovers the file system on `stack` and serves it until stopped. `host` goes into the status.
async fn serve(host: &'static str, reactor: Handle, stack: Stack, service: Service) -> Result<()> {
    let Service { options, socket, listener, logs, mount, interrupts, metrics, node } = service;
    let (name, top) = (options.device.to_string(), stack.top.clone());
    let volatile = top.info().volatile;
    let nonce = u64::from_ne_bytes(device::random()?);
    let (handle, config) = (reactor.clone(), options.runtime_config(&stack.memory));
    let started = match logs.clone().map(Rc::new) {
        Some(logs) => FileSystem::start_with_logs(handle, top.clone(), config, nonce, logs).await,
        None => FileSystem::start(handle, top.clone(), config, nonce).await,
    };
    let fs = match started {
        Ok(fs) => fs,
        Err(error) => {
            let salvageable = matches!(error, StartError::Drive(_) | StartError::Logs(_))
                && !options.read_only
                && device::may_be_salvaged(&reactor, top).await;
            let way_out = if salvageable { device::WAY_OUT } else { "" };
            return Err(anyhow!("cannot serve {name}: {error}{way_out}"));
        }
    };
    let node = node.map(|node| node.start(&reactor, &fs)).transpose()?;
    if node.is_none() && !options.read_only {
        options.cluster.check_alone(&fs).await.with_context(|| format!("cannot serve {name}"))?;
    }
    // A read-only runtime has read the logs, and leaves them for one that can recover the device.
    let logs = logs.filter(|_| !options.read_only);
    let pmem = logs.as_ref().map(|logs| Pmem::of(logs, options.logs.log_size));

    let memory = stack.memory.clients().clone();
    let status = {
        let (reactor, fs, name, mode) = (reactor.clone(), fs.clone(), name.clone(), options.mode);
        let (scheduler, read_only) = (options.clients.scheduler, options.read_only);
        let (pmem, mount, node) = (pmem.clone(), mount.clone(), node.clone());
        let metrics = metrics.as_ref().map(|endpoint| endpoint.address);
        move |sessions: SessionStatus| {
            let Gauges { link, media, busy, flash, bdev, drive } = (stack.gauges)();
            let status = Status {
                host: host.into(),
                mode,
                scheduler,
                device: name.clone(),
                volatile,
                read_only,
                pmem: pmem.clone(),
                mount: mount.as_ref().and_then(|mount| mount.status(sessions.preloaded_calls)),
                cluster: node.as_ref().map(|node| node.cluster.status()),
                pid: std::process::id(),
                uptime_ns: reactor.now().as_nanos() as u64,
                clients: sessions.clients as u64,
                hugepages: sessions.hugepages,
                connections: sessions.connections,
                latency: sessions.latency,
                metrics,
                memory: stack.memory.status(),
                link: link.into(),
                media: media.into(),
                busy,
                flash,
                bdev,
                drive,
                storage: fs.status(),
            };
            serde_json::to_string(&status).expect("a status has only text keys")
        }
    };
    let (scheduler, limits) = (options.clients.policy(), options.clients.limits());
    let sized = logs.clone().map(|directory| (directory, options.logs.log_size));
    let mount_path = mount.as_ref().map(|mount| mount.path().to_owned());
    let sessions = session::Options {
        scheduler,
        limits,
        memory: memory.clone(),
        logs: sized,
        mount: mount_path,
    };
    let server = Server::start(reactor.clone(), fs, top, listener, sessions, Box::new(status))
        .context("cannot start taking clients")?;
    let (stopper, interrupted) = (server.stopper(), Arc::new(AtomicBool::new(false)));
    let noted = interrupted.clone();
    interrupts.on_first(move |_| {
        noted.store(true, Ordering::Release);
        stopper.stop()
    })?;
    node.iter().for_each(|node| node.stop_at_end(&reactor, server.stopper()));
    let mounted = mount
        .map(|mount| mount.start(socket.clone(), server.stopper(), options.cpu, memory))
        .transpose()?;
    metrics.map(|endpoint| endpoint.start(server.observer())).transpose()?;
    // Only now, so that the threads started above do not compete with the reactor for its CPU.
    if let Some(cpu) = options.cpu {
        preflight::pin(cpu)?;
    }

    stack.notices.iter().for_each(|notice| warn!("{notice}"));
    if volatile {
        warn!(event = "volatile", "{name} is volatile: its files are lost when the runtime ends");
    }
    match pmem {
        Some(pmem) if pmem.is_real() => info!("logs are in {}", output::shown(pmem.to_string())),
        Some(pmem) => warn!("logs are in {}", output::shown(pmem.to_string())),
        None => {}
    }
    let hugepages::Room { bytes, remedy } = hugepages::room(Path::new("/"), hugepages::PAGE_BYTES);
    if bytes < protocol::queue::REGION_BYTES as u64 {
        warn!(
            "no hugepages are free, so clients get ordinary pages; with 3 each they would connect \
             sooner, miss the TLB less and never have their queues swapped out; {remedy}"
        );
    }
    let (mode, socket) = (options.mode.name(), output::shown(socket));
    let device = output::shown(&name);
    let announce = || {
        info!(event = "serving", device, socket, host, mode, "serving {device}");
        notify::ready();
    };
    let stopped = server.run(announce).await;
    let unmounted = mounted.map_or(Ok(()), mount::Mounted::finish);
    stopped.map_err(|errno| {
        anyhow!("{name} did not stop cleanly: {errno}; check the device, then serve it to recover")
    })?;
    // A client that connected during the stop may have been given a log.
    if let Some(Err(error)) = logs.map(|logs| logs.clear()) {
        warn!("the persistent logs are empty but could not be removed: {error}");
    }
    unmounted?;
    node.filter(|_| !interrupted.load(Ordering::Acquire)).map_or(Ok(()), cluster::Node::finish)?;
    info!(event = "stopped", "stopped");
    Ok(())
}
