//! The stack for a drive in another process or machine.

use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use async_spdk::{App, Device};
use bdev::{Bdev, Link, LinkTraffic};
use bdev_csd::Drive;
use format::{BLOCK, Owner, Superblock};
use runtime::remote::{Counters, Phase, Remote};

use super::plan::{Plan, Stack, StackStatus};
use super::spdk::describe;
use crate::device::Backing;
use crate::status::{Busy, DriveStatus, Mode};

/// `base` is the bdev that `--device` names. It is `shared` if it reaches the drive's namespace
/// directly, and not through the drive.
pub async fn build(
    app: &App,
    (remote, owner): (Rc<Remote>, Owner),
    backing: Backing,
    base: Rc<Device>,
    shared: bool,
    plan: &Plan,
) -> Result<Stack> {
    let reactor = app.reactor();
    let memory = plan.prepare(reactor, remote.clone(), &backing).await?;
    let notices = backing.warnings().await;
    remote.claim().await.context("cannot claim the drive")?;

    let link = plan.link(reactor, remote.clone());
    let direct = Rc::new(Link::new(base.clone()));
    let mut top: Rc<dyn Bdev> = link.clone();
    if shared {
        check_shared(&*base, &remote, owner).await?;
        top = remote.sharing(direct.clone(), top);
    }
    if plan.mode == Mode::Vanilla {
        let drive = Drive::new(reactor.clone(), top, memory.drive_config());
        top = Rc::new(drive.context("cannot start the drive")?.owned_by(owner));
    }

    let app = app.clone();
    let status = move || {
        let (report, near) = (remote.report(), direct.traffic());
        let Counters { reconnects, restarts, rewritten_bytes } = remote.counters();
        let state = match remote.phase() {
            Phase::Attached => "attached",
            Phase::Reconnecting => "reconnecting",
            Phase::Lost => "lost",
            Phase::Ended(_) => "fenced",
        };
        StackStatus {
            link: link.traffic(),
            media: LinkTraffic {
                commands: report.commands + near.commands,
                flushes: report.flushes + near.flushes,
                bytes_to_drive: report.bytes_written + near.bytes_to_drive,
                bytes_from_drive: report.bytes_read + near.bytes_from_drive,
            },
            busy: Busy::apart(app.busy(), Duration::from_nanos(report.busy_ns)),
            flash: None,
            bdev: Some(describe(&base)),
            drive: Some(DriveStatus {
                state: state.into(),
                shared_namespace: shared,
                reconnects,
                restarts,
                rewritten_bytes,
            }),
        }
    };
    Ok(Stack { top, status: Box::new(status), memory, notices })
}

/// Fails unless `direct` is the very namespace of the drive. The drive has just recorded `owner` on
/// its media, so even a copy of the namespace would not show that.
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
