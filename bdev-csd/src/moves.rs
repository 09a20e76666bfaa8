//! Copying pieces for a checkpoint or a collection.

use bdev::{Mover, Transfer};
use protocol::command::{Move, OnDamage, Piece};

use crate::error::{Error, Result};
use crate::media::Media;

#[cfg(feature = "planted-faults")]
thread_local! {
    /// Makes the drive on this thread copy whatever it reads, and so make a misread permanent.
    pub static SKIP_REREAD: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

/// Verifies each piece and copies it. One that is given up as damaged is copied as it reads. Its
/// checksum travels with its pointer, so that block alone goes on giving EIO.
pub async fn copy(media: &Media, mover: &Mover, moves: &[Move], on_damage: OnDamage) -> Result<()> {
    let transfer = |Move { piece, to }: &Move| Transfer {
        from: piece.pointer.address(),
        to: to.address(),
        len: to.len(),
        crc: to.crc(),
    };
    let reread = async |index: usize, fault| {
        #[cfg(feature = "planted-faults")]
        if SKIP_REREAD.get() {
            return Ok(None);
        }
        let Piece { ino, block, pointer } = moves[index].piece;
        let what = format!("block {block} of inode {ino}");
        match media.reread(what, fault, on_damage, async || media.read_piece(pointer).await).await {
            Err(Error::Damaged(_)) => Ok(None),
            result => result.map(Some),
        }
    };
    let copied = mover.copy(&Vec::from_iter(moves.iter().map(transfer)), reread).await;
    if let Err(error) = &copied
        && mover.write_failed()
    {
        media.report_failed_write(error);
    }
    copied
}
