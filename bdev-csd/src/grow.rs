//! Growing a file system that is not being served.
//!
//! All that is written lies past the old end, until one commit names the new layout. A crash leaves
//! the old file system or the new one.

use std::collections::BTreeSet;
use std::io;
use std::rc::Rc;

use bdev::{Bdev, BufMut, GRACE};
use format::page::PageRef;
use format::{DeviceBlock, Extent, Layout, Superblock};
use protocol::command::OnDamage;
use reactor::Handle;

use crate::error::Error;
use crate::media::{Media, RUN_BLOCKS};
use crate::tree::{Walk, read_page};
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
        verify(&media, old.root, old.layout.metadata, layout.metadata).await?;
    }
    let volume = Volume::new(media, Superblock { layout, ..old }, space.grown(layout), 0);
    volume.update().finish().await.map(|_| layout)
}

/// Copies `pages` of a region as they read. What cannot be read is left to [`verify`].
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
        let read = |first, blocks| media.read_run(Extent { start: from.plus(first), blocks });
        let write =
            |first, run: BufMut| media.device.write(to.plus(first).offset(), &[run.freeze()]);
        if let Ok(run) = read(first, blocks).await {
            write(first, run).await?;
            continue;
        }
        for page in first..first + blocks {
            if let Ok(block) = media.retrier.run_unchecked(|| read(page, 1)).await {
                write(page, block).await?;
            }
        }
    }
    Ok(())
}

/// Checks the copy of the tree against its checksums, since the original is about to be given up.
/// A wrong page is copied again. One that is damaged in the original too does not stop the growth.
async fn verify(media: &Media, root: PageRef, from: Extent, to: Extent) -> Result<(), Error> {
    let mut suspects = BTreeSet::new();
    loop {
        let unread = mend(media, root, [from, to], &suspects).await?;
        if unread.is_empty() {
            return Ok(());
        }
        suspects.extend(unread);
        media.reactor.sleep(GRACE).await;
    }
}

/// One pass of [`verify`]. It gives the pages that it could not read, other than the `suspects` of
/// earlier passes, which it may give up.
async fn mend(
    media: &Media,
    root: PageRef,
    [from, to]: [Extent; 2],
    suspects: &BTreeSet<u32>,
) -> Result<Vec<u32>, Error> {
    let (mut resume_at, mut copied_again, mut unread) = (Vec::new(), None, Vec::new());
    'walk: loop {
        let mut walk = Walk::new(media, to, root).from(&resume_at);
        while let Some(visit) = walk.next().await {
            let (at, Err(Error::Unread(what, fault))) = (visit.at, visit.page) else { continue };
            let [from, to] = [from, to].map(|region| region.start.plus(at.page.into()));
            let read = async || read_page(media, from, at).await;
            let is_suspect = suspects.contains(&at.page);
            let on_damage = if is_suspect { OnDamage::GiveUp } else { OnDamage::Postpone };
            let original = match media.reread(what, fault, on_damage, read).await {
                Err(Error::Damaged(_)) => continue,
                Err(Error::Unread(..)) if !is_suspect => {
                    unread.push(at.page);
                    continue;
                }
                original => original?,
            };
            if copied_again.replace(at) == Some(at) {
                let fault = "a copy of the metadata reads back wrong, so nothing was grown";
                return Err(io::Error::other(fault).into());
            }
            media.device.write(to.offset(), &[original.freeze()]).await?;
            resume_at = visit.keys.start;
            continue 'walk;
        }
        return Ok(unread);
    }
}

#[cfg(test)]
mod tests {
    use bdev::{Buf, Info, Io, Malloc};
    use format::Sizes;
    use reactor::Reactor;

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
