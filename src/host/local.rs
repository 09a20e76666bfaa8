//! The drive's logic in this process, over a base device of either host.

use std::rc::Rc;

use anyhow::{Context, Result};
use bdev::{Bdev, Link};
use bdev_csd::{Drive, Overlay};
use reactor::Handle;

use super::budget::Memory;
use super::{Mode, Options};
use crate::backing::Backing;

/// Readies `base` and puts a drive on it. Also gives the link that counts what reaches `base`, and
/// the memory budget.
pub async fn drive(
    reactor: &Handle,
    base: Rc<dyn Bdev>,
    backing: &Backing,
    options: &Options,
) -> Result<(Rc<Drive>, Rc<Link>, Memory)> {
    let below = match options.mode {
        Mode::Vanilla => options.baselines.throttle(reactor, base.clone()),
        Mode::Offload | Mode::Coalesce => base.clone(),
    };
    let media = Rc::new(Link::new(below));
    let (drive, memory) = if options.read_only {
        let overlay = Rc::new(Overlay::new(reactor.clone(), media.clone()).await?);
        let memory = super::prepare(reactor, overlay.clone(), backing, options).await?;
        overlay.limit_to(memory.clients());
        (Drive::salvaging(reactor.clone(), overlay, memory.drive_config()), memory)
    } else {
        let memory = super::prepare(reactor, base, backing, options).await?;
        (Drive::new(reactor.clone(), media.clone(), memory.drive_config()), memory)
    };
    Ok((Rc::new(drive.context("cannot start the drive")?), media, memory))
}
