//! Validating a transaction's descriptor.

use bdev::ReadFault;
use format::record::{self, Record};
use format::transaction::{Header, Place, Ring};
use format::{Extent, Layout, Pointer, Superblock};

use crate::media::Media;

/// A descriptor whose header and commit are both valid.
pub struct Descriptor<'a> {
    layout: Layout,
    place: Place,
    records: &'a [u8],
    pub published: u64,
}

/// The header in `block`, if it belongs to this ring of this run of this file system.
pub fn header(superblock: &Superblock, ring: Ring, block: &[u8]) -> Option<Header> {
    Header::decode(block).ok().filter(|header| {
        (header.id, header.epoch, header.ring) == (superblock.id, superblock.epoch, ring)
            && u64::from(header.blocks) <= superblock.layout.max_transaction_blocks(ring)
    })
}

impl<'a> Descriptor<'a> {
    /// Takes `bytes` as the descriptor of the transaction that has `index` and lies at `place`.
    pub fn decode(
        superblock: &Superblock,
        place: Place,
        index: u64,
        bytes: &'a [u8],
    ) -> Option<Self> {
        let header = header(superblock, place.ring, bytes).filter(|header| {
            header.index == index && u64::from(header.blocks) == place.extent.blocks
        })?;
        Some(Descriptor {
            layout: superblock.layout,
            place,
            records: header.records(bytes).ok()?,
            published: header.published,
        })
    }

    /// Reads by itself, once, what [`decode`](Self::decode) accepts.
    pub async fn read(
        media: &Media,
        superblock: &Superblock,
        place: Place,
        index: u64,
    ) -> Result<Vec<u8>, ReadFault> {
        let blocks = Extent { blocks: place.descriptor_blocks.into(), ..place.extent };
        let bytes = media.read_singly(blocks).await?;
        Descriptor::decode(superblock, place, index, &bytes).ok_or(ReadFault::Corrupt)?;
        Ok(bytes)
    }

    /// The records. `None` stands for one that is malformed, or that points neither into its
    /// transaction nor into the main area.
    pub fn records(&self) -> impl Iterator<Item = Option<Record<'a>>> {
        let in_bounds = |pointer: Pointer| {
            let (piece, own) = (pointer.extent(), self.place.extent);
            (own.start <= piece.start && piece.end() <= own.end())
                || self.layout.segment_of(pointer).is_some()
        };
        record::decode(self.records).map(move |record| {
            record.ok().filter(|record| match record {
                Record::Blocks(.., pointers) => pointers.iter().all(in_bounds),
                _ => true,
            })
        })
    }
}
