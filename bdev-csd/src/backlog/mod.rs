//! Finding the transactions that a crash left in the rings.

mod descriptor;
mod order;
mod window;

use std::io;

use format::command::Piece;
use format::record::Record;
use format::transaction::{Header, Place, Ring};
use format::{DeviceBlock, Extent, Superblock};

use crate::error::{Error, Result};
use crate::media::{Media, RUN_BLOCKS};
pub use descriptor::{Descriptor, header};
use order::Found;
#[cfg(feature = "planted-faults")]
pub use order::SKIP_UNREADY;
use window::Window;

/// The transactions to recover, in order.
pub struct Backlog<'a> {
    superblock: Superblock,
    windows: [Window<'a>; 2],
    pub transactions: Vec<(Place, Header)>,
    /// If this is set, `transactions` lacks acknowledged changes.
    pub broken: Option<Break>,
}

/// A transaction that was durable, and has been damaged.
pub struct Break {
    pub ring: Ring,
    pub index: u64,
    /// The transactions that cannot be recovered without it.
    pub beyond: Vec<(Place, Header)>,
}

impl<'a> Backlog<'a> {
    /// Reads both rings from their cursors.
    pub async fn find(media: &'a Media, superblock: Superblock) -> Result<Backlog<'a>> {
        let windows = Ring::ALL.map(|ring| Window::new(media, superblock.layout.ring(ring)));
        let mut backlog = Backlog { superblock, windows, transactions: Vec::new(), broken: None };
        if superblock.epoch == 0 {
            return Ok(backlog);
        }
        let headers =
            [backlog.headers(Ring::Staging).await?, backlog.headers(Ring::Journal).await?];
        let mut found = <[Found; 2]>::default();
        for (ring, found) in Ring::ALL.into_iter().zip(&mut found) {
            let claims = headers.iter().flatten().map(|(_, header)| header.durable[ring as usize]);
            (found.first, found.vouched) =
                (superblock.cursor(ring).index, claims.max().unwrap_or(0));
            for (index, &(place, header)) in (found.first..).zip(&headers[ring as usize]) {
                if !backlog.is_whole(place, index, index < found.vouched).await? {
                    break;
                }
                found.whole.push(header);
            }
        }
        let damaged = order::ready_prefix(&found).err();
        if damaged.is_some() {
            order::cut_at_damage(&mut found);
        }
        let order = order::ready_prefix(&found)
            .map_err(|(ring, index)| Error::damaged_transaction(ring, index))?;
        backlog.broken = damaged.map(|(ring, index)| {
            let taken = |ring| order.iter().filter(|(of, _)| *of == ring).count();
            let beyond = Ring::ALL.map(|ring| &headers[ring as usize][taken(ring)..]).concat();
            Break { ring, index, beyond }
        });
        backlog.transactions =
            order.into_iter().map(|(ring, at)| headers[ring as usize][at]).collect();
        Ok(backlog)
    }

    /// The headers past the cursor, with gaps where one is missing.
    async fn headers(&mut self, ring: Ring) -> io::Result<Vec<(Place, Header)>> {
        let (region, cursor) = (self.superblock.layout.ring(ring), self.superblock.cursor(ring));
        let (mut position, mut index, mut headers) = (cursor.position, cursor.index, Vec::new());
        loop {
            // The next one follows the last or, if it did not fit there, starts the ring.
            let mut next = None;
            for at in [position, 0].into_iter().filter(|&at| at < region.blocks) {
                let found = self.header_at(ring, region.start.plus(at)).await?;
                next = found.filter(|(_, header)| header.index == index);
                if next.is_some() {
                    break;
                }
            }
            if next.is_none() {
                next = self.later_header(ring, position, index).await?;
            }
            let Some((place, header)) = next else { return Ok(headers) };
            (position, index) = (place.extent.end().0 - region.start.0, header.index + 1);
            headers.push((place, header));
        }
    }

    /// The first header from `position` on, round the whole ring, whose index is at least `index`.
    /// Damage can be of any width, and only what lies beyond it tells it from the end of the log.
    async fn later_header(
        &mut self,
        ring: Ring,
        position: u64,
        index: u64,
    ) -> io::Result<Option<(Place, Header)>> {
        let region = self.superblock.layout.ring(ring);
        let reach = self.superblock.layout.max_transaction_blocks(ring);
        let mut passed = 0;
        while passed < region.blocks {
            let at = (position + passed) % region.blocks;
            match self.header_at(ring, region.start.plus(at)).await {
                Ok(Some(found)) if found.1.index >= index => return Ok(Some(found)),
                Ok(_) => passed += 1,
                // The successor of one lost header could be here.
                Err(error) if passed <= reach || at <= reach => return Err(error),
                // A bad sector in the ring's free part must not fail the start.
                Err(_) => passed += RUN_BLOCKS.min(region.blocks - at),
            }
        }
        Ok(None)
    }

    async fn header_at(
        &mut self,
        ring: Ring,
        start: DeviceBlock,
    ) -> io::Result<Option<(Place, Header)>> {
        let block = self.windows[ring as usize].read(start, 1).await?;
        Ok(descriptor::header(&self.superblock, ring, block).and_then(|header| {
            let extent = Extent { start, blocks: header.blocks.into() };
            let place = Place { ring, extent, descriptor_blocks: header.descriptor_blocks() };
            (extent.end() <= self.superblock.layout.ring(ring).end()).then_some((place, header))
        }))
    }

    /// Whether a transaction was written to its end. If it is `vouched` for, it was, and bad data
    /// in it is damage that costs only that block.
    async fn is_whole(&mut self, place: Place, index: u64, vouched: bool) -> io::Result<bool> {
        let blocks = if vouched { place.descriptor_blocks.into() } else { place.extent.blocks };
        let bytes = self.windows[place.ring as usize].read(place.extent.start, blocks).await?;
        let Some(descriptor) = Descriptor::decode(&self.superblock, place, index, bytes) else {
            return Ok(false);
        };
        let arrived = |piece: Piece| {
            let start = piece.pointer.extent().start;
            let offset = || (start.offset() - place.extent.start.offset()) as usize;
            !place.extent.contains(start) || piece.pointer.verify(&bytes[offset()..]).is_some()
        };
        Ok(descriptor
            .records()
            .all(|record| record.is_some_and(|record| vouched || pieces(record).all(arrived))))
    }

    /// Calls `visit` with each record of a transaction.
    pub async fn read(
        &mut self,
        (place, Header { index, .. }): (Place, Header),
        mut visit: impl FnMut(Record<'_>),
    ) -> Result<()> {
        let window = &mut self.windows[place.ring as usize];
        let bytes = window.read(place.extent.start, place.descriptor_blocks.into()).await?;
        let damaged = || Error::damaged_transaction(place.ring, index);
        let descriptor =
            Descriptor::decode(&self.superblock, place, index, bytes).ok_or_else(damaged)?;
        descriptor.records().try_for_each(|record| record.map(&mut visit).ok_or_else(damaged))
    }
}

/// The pieces that a record points at.
pub fn pieces(record: Record<'_>) -> impl Iterator<Item = Piece> {
    let run = match record {
        Record::Blocks(ino, first, _, pointers) => Some((ino, first, pointers)),
        _ => None,
    };
    run.into_iter().flat_map(|(ino, first, pointers)| {
        (0..).zip(pointers.iter()).map(move |(n, pointer)| Piece {
            ino,
            block: first.plus(n),
            pointer,
        })
    })
}
