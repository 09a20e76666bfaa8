//! Growing a file system that is not being served.
//!
//! All that is written lies past the old end, until one commit names the new layout. A crash leaves
//! the old file system or the new one.

use std::io;
use std::rc::Rc;

use bdev::{Bdev, Handle};
use format::{DeviceBlock, Extent, Layout, Superblock};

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
        copy(&media, pages, old.layout.metadata.start, layout.metadata.start).await?;
    }
    let volume = Volume::new(media, Superblock { layout, ..old }, space.grown(layout), 0);
    volume.update().finish().await.map(|_| layout)
}

/// Copies `pages` of a region, and reads both sides again: the original is about to be given up.
/// Comparing, unlike checking the tree, lets a device with a damaged page grow.
async fn copy(
    media: &Media,
    pages: impl Iterator<Item = u64>,
    from: DeviceBlock,
    to: DeviceBlock,
) -> io::Result<()> {
    let mut pages = pages.peekable();
    while let Some(first) = pages.next() {
        let mut blocks = 1;
        while blocks < RUN_BLOCKS && pages.next_if_eq(&(first + blocks)).is_some() {
            blocks += 1;
        }
        let [from, to] = [from, to].map(|region| Extent { start: region.plus(first), blocks });
        let run = media.read_run(from).await?.freeze();
        media.device.write(to.start.offset(), &[run]).await?;
        let original = media.read_all(from).await?;
        if original != media.read_all(to).await? {
            return Err(io::Error::other(
                "a copy of the metadata reads back wrong, so nothing was grown",
            ));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use bdev::{Buf, BufMut, Info, Io, Malloc, Reactor};
    use format::Sizes;

    use super::*;
    use crate::{NewFs, mkfs, superblock};

    const OLD: u64 = 32 << 20;

    /// Silently loses every write past the old end.
    struct Forgetful(Rc<Malloc>);

    impl Bdev for Forgetful {
        fn info(&self) -> Info {
            self.0.info()
        }

        fn read(&self, offset: u64, into: BufMut) -> Io<BufMut> {
            self.0.read(offset, into)
        }

        fn write(&self, offset: u64, parts: &[Buf]) -> Io<()> {
            if offset < OLD { self.0.write(offset, parts) } else { Io::ready(Ok(())) }
        }

        fn flush(&self) -> Io<()> {
            self.0.flush()
        }
    }

    #[test]
    fn a_bad_copy_of_the_metadata_is_not_committed() {
        let (reactor, device) = (Reactor::simulated(), Rc::new(Malloc::new(64 << 20).unwrap()));
        let (handle, layout) = (reactor.handle(), Layout::plan(OLD, Sizes::default()).unwrap());
        reactor.block_on(async {
            mkfs(&handle, device.clone(), NewFs { layout, id: 1, uid: 0, gid: 0 }).await.unwrap();
            let refused = grow(&handle, Rc::new(Forgetful(device.clone())), 2 * OLD, None).await;
            assert!(refused.unwrap_err().to_string().contains("reads back wrong"));
            assert_eq!(superblock(&handle, device.clone()).await.unwrap().layout, layout);
            grow(&handle, device, 2 * OLD, None).await.unwrap();
        });
    }
}
