//! Garbage collection's copying, for when the drive is not to do it.

use std::io;
use std::rc::Rc;

use bdev::{Bdev, Link, Mover, Transfer};
use protocol::command::{Move, Piece, Refusal};
use reactor::Handle;

use super::readers::Readers;

/// Copies through the host, for when the drive is not to.
pub struct HostMover {
    mover: Mover,
    link: Rc<Link>,
}

impl HostMover {
    pub fn new(reactor: Handle, device: Rc<dyn Bdev>) -> io::Result<HostMover> {
        let link = Rc::new(Link::new(device));
        Ok(HostMover { mover: Mover::new(reactor, link.clone(), format::checksum)?, link })
    }

    pub fn link_bytes(&self) -> u64 {
        self.link.traffic().bytes_to_drive + self.link.traffic().bytes_from_drive
    }

    pub fn write_failed(&self) -> bool {
        self.mover.write_failed()
    }

    pub async fn copy(&self, readers: &Readers, moves: &[Move]) -> io::Result<()> {
        let transfer = |Move { piece, to }: &Move| Transfer {
            from: piece.pointer.address(),
            to: to.address(),
            len: to.len(),
            crc: to.crc(),
        };
        let reread = async |index: usize, fault| {
            let Piece { ino, block, pointer } = moves[index].piece;
            let cause = match readers.reread(pointer, Some(fault)).await {
                Ok(piece) => return Ok(Some(piece)),
                Err(fault) => format!("block {block} of inode {ino} {fault}"),
            };
            Err(io::Error::other(Refusal::Unread {
                cause,
                outage: readers.is_in_outage().await,
                may_be_done: false,
            }))
        };
        self.mover.copy(&Vec::from_iter(moves.iter().map(transfer)), reread).await
    }
}
