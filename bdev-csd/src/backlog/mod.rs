//! Finding the transactions that a crash left in the rings.
//!
//! Each ring is read from the cursor in the superblock. Every header also says how many transactions
//! of each ring were durable when it was written. That tells a damaged transaction from one that the
//! crash tore, and [`order`] decides from it which transactions are recovered.
//!
//! A misread looks like the end of a ring, and taking it for that would lose acknowledged writes.
//! So whatever seems missing or torn is examined by itself before recovery ends there.

mod descriptor;
mod order;
mod window;

use std::io;

use bdev::{ReadFault, Verdict};
use format::record::Record;
use format::transaction::{Header, Place, Ring};
use format::{DeviceBlock, Extent, Superblock, narrow};
use protocol::command::{OnDamage, Piece};

use crate::error::{self, Error, Result};
use crate::media::{Media, RUN_BLOCKS};
pub use descriptor::{Descriptor, header};
use order::Found;
#[cfg(feature = "planted-faults")]
pub use order::SKIP_UNREADY;
use window::Window;

/// The transactions to recover, in order.
pub struct Backlog<'a> {
    media: &'a Media,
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
        let mut backlog =
            Backlog { media, superblock, windows, transactions: Vec::new(), broken: None };
        if superblock.epoch == 0 {
            return Ok(backlog);
        }
        let headers =
            [backlog.headers(Ring::Staging).await?, backlog.headers(Ring::Journal).await?];
        let mut found = <[Found; 2]>::default();
        for (ring, found) in Ring::ALL.into_iter().zip(&mut found) {
            let claims = headers.iter().flatten().map(|(_, header)| header.durable[ring as usize]);
            (found.first, found.durable) =
                (superblock.cursor(ring).index, claims.max().unwrap_or(0));
            for (index, &(place, header)) in (found.first..).zip(&headers[ring as usize]) {
                if !backlog.is_whole(place, index, index < found.durable).await? {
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
    async fn headers(&mut self, ring: Ring) -> Result<Vec<(Place, Header)>> {
        let (region, cursor) = (self.superblock.layout.ring(ring), self.superblock.cursor(ring));
        let (mut position, mut index, mut headers) = (cursor.position, cursor.index, Vec::new());
        loop {
            let mut next = self.next_header(ring, position, index).await?;
            if next.is_none() {
                next = self.later_header(ring, position, index).await?;
            }
            let Some((mut place, header)) = next else { return Ok(headers) };
            if header.index == index {
                // A misdirected read may have shown the header elsewhere, but it has only one place.
                let fits = position.saturating_add(place.extent.blocks) <= region.blocks;
                place.extent.start = region.start.plus(if fits { position } else { 0 });
            }
            (position, index) = (place.extent.end().0 - region.start.0, header.index + 1);
            headers.push((place, header));
        }
    }

    /// The header that has `index`. It follows the last one at `position` or, if its transaction
    /// did not fit there, starts the ring.
    async fn next_header(
        &mut self,
        ring: Ring,
        position: u64,
        index: u64,
    ) -> Result<Option<(Place, Header)>> {
        let region = self.superblock.layout.ring(ring);
        let starts = [position, 0].into_iter().filter(|&at| at < region.blocks);
        let starts = starts.map(|at| region.start.plus(at));
        let is_next = |(_, header): &(Place, Header)| header.index == index;
        for start in starts.clone() {
            if let Some(found) = self.header_at(ring, start).await.ok().flatten().filter(is_next) {
                return Ok(Some(found));
            }
        }
        let read = async || {
            let mut fault = ReadFault::Corrupt;
            for start in starts.clone() {
                match self.media.read_block(start).await {
                    Ok(block) => match place(&self.superblock, ring, start, &block).filter(is_next)
                    {
                        Some(found) => return Ok(found),
                        None => continue,
                    },
                    Err(error) => fault = error.into(),
                }
            }
            Err(fault)
        };
        unless_missing(self.media.examine(read).await, ring, index)
    }

    /// The first header from `position` on, round the whole ring, whose index is at least `index`.
    /// A later header may prove that a damaged transaction was durable, so this searches the whole ring.
    async fn later_header(
        &mut self,
        ring: Ring,
        position: u64,
        index: u64,
    ) -> Result<Option<(Place, Header)>> {
        let region = self.superblock.layout.ring(ring);
        let reach = self.superblock.layout.max_transaction_blocks(ring);
        let mut passed = 0;
        // The successor of one lost header is near, so that part is read twice, in case of a misread.
        while passed <= region.blocks + reach {
            let at = (position + passed) % region.blocks;
            if passed == region.blocks {
                self.windows[ring as usize].clear();
            }
            match self.header_at(ring, region.start.plus(at)).await {
                Ok(Some(found)) if found.1.index >= index => return Ok(Some(found)),
                Ok(_) => passed += 1,
                // The successor of one lost header could be here.
                Err(error) if passed <= reach || at <= reach => {
                    return Err(Error::Unread(format!("the {} ring", ring.name()), error.into()));
                }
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
        Ok(place(&self.superblock, ring, start, block))
    }

    /// Whether a transaction was written to its end. One that a later header says `was_durable` was,
    /// so bad data in it is damage that costs only that block.
    async fn is_whole(&mut self, place: Place, index: u64, was_durable: bool) -> Result<bool> {
        let (media, superblock, ring) = (self.media, &self.superblock, place.ring);
        let blocks = if was_durable { place.descriptor_blocks.into() } else { place.extent.blocks };
        // Whatever this fails to give is examined below.
        let bytes = self.windows[ring as usize].read(place.extent.start, blocks).await.ok();
        let reread;
        let descriptor = match bytes.and_then(|it| Descriptor::decode(superblock, place, index, it))
        {
            None => {
                let read = async || Descriptor::read(media, superblock, place, index).await;
                reread = unless_missing(media.examine(read).await, ring, index)?;
                reread.as_ref().and_then(|it| Descriptor::decode(superblock, place, index, it))
            }
            descriptor => descriptor,
        };
        let Some(descriptor) = descriptor else { return Ok(false) };
        for record in descriptor.records() {
            let Some(record) = record else { return Ok(false) };
            for Piece { pointer, .. } in pieces(record).filter(|_| !was_durable) {
                let start = pointer.extent().start;
                let offset = || narrow::<_, usize>(start.offset() - place.extent.start.offset());
                if !place.extent.contains(start)
                    || bytes.is_some_and(|bytes| pointer.verify(&bytes[offset()..]).is_some())
                {
                    continue;
                }
                let verdict = media.examine(async || media.read_piece(pointer).await).await;
                if unless_missing(verdict, ring, index)?.is_none() {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// Calls `visit` with each record of a transaction.
    pub async fn read(
        &mut self,
        (place, Header { index, .. }): (Place, Header),
        mut visit: impl FnMut(Record<'_>),
    ) -> Result<()> {
        let (media, superblock) = (self.media, &self.superblock);
        let window = &mut self.windows[place.ring as usize];
        let bytes = window.read(place.extent.start, place.descriptor_blocks.into()).await;
        let decode = |bytes| Descriptor::decode(superblock, place, index, bytes);
        let damaged = || Error::damaged_transaction(place.ring, index);
        let reread;
        let descriptor = match bytes.map(decode) {
            Ok(Some(descriptor)) => descriptor,
            failed => {
                let fault = failed.err().map_or(ReadFault::Corrupt, ReadFault::Failed);
                let read = async || Descriptor::read(media, superblock, place, index).await;
                let what = error::transaction(place.ring, index);
                reread = media.reread(what, fault, OnDamage::Postpone, read).await?;
                decode(&reread).ok_or_else(damaged)?
            }
        };
        descriptor.records().try_for_each(|record| record.map(&mut visit).ok_or_else(damaged))
    }
}

/// The transaction whose header is `block`, which was read from `start`.
fn place(
    superblock: &Superblock,
    ring: Ring,
    start: DeviceBlock,
    block: &[u8],
) -> Option<(Place, Header)> {
    let header = descriptor::header(superblock, ring, block)?;
    let extent = Extent { start, blocks: header.blocks.into() };
    let place = Place { ring, extent, descriptor_blocks: header.descriptor_blocks() };
    (extent.end() <= superblock.layout.ring(ring).end()).then_some((place, header))
}

/// A part of a transaction, or `None` if the media do not hold it. What cannot be read at all may
/// be there, and so is an error.
fn unless_missing<T>(verdict: Verdict<T>, ring: Ring, index: u64) -> Result<Option<T>> {
    match verdict {
        Verdict::Read(part) => Ok(Some(part)),
        Verdict::Damaged(ReadFault::Corrupt) => Ok(None),
        Verdict::Damaged(fault) | Verdict::Outage(fault) => {
            Err(Error::Unread(error::transaction(ring, index), fault))
        }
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
