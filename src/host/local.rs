//! The drive's logic in this process, over a base device of either host.

use std::rc::Rc;

use anyhow::{Context, Result};
use bdev::{Bdev, Handle, Link};
use bdev_csd::{Drive, Overlay};

use super::{Mode, Options};
use crate::device;

/// Readies `base` and puts a drive on it. Also gives the link that counts what reaches `base`.
pub async fn drive(
    reactor: &Handle,
    base: Rc<dyn Bdev>,
    options: &Options,
) -> Result<(Rc<Drive>, Rc<Link>)> {
    let below = match options.mode {
        Mode::Vanilla => options.baselines.throttle(reactor, base.clone()),
        Mode::Offload | Mode::Coalesce => base.clone(),
    };
    let (media, config) = (Rc::new(Link::new(below)), options.drive_config());
    let drive = if options.read_only {
        let overlay = Rc::new(Overlay::new(reactor.clone(), media.clone()).await?);
        device::prepare(reactor, overlay.clone(), options).await?;
        Drive::salvaging(reactor.clone(), overlay, config)
    } else {
        device::prepare(reactor, base, options).await?;
        Drive::new(reactor.clone(), media.clone(), config)
    };
    Ok((Rc::new(drive.context("cannot start the drive")?), media))
}
