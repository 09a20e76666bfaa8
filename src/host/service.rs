//! The steps of `csdfs serve` that both hosts take once they have a stack of devices.

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, anyhow};
use bdev::Bdev;
use pmem::{Directory, LogStore};
use reactor::Handle;
use runtime::session::{self, Listener, Server, Stopper};
use runtime::{FileSystem, StartError};
use tracing::{info, warn};

use super::clients::ClientOptions;
use super::cluster::{self, ClaimedNode, Node};
use super::mount::{ClaimedMount, MountThread};
use super::reporter::Reporter;
use crate::cli::output::printable;
use crate::device;
use crate::metrics::Endpoint;
use crate::stack::Stack;
use crate::status::{Mode, PmemStatus};
use crate::system::interrupt::Interrupts;
use crate::system::{cpu, hugepages, random, systemd};

/// The options that still matter once the stack is built.
pub struct Settings {
    /// The name of the device, for messages and the status.
    pub device: String,
    pub socket: PathBuf,
    pub mode: Mode,
    pub cpu: Option<usize>,
    pub clients: ClientOptions,
    pub leave_cluster: bool,
    pub runtime: runtime::Config,
}

/// What was claimed before the host started. Dropping it gives all of that up.
pub struct Claims {
    pub listener: Listener,
    pub logs: Option<Directory>,
    pub mount: Option<ClaimedMount>,
    pub interrupts: Interrupts,
    pub metrics: Option<Endpoint>,
    pub node: Option<ClaimedNode>,
}

/// A runtime that lacks only its stack of devices. A host cannot look inside.
pub struct Service {
    settings: Settings,
    claims: Claims,
}

impl Service {
    pub fn new(settings: Settings, claims: Claims) -> Service {
        Service { settings, claims }
    }

    /// Recovers the file system on `stack`, and serves it until stopped. `host` goes into the
    /// status.
    ///
    /// If a step fails before the server runs, the file system is dropped without being stopped.
    /// The next start recovers it, as it would after a crash.
    pub async fn run(self, host: &'static str, reactor: Handle, stack: Stack) -> Result<()> {
        let Stack { top, status, memory, notices } = stack;
        let Settings { device, socket, mode, cpu, clients, leave_cluster, runtime } = self.settings;
        let Claims { listener, logs, mount, interrupts, metrics, node } = self.claims;
        let (read_only, log_bytes) = (runtime.read_only, runtime.log_bytes);
        let volatile = top.info().volatile;

        // Recover the file system. Undo: the server stops it.
        let fs = recover(&reactor, &device, &top, memory.runtime_config(runtime), &logs).await?;

        // Join the cluster, or check that the device is in none. Undo: the node leaves when the file
        // system stops.
        let node = node.map(|node| node.start(&reactor, &fs)).transpose()?;
        if node.is_none() && !read_only {
            let alone = cluster::check_alone(&fs, leave_cluster).await;
            alone.with_context(|| format!("cannot serve {device}"))?;
        }

        // Keep the persistent logs for the clients. Undo: `remove_logs`, below. A read-only runtime
        // has read them, and leaves them for one that can recover the device.
        let logs = logs.filter(|_| !read_only);
        let pmem = logs.as_ref().map(|logs| PmemStatus::of(logs, log_bytes));

        // Start the server. Undo: `Server::run` finishes the clients' commands and closes their
        // files.
        let client_memory = memory.clients().clone();
        let sessions = session::Options {
            scheduler: clients.policy(),
            limits: clients.limits(),
            memory: client_memory.clone(),
            logs: logs.clone().map(|directory| (directory, log_bytes)),
            mount: mount.as_ref().map(|mount| mount.path().to_owned()),
        };
        let reporter = Reporter {
            host,
            mode,
            scheduler: clients.scheduler,
            device: device.clone(),
            volatile,
            read_only,
            pmem: pmem.clone(),
            metrics: metrics.as_ref().map(Endpoint::feed),
            reactor: reactor.clone(),
            fs: fs.clone(),
            mount: mount.clone(),
            node: node.clone(),
            stack: status,
            memory,
        };
        let answer = Box::new(move |sessions| reporter.answer(sessions));
        let server = Server::start(reactor.clone(), fs, top.clone(), listener, sessions, answer)
            .context("cannot start taking clients")?;

        // Let a signal, or the end of the node's membership, stop the server. There is nothing to
        // undo.
        let interrupted = stop_on_signal(interrupts, server.stopper())?;
        node.iter().for_each(|node| node.stop_at_end(&reactor, server.stopper()));

        // Mount. Undo: the mount ends with the server, and `MountThread::finish` waits for that.
        let mounted = mount
            .map(|mount| mount.start(socket.clone(), server.stopper(), cpu, client_memory))
            .transpose()?;

        // Serve the metrics. Their thread lasts as long as the process.
        metrics.map(|endpoint| endpoint.start(server.observer())).transpose()?;

        // Pin the reactor. This comes last, so that the threads above do not inherit its CPU.
        cpu.map(cpu::pin).transpose()?;

        // Serve until stopped. The service is announced once the mount, if there is one, is up.
        warn_of_limits(&notices, volatile.then_some(&device), pmem);
        let stopped = server.run(|| announce(&device, &socket, host, mode)).await;

        // Undo the rest. The logs are removed only after a clean stop, which has emptied them.
        let unmounted = mounted.map_or(Ok(()), MountThread::finish);
        stopped.map_err(|errno| {
            anyhow!(
                "{device} did not stop cleanly: {errno}; check the device, then serve it to recover"
            )
        })?;
        remove_logs(logs);
        unmounted?;
        node.filter(|_| !interrupted.load(Ordering::Acquire)).map_or(Ok(()), Node::finish)?;
        info!(event = "stopped", "stopped");
        Ok(())
    }
}

/// Starts the file system on `top`, which replays its rings and the persistent `logs`.
async fn recover(
    reactor: &Handle,
    name: &str,
    top: &Rc<dyn Bdev>,
    config: runtime::Config,
    logs: &Option<Directory>,
) -> Result<FileSystem> {
    let read_only = config.read_only;
    let nonce = random::number()?;
    let handle = reactor.clone();
    let started = match logs.clone().map(Rc::new) {
        Some(logs) => FileSystem::start_with_logs(handle, top.clone(), config, nonce, logs).await,
        None => FileSystem::start(handle, top.clone(), config, nonce).await,
    };
    match started {
        Ok(fs) => Ok(fs),
        Err(error) => {
            let salvageable = matches!(error, StartError::Drive(_) | StartError::Logs(_))
                && !read_only
                && device::may_be_salvaged(reactor, top.clone()).await;
            let hint = if salvageable { device::SALVAGE_HINT } else { "" };
            Err(anyhow!("cannot serve {name}: {error}{hint}"))
        }
    }
}

/// Gives a flag that says whether a signal has come.
fn stop_on_signal(interrupts: Interrupts, stopper: Stopper) -> Result<Arc<AtomicBool>> {
    let interrupted = Arc::new(AtomicBool::new(false));
    let noted = interrupted.clone();
    interrupts.on_first(move |_| {
        noted.store(true, Ordering::Release);
        stopper.stop()
    })?;
    Ok(interrupted)
}

/// Warns of all that makes this runtime less durable or slower than its user may expect.
fn warn_of_limits(notices: &[String], volatile_device: Option<&str>, pmem: Option<PmemStatus>) {
    notices.iter().for_each(|notice| warn!("{notice}"));
    if let Some(name) = volatile_device {
        warn!(event = "volatile", "{name} is volatile: its files are lost when the runtime ends");
    }
    match pmem {
        Some(pmem) if pmem.is_real() => info!("logs are in {}", printable(pmem.to_string())),
        Some(pmem) => warn!("logs are in {}", printable(pmem.to_string())),
        None => {}
    }
    let hugepages::Room { bytes, remedy } = hugepages::room(Path::new("/"), hugepages::PAGE_BYTES);
    if bytes < protocol::queue::REGION_BYTES as u64 {
        warn!(
            "no hugepages are free, so clients get ordinary pages; with 3 each they would connect \
             sooner, miss the TLB less and never have their queues swapped out; {remedy}"
        );
    }
}

/// Tells the log and the service manager that the runtime is up.
fn announce(device: &str, socket: &Path, host: &str, mode: Mode) {
    let (device, socket) = (printable(device), printable(socket));
    info!(event = "serving", device, socket, host, mode = mode.name(), "serving {device}");
    systemd::ready();
}

/// Removes the logs that are left. A client that connected during the stop may have been given one.
fn remove_logs(logs: Option<Directory>) {
    if let Some(Err(error)) = logs.map(|logs| logs.clear()) {
        warn!("the persistent logs are empty but could not be removed: {error}");
    }
}
