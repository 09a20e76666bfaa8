//! The stack for a drive in another process or machine.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use async_spdk::{App, Device};
use bdev::{Bdev, Link, LinkTraffic};
use bdev_csd::Drive;
use format::Owner;
use format::{BLOCK, Superblock};
use runtime::remote::{Counters, Phase, Remote};

use crate::backing::Backing;
use crate::device;
use crate::host::{DriveStatus, Gauges, Mode, Options, Service, Stack};
use crate::status::Busy;

/// Who this runtime is to its drive.
pub fn owner(service: &Service) -> Result<Owner> {
    let random = || device::random().map(u64::from_ne_bytes);
    // Removing a live runtime's socket frees its seat, and only time stops its writes to a shared namespace.
    let seat = if service.options.far.drive.is_some() { random()? } else { seat(&service.socket)? };
    Ok(Owner { seat, run: random()? })
}

/// Stands for the socket on this boot of this machine. Having bound it, a runtime knows that the
/// last one to do so has ended.
fn seat(socket: &Path) -> Result<u64> {
    let socket = std::path::absolute(socket)?;
    let directory = socket.parent().unwrap_or(&socket).metadata()?;
    let boot = match std::fs::read("/proc/sys/kernel/random/boot_id") {
        Ok(boot) => boot,
        Err(_) => device::random::<16>()?.into(),
    };
    let mut hasher = DefaultHasher::new();
    (boot, directory.dev(), directory.ino(), socket.file_name()).hash(&mut hasher);
    Ok(hasher.finish())
}

/// `base` is the bdev that `--device` names. It is `shared` if it does not lead to the drive.
pub async fn build(
    app: &App,
    (remote, owner): (Rc<Remote>, Owner),
    backing: Backing,
    base: Rc<Device>,
    shared: bool,
    options: &Options,
) -> Result<Stack> {
    let reactor = app.reactor();
    let memory = crate::host::prepare(reactor, remote.clone(), &backing, options).await?;
    let notices = backing.warnings().await;
    remote.claim().await.context("cannot claim the drive")?;

    let link = Rc::new(Link::new(options.baselines.throttle(reactor, remote.clone())));
    let direct = Rc::new(Link::new(base.clone()));
    let mut top: Rc<dyn Bdev> = link.clone();
    if shared {
        check_shared(&*base, &remote, owner).await?;
        top = remote.sharing(direct.clone(), top);
    }
    if options.mode == Mode::Vanilla {
        let drive = Drive::new(reactor.clone(), top, memory.drive_config());
        top = Rc::new(drive.context("cannot start the drive")?.owned_by(owner));
    }

    let app = app.clone();
    let gauges = move || {
        let (report, near) = (remote.report(), direct.traffic());
        let Counters { reconnects, restarts, rewritten_bytes } = remote.counters();
        let state = match remote.phase() {
            Phase::Attached => "attached",
            Phase::Reconnecting => "reconnecting",
            Phase::Lost => "lost",
            Phase::Ended(_) => "fenced",
        };
        Gauges {
            link: link.traffic(),
            media: LinkTraffic {
                commands: report.commands + near.commands,
                flushes: report.flushes + near.flushes,
                bytes_to_drive: report.bytes_written + near.bytes_to_drive,
                bytes_from_drive: report.bytes_read + near.bytes_from_drive,
            },
            busy: Busy::apart(app.busy(), Duration::from_nanos(report.busy_ns)),
            flash: None,
            bdev: Some(super::describe(&base)),
            drive: Some(DriveStatus {
                state: state.into(),
                shared_namespace: shared,
                reconnects,
                restarts,
                rewritten_bytes,
            }),
        }
    };
    Ok(Stack { top, gauges: Box::new(gauges), memory, notices })
}

/// The drive has just recorded `owner`, which even a copy of its namespace would not show.
async fn check_shared(direct: &dyn Bdev, remote: &Remote, owner: Owner) -> Result<()> {
    let (near, far) = (direct.info().name, remote.info().name);
    let first = async {
        // What a killed runtime wrote this way may be in a cache that the drive's flush misses.
        direct.flush().await?;
        direct.read(0, direct.allocate(BLOCK)?).await
    };
    let first = first.await.with_context(|| format!("cannot read {near}"))?;
    ensure!(
        Superblock::decode(&first).is_ok_and(|found| found.owner == owner),
        "{near} is not the namespace of the drive behind {far}; give --device the bdev that is"
    );
    Ok(())
}
