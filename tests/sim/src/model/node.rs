//! One file, directory or symbolic link of the model.

use std::collections::BTreeMap;
use std::rc::Rc;

use format::{BLOCK, BLOCK_BYTES, Kind};

use super::history::{History, Step};
use crate::op::{Block, Meta, Reply, Text, Xattrs};

/// Names a node. Unlike an inode number, it is never used again.
pub type Id = u64;

pub struct Node {
    pub kind: Kind,
    pub meta: History<Meta>,
    pub nlink: History<u32>,
    pub len: History<u64>,
    /// `None` is a hole. Bytes past the end of the file are zero.
    pub blocks: BTreeMap<u64, History<Option<Block>>>,
    pub entries: BTreeMap<Text, History<Option<Id>>>,
    pub target: Text,
    pub xattrs: History<Xattrs>,
    pub parent: Id,
    /// The step of the last acknowledged fsync.
    pub synced: History<Step>,
    /// The step of the last rename that put this over another file.
    pub replaced: History<Step>,
}

impl Node {
    pub fn new(kind: Kind, meta: Meta, parent: Id) -> Node {
        Node {
            kind,
            meta: History::new(meta),
            nlink: History::default(),
            len: History::default(),
            blocks: BTreeMap::new(),
            entries: BTreeMap::new(),
            target: Text::default(),
            xattrs: History::default(),
            parent,
            synced: History::default(),
            replaced: History::default(),
        }
    }

    pub fn is_dir(&self) -> bool {
        self.kind == Kind::Dir
    }

    pub fn entries_at(&self, step: Step) -> impl Iterator<Item = (&Text, Id)> {
        self.entries.iter().filter_map(move |(name, id)| Some((name, (*id.at(step))?)))
    }

    pub fn stat(&self) -> Reply {
        let (nlink, len, meta) = (*self.nlink.now(), *self.len.now(), *self.meta.now());
        Reply::Stat { kind: self.kind, nlink, len, meta }
    }

    pub fn add_links(&mut self, step: Step, count: i32) {
        self.nlink.set(step, self.nlink.now().wrapping_add_signed(count));
    }

    pub fn set_entry(&mut self, step: Step, name: &Text, id: Option<Id>) {
        let entry = self.entries.entry(name.clone()).or_default();
        let len = self.len.now() + u64::from(id.is_some()) - u64::from(entry.now().is_some());
        entry.set(step, id);
        self.resize(step, len);
    }

    pub fn read(&self, offset: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; self.len.now().saturating_sub(offset).min(len as u64) as usize];
        for (index, within, part) in pieces(offset, bytes.len()) {
            if let Some(Some(block)) = self.blocks.get(&index).map(History::now) {
                bytes[part.clone()].copy_from_slice(&block[within..][..part.len()]);
            }
        }
        bytes
    }

    pub fn write(&mut self, step: Step, offset: u64, bytes: &[u8]) {
        for (index, within, part) in pieces(offset, bytes.len()) {
            let history = self.blocks.entry(index).or_default();
            let mut block = history.now().as_deref().copied().unwrap_or([0; BLOCK]);
            block[within..][..part.len()].copy_from_slice(&bytes[part]);
            history.set(step, Some(Rc::new(block)));
        }
        self.resize(step, (offset + bytes.len() as u64).max(*self.len.now()));
    }

    pub fn truncate(&mut self, step: Step, len: u64) {
        for (index, history) in self.blocks.range_mut(len / BLOCK_BYTES..) {
            if let Some(mut block) = history.now().as_deref().copied() {
                let kept = len.saturating_sub(index * BLOCK_BYTES) as usize;
                block[kept..].fill(0);
                history.set(step, (kept > 0).then(|| Rc::new(block)));
            }
        }
        self.resize(step, len);
    }

    pub fn punch(&mut self, step: Step, offset: u64, len: u64) {
        for (index, within, part) in pieces(offset, len as usize) {
            let Some(history) = self.blocks.get_mut(&index) else { continue };
            let mut block = history.now().as_deref().copied().unwrap_or([0; BLOCK]);
            block[within..][..part.len()].fill(0);
            history.set(step, (part.len() < BLOCK).then(|| Rc::new(block)));
        }
        self.resize(step, *self.len.now());
    }

    fn resize(&mut self, step: Step, len: u64) {
        self.len.set(step, len);
        self.meta.set(step, Meta { mtime: None, ..*self.meta.now() });
    }
}

/// Splits a transfer by blocks: the block, the offset in it, and the range of the transfer.
fn pieces(offset: u64, len: usize) -> impl Iterator<Item = (u64, usize, std::ops::Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let at = offset + done as u64;
        let within = (at % BLOCK_BYTES) as usize;
        let part = done..len.min(done + BLOCK - within);
        done = part.end;
        (!part.is_empty()).then_some((at / BLOCK_BYTES, within, part))
    })
}
