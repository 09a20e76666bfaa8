//! A checkpoint that is asked for again, because the drive ended between its commit and its reply.
//!
//! The rings still hold the batch, since the runtime has had no credit for it, and where each piece
//! goes follows from the request alone. So going through it once more, without copying or applying
//! anything, gives the same reply.

use std::io;

use bdev::{BufMut, ReadFault};
use format::transaction::Place;

use crate::backlog;
use crate::error::Result;
use crate::volume::Update;

/// If a prefix of `batch` has been committed already, gives it and sets the cursors back before it.
pub async fn rewind<'a>(
    update: &mut Update<'_>,
    batch: &'a [Place],
) -> Result<Option<&'a [Place]>> {
    let (volume, committed) = (update.volume, update.next);
    if !volume.resumed.get() {
        return Ok(None);
    }
    let mut reads = volume.media.read_ahead(batch.iter().map(|place| place.extent.start));
    let mut applied = 0;
    for place in batch {
        let index_in = |block: io::Result<BufMut>| {
            Ok(backlog::header(&committed, place.ring, &block?).ok_or(ReadFault::Corrupt)?.index)
        };
        let index = match index_in(reads.next().await.expect("one read for each place")) {
            Ok(index) => index,
            Err(fault) => {
                let (what, media) = (format!("a {} transaction", place.ring.name()), &volume.media);
                let read = async || index_in(media.read_block(place.extent.start).await);
                media.reread(what, fault, volume.tree.on_damage.get(), read).await?
            }
        };
        if index >= committed.cursor(place.ring).index {
            break;
        }
        let cursor = &mut update.next.cursors[place.ring as usize];
        cursor.index = cursor.index.min(index);
        applied += 1;
    }
    Ok((applied > 0).then(|| &batch[..applied]))
}
