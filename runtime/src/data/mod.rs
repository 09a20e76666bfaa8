//! The contents of files.

pub mod holes;
pub mod pages;
pub mod patience;
pub mod read;
pub mod stream;
pub mod truncate;
pub mod write;

use std::ops::Range;

use format::{BLOCK, BLOCK_BYTES, FileBlock, Ino, Time};
use rustix::io::Errno;

use crate::engine::Engine;
use crate::mirror::{self, Caller};
use crate::namespace::attrs;
use crate::state::{State, Step};

/// One who changes the contents of an open file.
#[derive(Clone, Copy)]
pub struct Writer {
    pub ino: Ino,
    /// Only root's changes leave the set-id bits on.
    pub by_root: bool,
    pub caller: Caller,
}

impl Writer {
    pub fn runtime(ino: Ino) -> Writer {
        Writer { ino, by_root: true, caller: Caller::Client }
    }

    /// Runs a change of the contents, which is given its time.
    pub async fn change<T>(
        self,
        engine: &Engine,
        mut change: impl FnMut(&mut State, Time) -> Step<T>,
    ) -> Result<T, Errno> {
        mirror::change(engine, self.caller, |state| {
            let now = engine.now();
            change(state, now).inspect(|_| attrs::after_write(state, self.ino, self.by_root, now))
        })
        .await
    }
}

/// The part of a transfer that lies in one block.
#[derive(Clone)]
pub struct Span {
    pub block: FileBlock,
    /// Bytes of the block.
    pub within: Range<usize>,
    /// Where those bytes are in the transfer.
    at: usize,
}

pub fn spans(offset: u64, len: usize) -> impl Iterator<Item = Span> + Clone {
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
