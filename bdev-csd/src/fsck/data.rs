//! Checking file data against its checksums.

use bdev::ReadFault;
use format::narrow;
use protocol::command::Piece;

use super::report::Findings;
use crate::media::{Media, RUN_BLOCKS};

/// Pieces are gathered up to this many, and then read in the order of their addresses.
const BATCH: usize = 16384;

pub struct DataCheck<'a> {
    media: &'a Media,
    pieces: Vec<Piece>,
}

impl<'a> DataCheck<'a> {
    pub fn new(media: &'a Media) -> DataCheck<'a> {
        DataCheck { media, pieces: Vec::new() }
    }

    pub fn push(&mut self, piece: Piece) {
        self.pieces.push(piece);
    }

    pub async fn catch_up(&mut self, findings: &mut Findings) {
        if self.pieces.len() >= BATCH {
            self.finish(findings).await;
        }
    }

    pub async fn finish(&mut self, findings: &mut Findings) {
        let pieces = std::mem::take(&mut self.pieces);
        for Piece { ino, block, .. } in damaged_pieces(self.media, pieces).await {
            findings.add(format!("block {block} of inode {ino} is damaged or unreadable"), [ino]);
        }
    }
}

/// Those of `pieces` that fail their checksums or cannot be read.
pub async fn damaged_pieces(media: &Media, mut pieces: Vec<Piece>) -> Vec<Piece> {
    pieces.sort_unstable_by_key(|piece| piece.pointer.address());
    let (mut rest, mut damaged) = (&pieces[..], Vec::new());
    while let Some(first) = rest.first() {
        let (mut run, mut count) = (first.pointer.extent(), 0);
        for next in rest.iter().map(|piece| piece.pointer.extent()) {
            let blocks = run.blocks.max(next.end().0 - run.start.0);
            if next.start > run.end() || blocks > RUN_BLOCKS {
                break;
            }
            (run.blocks, count) = (blocks, count + 1);
        }
        let (together, later) = rest.split_at(count);
        media.reactor.breathe().await;
        let (bytes, mut error) = match media.read_run(run).await {
            Ok(bytes) => (Some(bytes), None),
            Err(error) => (None, Some(error)),
        };
        for &piece in together {
            let offset: usize = narrow(piece.pointer.extent().start.offset() - run.start.offset());
            if bytes.as_ref().is_none_or(|bytes| piece.pointer.verify(&bytes[offset..]).is_none()) {
                let fault = error.take().map_or(ReadFault::Corrupt, ReadFault::Failed);
                if media.reread_piece(piece.pointer, fault).await.is_err() {
                    damaged.push(piece);
                }
            }
        }
        rest = later;
    }
    damaged
}
