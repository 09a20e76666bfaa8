//! The steps of `csdfs serve` that come before a host starts, and the embedded host.

use std::path::Path;

use anyhow::{Context, Result};
use reactor::Reactor;
use runtime::session::Listener;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::cluster::Expelled;
use super::options::ServeOptions;
use super::service::{Claims, Service, Settings};
use crate::device::DeviceName;
use crate::stack::{self, Plan};
use crate::system::cpu;
use crate::system::interrupt::Interrupts;

enum Host {
    Embedded,
    #[cfg(feature = "spdk")]
    Spdk,
}

/// Serves on `socket` until stopped. A node that its cluster has left out undoes every step, and
/// then starts again.
pub fn serve(options: ServeOptions, socket: &Path) -> Result<()> {
    serve_once(options, socket)
        .map_err(|error| error.downcast().map_or_else(|error| error, Expelled::rejoin))
}

fn serve_once(options: ServeOptions, socket: &Path) -> Result<()> {
    options.logging.start();

    // Check the options against the build and the machine. There is nothing to undo.
    let host = choose_host(&options)?;
    let plan = options.stack_plan();
    options.cpu.map(cpu::check_pin).transpose()?;
    options.clients.check_one_fits(options.logs.client_bytes())?;
    plan.demand.check(&options.device)?;

    // Hold back signals until there is a server to stop. This lasts as long as the process.
    let interrupts = Interrupts::catch()?;

    // Claim the socket. Undo: remove it and answer `csdfs stop`. The hold delays that until the
    // host has let go of its device.
    let listener = Listener::bind_with_mode(socket, options.clients.socket_mode)?;
    allow_descriptors();
    let _hold = listener.hold();

    // Claim the port of the metrics. Undo: close it.
    let metrics = options.metrics.claim()?;

    // Read the node's certificates and claim its port. Undo: close it.
    let node = options.cluster.claim()?;

    // Claim the directory of the persistent logs. Undo: unlock it.
    let logs = options.logs.claim()?;

    // Check the mount point, and clear it of a dead mount. There is nothing to undo.
    let needs = [Some(socket), options.device.path(), options.logs.pmem.as_deref()];
    let clustered = options.cluster.is_node();
    let mount = options.mount.claim(needs.into_iter().flatten(), options.read_only, clustered)?;

    // Run the host, which takes over the claims and has undone its own steps when it returns.
    let claims = Claims { listener, logs, mount, interrupts, metrics, node };
    let service = Service::new(settings(&options, socket), claims);
    match host {
        Host::Embedded => embedded(&plan, service),
        #[cfg(feature = "spdk")]
        Host::Spdk => super::spdk::run(&options.spdk, options.remote, socket, plan, service),
    }
}

/// The embedded host.
fn embedded(plan: &Plan, service: Service) -> Result<()> {
    // Start the reactor. Undo: drop its tasks.
    let reactor = Reactor::new().context("cannot start the reactor")?;
    reactor.block_on(async {
        // Open the device and build the stack on it. Undo: close and unlock the device.
        let stack = stack::embedded::build(&reactor.handle(), plan).await?;

        service.run("embedded", reactor.handle(), stack).await
    })
}

fn choose_host(options: &ServeOptions) -> Result<Host> {
    if options.spdk.spdk_config.is_some() || matches!(options.device, DeviceName::Spdk(_)) {
        #[cfg(feature = "spdk")]
        return Ok(Host::Spdk);
        #[cfg(not(feature = "spdk"))]
        anyhow::bail!(crate::spdk::NOT_BUILT);
    }
    Ok(Host::Embedded)
}

fn settings(options: &ServeOptions, socket: &Path) -> Settings {
    Settings {
        device: options.device.to_string(),
        socket: socket.to_owned(),
        mode: options.mode,
        cpu: options.cpu,
        clients: options.clients,
        leave_cluster: options.cluster.leave_cluster,
        runtime: options.runtime_config(),
    }
}

/// Lifts the soft limit on descriptors, whose usual value is too low for the most clients.
fn allow_descriptors() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    // If this fails, a client that finds no descriptor is told so.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}
