//! The contents of files.

pub mod pages;
pub mod read;
pub mod stream;
pub mod truncate;
pub mod write;

use std::ops::Range;

use format::{BLOCK, BLOCK_BYTES, FileBlock};

/// The part of a transfer that lies in one block.
#[derive(Clone)]
struct Span {
    block: FileBlock,
    /// Bytes of the block.
    within: Range<usize>,
    /// Where those bytes are in the transfer.
    at: usize,
}

fn spans(offset: u64, len: usize) -> impl Iterator<Item = Span> + Clone {
    let mut at = 0;
    std::iter::from_fn(move || {
        let position = offset + at as u64;
        let start = (position % BLOCK_BYTES) as usize;
        let within = start..BLOCK.min(start + len - at);
        let span = Span { block: FileBlock::holding(position), within, at };
        at += span.within.len();
        (!span.within.is_empty()).then_some(span)
    })
}
