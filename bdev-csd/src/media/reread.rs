//! Reading again what has gone wrong, and telling damage from a passing fault.
//!
//! A fault is first retried a few times. If it stays, the request ends with [`Error::Unread`] and
//! nothing is lost. Only a request that may give up goes further: it takes the fault for damage
//! if the superblock can be read between its tries.

use bdev::{Buf, ReadFault, Verdict};
use format::{DeviceBlock, Extent, Pointer, Superblock};
use protocol::command::OnDamage;

use super::Media;
use crate::error::{Error, Result};

type Attempt<T> = std::result::Result<T, ReadFault>;

impl Media {
    /// Reads a block at a time, as the control read does, so that a fault which befalls only long
    /// reads cannot pass for damage.
    pub async fn read_singly(&self, extent: Extent) -> Attempt<Vec<u8>> {
        let mut reads = self.read_ahead((0..extent.blocks).map(|block| extent.start.plus(block)));
        let mut bytes = Vec::with_capacity(extent.bytes() as usize);
        while let Some(block) = reads.next().await {
            bytes.extend_from_slice(&block?);
        }
        Ok(bytes)
    }

    /// Reads one piece, once, and verifies it.
    pub async fn read_piece(&self, pointer: Pointer) -> Attempt<Buf> {
        let blocks = self.read_singly(pointer.extent()).await?;
        let mut piece = self.block().truncated(pointer.len());
        piece.copy_from_slice(pointer.verify(&blocks).ok_or(ReadFault::Corrupt)?);
        Ok(piece.freeze())
    }

    /// Reads by itself a piece that has just met `fault`, until it is whole or the tries are used up.
    pub async fn reread_piece(&self, pointer: Pointer, fault: ReadFault) -> Attempt<Buf> {
        self.retrier.after(fault, async || self.read_piece(pointer).await).await
    }

    /// Repeats a `read` of `what` that has just met `fault`. It gives [`Error::Damaged`] only if it
    /// may give up and the media are at fault.
    pub async fn reread<T>(
        &self,
        what: String,
        fault: ReadFault,
        on_damage: OnDamage,
        read: impl AsyncFn() -> Attempt<T>,
    ) -> Result<T> {
        let verdict = match self.retrier.after(fault, &read).await {
            Ok(value) => return Ok(value),
            Err(fault) if on_damage == OnDamage::Postpone => {
                return Err(Error::Unread(what, fault));
            }
            Err(_) => self.examine(read).await,
        };
        match verdict {
            Verdict::Read(value) => Ok(value),
            Verdict::Outage(fault) => Err(Error::Unread(what, fault)),
            Verdict::Damaged(fault) => {
                tracing::error!(event = "damaged", "{what} {fault}; `csdfs fsck` names the files");
                Err(Error::Damaged(what))
            }
        }
    }

    /// Tells whether a `read` that has gone wrong will go on doing so.
    pub async fn examine<T>(&self, read: impl AsyncFn() -> Attempt<T>) -> Verdict<T> {
        Box::pin(self.retrier.examine(read, async || self.control_read().await)).await
    }

    /// Whether reads go wrong wherever they are made.
    pub async fn is_in_outage(&self) -> bool {
        !self.control_read().await && !self.control_read().await
    }

    /// Reads a copy of the superblock. After a failure it turns to the other, in case of damage.
    async fn control_read(&self) -> bool {
        let block = self.read_block(DeviceBlock(self.control.get())).await;
        let works = block.is_ok_and(|block| Superblock::decode(&block).is_ok());
        self.control.update(|copy| copy ^ u64::from(!works));
        works
    }
}
