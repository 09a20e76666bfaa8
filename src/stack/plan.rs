//! What a stack is to be, what a finished one offers, and the steps that every builder shares.

use std::rc::Rc;

use anyhow::{Context, Result};
use bdev::{Bdev, Link, LinkTraffic};
use bdev_csd::{Drive, Overlay};
use reactor::Handle;

use super::baselines::Baselines;
use super::budget::{Demand, MemoryBudget};
use crate::device::{Backing, Setup};
use crate::status::{BdevStatus, Busy, DriveStatus, Mode};

/// The stack that the options ask for.
pub struct Plan {
    pub device: Setup,
    pub mode: Mode,
    pub baselines: Baselines,
    pub demand: Demand,
}

/// A stack that is ready for a runtime. Dropping it closes its devices.
pub struct Stack {
    /// The device that the runtime talks to.
    pub top: Rc<dyn Bdev>,
    pub status: Box<dyn Fn() -> StackStatus>,
    pub memory: MemoryBudget,
    /// What to warn of once the runtime has started.
    pub notices: Vec<String>,
}

/// What the devices of a [`Stack`] add to the status.
pub struct StackStatus {
    /// What has passed between host and drive.
    pub link: LinkTraffic,
    /// What has reached the base device.
    pub media: LinkTraffic,
    pub busy: Busy,
    pub flash: Option<protocol::status::Flash>,
    pub bdev: Option<BdevStatus>,
    pub drive: Option<DriveStatus>,
}

impl Plan {
    /// Formats or grows `base` as the options ask, and shares out the memory budget for its size.
    pub(super) async fn prepare(
        &self,
        reactor: &Handle,
        base: Rc<dyn Bdev>,
        backing: &Backing,
    ) -> Result<MemoryBudget> {
        self.device.prepare(reactor, base.clone(), backing).await?;
        // If the superblock cannot be read, recovery tries for longer, and says why if it fails.
        let layout = match bdev_csd::superblock(reactor, base.clone()).await {
            Ok(found) => Some(found.layout),
            Err(_) => self.device.layout(base.info().size).ok(),
        };
        MemoryBudget::share_out(&self.demand, &self.device.name, layout.as_ref())
    }

    /// Prepares `base` and puts a drive of this process on it. Also gives the link that counts what
    /// reaches `base`, and the memory budget.
    pub(super) async fn local_drive(
        &self,
        reactor: &Handle,
        base: Rc<dyn Bdev>,
        backing: &Backing,
    ) -> Result<(Rc<Drive>, Rc<Link>, MemoryBudget)> {
        let below = match self.mode {
            Mode::Vanilla => self.baselines.throttle(reactor, base.clone()),
            Mode::Offload | Mode::Coalesce => base.clone(),
        };
        let media = Rc::new(Link::new(below));
        let (drive, memory) = if self.device.read_only {
            let overlay = Rc::new(Overlay::new(reactor.clone(), media.clone()).await?);
            let memory = self.prepare(reactor, overlay.clone(), backing).await?;
            overlay.limit_to(memory.clients());
            (Drive::salvaging(reactor.clone(), overlay, memory.drive_config()), memory)
        } else {
            let memory = self.prepare(reactor, base, backing).await?;
            (Drive::new(reactor.clone(), media.clone(), memory.drive_config()), memory)
        };
        Ok((Rc::new(drive.context("cannot start the drive")?), media, memory))
    }

    /// The link from the runtime to `drive`, which counts what crosses it.
    pub(super) fn link(&self, reactor: &Handle, drive: Rc<dyn Bdev>) -> Rc<Link> {
        Rc::new(Link::new(self.baselines.throttle(reactor, drive)))
    }
}
