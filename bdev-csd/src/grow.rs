//! Growing a file system that is not being served.
//!
//! All that is written lies past the old end, until one commit names the new layout. A crash leaves
//! the old file system or the new one.

use std::rc::Rc;

use bdev::{Bdev, Handle};
use format::{Extent, Layout, Superblock};

use crate::error::Error;
use crate::media::{Media, RUN_BLOCKS};
use crate::volume::Volume;

/// Grows the file system to `bytes` of `device`, as [`Layout::grown`] lays it out.
pub async fn grow(
    reactor: &Handle,
    device: Rc<dyn Bdev>,
    bytes: u64,
    metadata: Option<u64>,
) -> Result<Layout, Error> {
    let media = Rc::new(Media::new(reactor.clone(), device, 0)?);
    let (old, _) = media.read_superblock().await?;
    old.check_writable()?;
    if old.epoch != 0 {
        return Err(Error::Unrecovered);
    }
    let layout = old.layout.grown(bytes, metadata)?;
    let (has, needs) = (media.device.info().size, layout.end().offset());
    if has < needs {
        return Err(Error::CutShort { has, needs });
    }
    // The copies may differ after a crash, and the older one may need what is overwritten here.
    media.write_superblock(&old).await?;

    let space = Volume::load(media.clone(), old, 0).await?.tree.space.into_inner();
    if layout.metadata != old.layout.metadata {
        let pages = (0..old.layout.metadata.blocks).filter(|&page| space.is_page_used(page as u32));
        let mut pages = pages.peekable();
        while let Some(first) = pages.next() {
            let mut blocks = 1;
            while blocks < RUN_BLOCKS && pages.next_if_eq(&(first + blocks)).is_some() {
                blocks += 1;
            }
            let from = Extent { start: old.layout.metadata.start.plus(first), blocks };
            let run = media.read_run(from).await?.freeze();
            media.device.write(layout.metadata.start.plus(first).offset(), &[run]).await?;
        }
    }
    let volume = Volume::new(media, Superblock { layout, ..old }, space.grown(layout), 0);
    volume.update().finish().await.map(|_| layout)
}
