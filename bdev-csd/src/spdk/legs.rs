//! Checking that the legs of an array are where they were when its file system was written.
//!
//! SPDK joins whatever bdevs the configuration lists, in that order, and the kernel may name its disks
//! differently after a reboot. If the first leg is in its place the superblock reads well, and each
//! write would then land on other data. Only what is stored can tell, so a sample of it is verified on
//! every leg.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use async_spdk::Device;
use bdev::{Bdev, ReadFault};
use format::item::Key;
use format::{Layout, Pointer, SEGMENT_BYTES, Segment, Superblock};
use protocol::command::Piece;
use reactor::Handle;

use crate::backlog::{Backlog, pieces};
use crate::error::Result;
use crate::media::Media;
use crate::space_map::SpaceMap;
use crate::volume::Volume;

/// The segments that are sampled between one seam of a concatenation and the next.
const SEGMENTS: u32 = 16;
/// The pieces that are verified in each. It is a prime, so that the sample does not follow the stripes.
const PIECES: usize = 61;
/// A leg is judged by no more samples than this.
const MOST_FOR_A_LEG: usize = 2048;
const CACHE_PAGES: usize = 256;

/// Gives the name of a leg on which most of the sample is wrong, or that of `device` if most of the
/// metadata is. Damage to a few blocks thus refuses nothing. It writes nothing.
pub async fn misplaced_leg(reactor: &Handle, device: Rc<Device>) -> Result<Option<String>> {
    let info = device.info();
    let mut seams: Vec<_> =
        device.extents(0..info.size).iter().map(|it| it.device_offset).collect();
    if seams.len() < 2 {
        return Ok(None);
    }
    let media = Rc::new(Media::new(reactor.clone(), device.clone(), CACHE_PAGES)?);
    // Whoever opens the file system reports what is wrong with its superblock.
    let Ok((superblock, _)) = media.read_superblock().await else { return Ok(None) };
    let layout = superblock.layout;
    let volume = Volume::new(media, superblock, SpaceMap::empty(layout), CACHE_PAGES);

    seams.push(info.size);

    let mut tally = Tally { device: &device, media: &volume.media, legs: BTreeMap::new() };
    for window in windows(&layout, &seams) {
        let pieces = first_live_segment(&volume, window).await;
        tally.legs.entry(info.name.clone()).or_default().count(pieces.is_ok());
        let pieces = pieces.unwrap_or_default();
        let count = PIECES.min(pieces.len());
        for nth in 0..count {
            tally.verify(pieces[nth * pieces.len() / count].pointer).await;
        }
    }
    // After a crash a leg may hold nothing but data that only the rings point at. Whatever is wrong
    // with the rings themselves is for recovery to report.
    let _ = tally.verify_backlog(superblock).await;
    Ok(tally.legs.into_iter().find(|(_, score)| score.wrong > score.right).map(|(name, _)| name))
}

/// The samples so far, by the name of their leg.
struct Tally<'a> {
    device: &'a Device,
    media: &'a Media,
    legs: BTreeMap<String, Score>,
}

#[derive(Default)]
struct Score {
    right: usize,
    wrong: usize,
}

impl Score {
    fn count(&mut self, is_right: bool) {
        *if is_right { &mut self.right } else { &mut self.wrong } += 1;
    }
}

impl Tally<'_> {
    async fn verify(&mut self, pointer: Pointer) {
        for extent in self.device.extents(pointer.address()..pointer.address() + 1) {
            let score = self.legs.entry(extent.leaf).or_default();
            if score.right + score.wrong < MOST_FOR_A_LEG {
                score.count(is_whole(self.media, pointer).await);
            }
        }
    }

    /// Verifies the first piece of each record that recovery would apply.
    async fn verify_backlog(&mut self, superblock: Superblock) -> Result<()> {
        let mut backlog = Backlog::find(self.media, superblock).await?;
        for transaction in backlog.transactions.clone() {
            let mut firsts = Vec::new();
            backlog.read(transaction, |record| firsts.extend(pieces(record).next())).await?;
            for piece in firsts {
                self.verify(piece.pointer).await;
            }
        }
        Ok(())
    }
}

/// Divides the segments at the `seams`, and each of those spans into [`SEGMENTS`] ranges.
fn windows(layout: &Layout, seams: &[u64]) -> Vec<Range<u32>> {
    let segment_at = |offset: &u64| {
        let segment = offset.saturating_sub(layout.main.start.offset()).div_ceil(SEGMENT_BYTES);
        segment.min(layout.segments().into()) as u32
    };
    let mut bounds: Vec<_> = seams.iter().map(segment_at).collect();
    bounds.sort_unstable();
    let divide = |span: &[u32]| {
        let (end, len) = (span[1], (span[1] - span[0]).div_ceil(SEGMENTS).max(1));
        (span[0]..end).step_by(len as usize).map(move |start| start..end.min(start + len))
    };
    bounds.windows(2).flat_map(divide).collect()
}

/// The pieces of the first of `segments` that holds any.
async fn first_live_segment(volume: &Volume, mut segments: Range<u32>) -> Result<Vec<Piece>> {
    let key = |segment| Key::summary_of(Segment(segment)).start;
    loop {
        let summaries = volume.scan(&(key(segments.start)..key(segments.end)), 1).await?;
        let first = summaries.items.first().map(|(key, _)| Key::decode(key)).transpose()?;
        let Some(Key::Summary(segment, ..)) = first else { return Ok(Vec::new()) };
        let pieces = crate::gc::survey(volume, segment).await?;
        if !pieces.is_empty() {
            return Ok(pieces);
        }
        segments.start = segment.0 + 1;
    }
}

async fn is_whole(media: &Media, pointer: Pointer) -> bool {
    media.read_run(pointer.extent()).await.is_ok_and(|blocks| pointer.verify(&blocks).is_some())
        || media.reread_piece(pointer, ReadFault::Corrupt).await.is_ok()
}
