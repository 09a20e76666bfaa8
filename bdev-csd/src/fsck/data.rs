//! Checking file data against its checksums.

use format::Extent;
use format::command::Piece;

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
        let mut pieces = std::mem::take(&mut self.pieces);
        pieces.sort_unstable_by_key(|piece| piece.pointer.address());
        let mut rest = &pieces[..];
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
            if !self.are_sound(run, together).await {
                for &piece @ Piece { ino, block, pointer } in together {
                    if !self.are_sound(pointer.extent(), &[piece]).await {
                        findings.add(
                            format!("block {block} of inode {ino} is damaged or unreadable"),
                            [ino],
                        );
                    }
                }
            }
            rest = later;
        }
    }

    async fn are_sound(&self, run: Extent, pieces: &[Piece]) -> bool {
        let Ok(bytes) = self.media.read_run(run).await else { return false };
        pieces.iter().all(|Piece { pointer, .. }| {
            let offset = pointer.extent().start.offset() - run.start.offset();
            pointer.verify(&bytes[offset as usize..]).is_some()
        })
    }
}
