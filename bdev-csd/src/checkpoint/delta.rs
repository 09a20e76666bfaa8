//! Folding records down to the state that they leave.

use std::collections::BTreeMap;

use format::record::Record;
use format::{Attrs, FileBlock, Ino, Size, Target};
use protocol::command::Work;
use rustc_hash::FxHashMap;

use super::range_tree::RangeTree;

/// The net effect of a series of records.
#[derive(Default)]
pub struct Delta {
    inodes: FxHashMap<Ino, InodeDelta>,
    /// What went in.
    pub raw: Work,
    /// About how much memory this takes, in bytes.
    pub weight: usize,
}

/// The net effect on one inode.
#[derive(Default)]
pub struct InodeDelta {
    /// What the tree holds for this number goes first. The other fields came after the deletion.
    pub deleted: bool,
    pub attrs: Option<Attrs>,
    pub size: Option<Size>,
    pub entries: BTreeMap<Vec<u8>, Option<Target>>,
    pub data: RangeTree,
    /// The lowest block at which the file was truncated. None of the old blocks from it on is left.
    pub cut: Option<FileBlock>,
    pub xattrs: Option<Vec<u8>>,
}

impl Delta {
    pub fn absorb(&mut self, record: Record<'_>) {
        let inode = self.inodes.entry(record.ino()).or_insert_with(|| {
            self.weight += 2 * size_of::<InodeDelta>();
            InodeDelta::default()
        });
        let before = inode.data.weight();
        match record {
            Record::Attrs(_, attrs) => {
                inode.attrs = Some(attrs);
                self.raw.inodes += 1;
            }
            Record::Size(_, size) => inode.size = Some(size),
            Record::Entry(_, name, target) => {
                if inode.entries.insert(name.to_vec(), target).is_none() {
                    // A directory's first name takes a whole node of its map.
                    self.weight += name.len() + if inode.entries.len() == 1 { 512 } else { 96 };
                }
            }
            Record::Punch(_, from, to) => {
                if to == FileBlock::END {
                    inode.cut = Some(inode.cut.map_or(from, |cut| cut.min(from)));
                }
                inode.data.punch(from..to);
            }
            Record::Blocks(_, first, heat, pointers) => {
                self.raw.blocks += pointers.iter().len() as u64;
                inode.data.write(first, pointers.iter().map(|pointer| (pointer, heat)));
            }
            Record::Xattrs(_, xattrs) => {
                self.weight += xattrs.bytes().len();
                self.weight -=
                    inode.xattrs.replace(xattrs.bytes().to_vec()).map_or(0, |old| old.len());
            }
            Record::Delete(_) => *inode = InodeDelta { deleted: true, ..InodeDelta::default() },
        }
        self.weight = self.weight + inode.data.weight() - before;
    }

    /// The inodes, in the order of the tree.
    pub fn into_sorted(self) -> Vec<(Ino, InodeDelta)> {
        let mut inodes: Vec<_> = self.inodes.into_iter().collect();
        inodes.sort_unstable_by_key(|(ino, _)| *ino);
        inodes
    }
}
