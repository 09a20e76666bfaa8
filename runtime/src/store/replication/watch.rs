//! What changes while another node is catching up.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::rc::Rc;

use format::item::ChunkIndex;
use format::redo::Effect;
use format::{FileBlock, Ino};
use protocol::cluster::catch_up::Changed;
use rustix::io::Errno;

/// The most inodes and pieces that a watch notes. A node that falls further behind starts again.
const MOST: usize = 1 << 20;
/// The most inodes in one batch, and the most ranges of one of them.
const BATCH: usize = 256;

/// Notes every change, from when it is made until it is dropped.
pub struct Watch(pub(super) Rc<RefCell<Noted>>);

#[derive(Default)]
pub struct Noted {
    inodes: BTreeMap<Ino, DirtyInode>,
    /// The last inode that was taken. Batches go round, so that busy files starve no others.
    cursor: Ino,
    notes: usize,
    overrun: bool,
}

#[derive(Default)]
struct DirtyInode {
    stamp: u64,
    pieces: BTreeSet<u64>,
    /// The first piece that a truncation has reached.
    cut: Option<u64>,
}

fn piece_at(offset: u64) -> u64 {
    ChunkIndex::of(FileBlock::holding(offset)).0.0
}

impl Noted {
    pub fn note(&mut self, ino: Ino, stamp: u64, effect: Option<&Effect<'_>>) {
        self.overrun |= self.notes > MOST;
        if self.overrun {
            return self.inodes.clear();
        }
        let dirt = self.inodes.entry(ino).or_insert_with(|| {
            self.notes += 1;
            DirtyInode::default()
        });
        let before = dirt.pieces.len();
        match effect.copied() {
            Some(Effect::Write { offset, len, .. }) => {
                dirt.pieces.extend(piece_at(offset)..=piece_at(offset + u64::from(len) - 1));
            }
            Some(Effect::Punch { chunk, .. }) => dirt.pieces.extend([chunk]),
            Some(Effect::Resize { len, .. }) => {
                dirt.cut = Some(piece_at(len).min(dirt.cut.unwrap_or(u64::MAX)))
            }
            _ => {}
        }
        dirt.stamp = stamp;
        self.notes += dirt.pieces.len() - before;
    }
}

impl DirtyInode {
    fn ranges(&self) -> Vec<Range<u64>> {
        let mut ranges: Vec<Range<u64>> = Vec::new();
        for &piece in self.pieces.range(..self.cut.unwrap_or(u64::MAX)) {
            let many = ranges.len() >= BATCH;
            match ranges.last_mut() {
                Some(last) if last.end == piece || many => last.end = piece + 1,
                _ => ranges.push(piece..piece + 1),
            }
        }
        ranges.extend(self.cut.map(|cut| cut..ChunkIndex::END.0));
        ranges
    }
}

impl Watch {
    /// Takes some of the inodes that have changed. Fails if too many have.
    pub fn take(&self) -> Result<Vec<Changed>, Errno> {
        let Noted { inodes, cursor, notes, overrun } = &mut *self.0.borrow_mut();
        if *overrun {
            return Err(Errno::OVERFLOW);
        }
        let round = inodes.range(Ino(cursor.0 + 1)..).chain(inodes.range(..=*cursor));
        let batch: Vec<Ino> = round.take(BATCH).map(|(&ino, _)| ino).collect();
        let take = |ino| {
            let dirt = inodes.remove(&ino)?;
            *cursor = ino;
            *notes -= 1 + dirt.pieces.len();
            Some(Changed { ino, stamp: dirt.stamp, pieces: dirt.ranges() })
        };
        Ok(batch.into_iter().filter_map(take).collect())
    }
}
