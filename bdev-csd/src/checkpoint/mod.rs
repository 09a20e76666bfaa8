//! Checkpoints: a batch of transactions leaves the rings for the tree and the main area, in one
//! commit.
//!
//! The records of the batch are folded into a [`delta`], in which only the last change to each block
//! and name is left. `replay` copies the surviving blocks into the space that the runtime granted, and
//! `apply` edits the tree. Nothing that the committed root refers to is overwritten, so a crash at any
//! point leaves the batch in the rings, to be checkpointed again.

mod apply;
pub mod delta;
mod range_tree;
mod repeat;
mod replay;
#[cfg(test)]
mod tests;

use std::io;

use bdev::{Mover, ReadFault};
use format::item::Key;
use format::record::Record;
use format::transaction::Place;
use format::{Cursor, DeviceBlock, Extent, Layout};
use protocol::command::{Checkpointed, Committed, Grant};

use crate::backlog::Descriptor;
use crate::error::{self, Error, Result};
use crate::media::ReadAhead;
use crate::volume::Volume;
use delta::Delta;
use replay::Replay;

/// A batch ends early once its state takes this much memory.
const MAX_WEIGHT: usize = 16 << 20;

/// Streamed blocks are in place already, so holding them back saves no copying and only takes
/// memory. A delta with this many, and little else, is replayed at once.
const STREAMED_STEP: u64 = 2048;

/// Applies a prefix of `batch`: as one delta if `coalesce`, or else one transaction at a time.
pub async fn checkpoint(
    volume: &Volume,
    mover: &Mover,
    batch: &[Place],
    grant: Grant,
    coalesce: bool,
) -> Result<Checkpointed> {
    let mut replay = Replay::new(volume.update(), mover, grant);
    let repeated = repeat::rewind(&mut replay.update, batch).await?;
    replay.is_repeat = repeated.is_some();
    let batch = repeated.unwrap_or(batch);
    let descriptor_blocks = |place: &Place| {
        (0..place.descriptor_blocks.into()).map({
            let start = place.extent.start;
            move |block| start.plus(block)
        })
    };
    let mut reads = volume.media.read_ahead(batch.iter().flat_map(descriptor_blocks));
    let (mut delta, mut applied, mut bytes) = (Delta::default(), 0, Vec::new());
    let mut streamed = 0;
    for place in batch {
        let next = &mut replay.update.next;
        let index = next.cursor(place.ring).index;
        let read = read_joined(&mut reads, place.descriptor_blocks, &mut bytes).await;
        let decoded = read.map_err(ReadFault::Failed).and_then(|()| {
            Descriptor::decode(next, *place, index, &bytes).ok_or(ReadFault::Corrupt)
        });
        // The runtime sends only what it knows to be durable, so invalid means misread or damaged.
        let damaged = || Error::damaged_transaction(place.ring, index);
        let reread;
        let descriptor = match decoded {
            Ok(descriptor) => descriptor,
            Err(fault) => {
                let (what, media) = (error::transaction(place.ring, index), &volume.media);
                let read = async || Descriptor::read(media, next, *place, index).await;
                reread = media.reread(what, fault, volume.tree.on_damage.get(), read).await?;
                Descriptor::decode(next, *place, index, &reread).ok_or_else(damaged)?
            }
        };
        for (count, record) in descriptor.records().enumerate() {
            let record = record.ok_or_else(damaged)?;
            streamed += streamed_blocks(&volume.layout, record);
            delta.absorb(record);
            if count % 128 == 127 {
                volume.media.reactor.breathe().await;
            }
        }
        let position = place.extent.end().0 - volume.layout.ring(place.ring).start.0;
        next.cursors[place.ring as usize] = Cursor { index: index + 1, position };
        next.published = next.published.max(descriptor.published);
        applied += 1;

        if !coalesce || streamed >= STREAMED_STEP.max(delta.raw.blocks / 16 * 15) {
            streamed = 0;
            replay.replay(std::mem::take(&mut delta)).await?;
        }
        if delta.weight + replay.weight() > MAX_WEIGHT {
            break;
        }
        if applied % 4 == 0 {
            volume.media.reactor.breathe().await;
        }
    }
    replay.replay(delta).await?;
    replay.finish(applied).await
}

/// Takes the next `count` blocks of `reads`, even after one has failed, and joins them in `bytes`.
async fn read_joined(
    reads: &mut ReadAhead<'_, impl Iterator<Item = DeviceBlock>>,
    count: u32,
    bytes: &mut Vec<u8>,
) -> io::Result<()> {
    let mut outcome = Ok(());
    bytes.clear();
    for _ in 0..count {
        let block = reads.next().await.expect("one read for each block");
        outcome = outcome.and(block.map(|block| bytes.extend_from_slice(&block)));
    }
    outcome
}

/// The blocks of a record, if its first one is in the main area.
fn streamed_blocks(layout: &Layout, record: Record<'_>) -> u64 {
    let Record::Blocks(.., pointers) = record else { return 0 };
    let first = pointers.iter().next().and_then(|first| layout.segment_of(first));
    first.map_or(0, |_| pointers.iter().len() as u64)
}

/// Whether a checkpoint request names only blocks that it may.
pub fn is_in_bounds(volume: &Volume, batch: &[Place], grant: &Grant) -> bool {
    let in_ring = |&Place { ring, extent: Extent { start, blocks }, descriptor_blocks }: &Place| {
        let region = volume.layout.ring(ring);
        region.contains(start)
            && blocks <= volume.layout.max_transaction_blocks(ring).min(region.end().0 - start.0)
            && (1..=blocks).contains(&descriptor_blocks.into())
    };
    let grant: Vec<Extent> = grant.concat();
    !batch.is_empty() && batch.iter().all(in_ring) && crate::gc::is_grant(volume, &grant)
}

/// Deletes the files that were unlinked while open, and starts `epoch` with empty rings.
pub async fn begin(volume: &Volume, epoch: u64, logs: u64) -> Result<Committed> {
    const STEP: usize = 2;
    let mut update = volume.update();
    loop {
        update.make_room(3 * STEP).await?;
        let orphans = match volume.tree.scan(update.next.root, &Key::orphans(), STEP).await {
            // Orphans that cannot be listed cost only their space.
            Err(Error::Damaged(_)) => break,
            orphans => orphans?,
        };
        let mut delta = Delta::default();
        for (key, _) in &orphans.items {
            if let Key::Orphan(ino) = Key::decode(key)? {
                delta.absorb(Record::Delete(ino));
            }
        }
        apply::apply(&mut update, &delta.into_sorted(), &[]).await?;
        if !orphans.more {
            break;
        }
    }
    if update.next.logs != logs {
        (update.next.logs, update.next.published) = (logs, 0);
    }
    (update.next.epoch, update.next.cursors) = (epoch, Default::default());
    update.finish().await
}
