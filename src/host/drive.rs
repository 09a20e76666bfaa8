//! The steps of `csdfs drive`, which runs the drive alone, for a runtime on the far side of
//! NVMe-oF.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Result;
use async_spdk::App;
use reactor::{Event, Handle, Poller};
use tracing::{info, warn};

use super::options::DriveOptions;
use crate::cli::output::printable;
use crate::spdk::{self, TargetOptions};
use crate::system::interrupt::Interrupts;

/// Exports the drives until a signal comes.
pub fn drive(options: DriveOptions) -> Result<()> {
    options.logging.start();

    // Read the configuration, add the calls that the flags stand for, and check that the machine
    // has room. There is nothing to undo.
    let launch = options.spdk.prepare(options.target.memory_bytes(), |config| {
        let deferred = spdk::drive::take_drive_settings(config);
        options.target.extend(config);
        config.append(deferred);
        TargetOptions::check(config, options.spdk.spdk_rpc_socket.is_some())
    })?;

    // Hold back signals until SPDK runs. This lasts as long as the process.
    let interrupts = Interrupts::catch()?;

    // Add the drive's module to SPDK. This lasts as long as the process.
    let module = spdk::drive::register()?;

    // Launch SPDK, whose configuration makes and exports the drives. Undo: when this task returns,
    // the module disconnects the hosts and removes the drives, and SPDK stops.
    let place = options.target.place();
    options.spdk.launch(launch.clone(), async move |app: App| {
        let quota = spdk::heed_quota(&app, &launch);

        // Let a signal end this task. Undo: the reactor forgets the poller.
        let stop = Stop::on_signal(app.reactor(), interrupts)?;

        // Announce the drives, and serve until stopped.
        app.notices().into_iter().chain(quota).for_each(|notice| warn!("{notice}"));
        if let Some(socket) = &launch.rpc_socket {
            info!("SPDK takes JSON-RPC on {}", printable(socket));
        }
        let drives = module.created();
        let drives = if drives.is_empty() { "no drive yet".into() } else { drives.join(", ") };
        info!("serving {}{place}", printable(drives));
        stop.event.until(|| stop.seen.get()).await;
        Ok(())
    })?;
    info!("stopped");
    Ok(())
}

/// Carries a signal from its thread to the main task.
#[derive(Default)]
struct Stop {
    asked: Arc<AtomicBool>,
    seen: Cell<bool>,
    event: Event,
}

impl Stop {
    fn on_signal(reactor: &Handle, interrupts: Interrupts) -> Result<Rc<Stop>> {
        let stop = Rc::new(Stop::default());
        let (asked, bell) = (stop.asked.clone(), reactor.bell()?);
        interrupts.on_first(move |_| {
            asked.store(true, Ordering::Relaxed);
            bell.ring();
        })?;
        reactor.add_poller(Rc::downgrade(&stop) as _);
        Ok(stop)
    }
}

impl Poller for Stop {
    fn poll(&self) -> bool {
        let is_news = self.asked.load(Ordering::Relaxed) && !self.seen.replace(true);
        if is_news {
            self.event.notify();
        }
        is_news
    }
}
