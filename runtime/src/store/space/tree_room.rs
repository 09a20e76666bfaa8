//! Sharing out the metadata region, so that running out of it stops new names first, appends later,
//! overwrites only at the very end, and deletions never.
//!
//! | A change that | May fill the region up to | Which leaves room for |
//! |---|---|---|
//! | adds items | [`metadata_capacity`] | the block maps of what is appended to files |
//! | appends | a limit that falls as data is added | the reverse index of all that data, however overwrites scatter it |
//! | overwrites | all but 96 pages and 1/64 | the pages that deleting and collecting write before they free any |
//! | frees | all but 32 pages | the collector's commits |
//!
//! None of this is stored. The first release let every change fill all but 128 pages and 1/32, so
//! a device that it filled still has room for overwrites.

use format::{BLOCK_BYTES, Layout, Seq};
use protocol::command::TreeSize;

use crate::store::cost::Cost;
use crate::store::tenure::UNLOGGED;

/// What a block of data takes in a block map, and about the most that it takes in the reverse
/// index, whose pages may be half empty.
const BYTES_PER_BLOCK: u64 = 12;
/// The least that lies between two limits: what a checkpoint of one long write can need.
const LEAST_GAP: u64 = 32;

/// What a change does to the size of the tree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Growth {
    /// It takes items out, or shortens them.
    Frees,
    /// It adds an inode, a name, extended attributes, or a block map in the midst of a hole.
    #[default]
    Adds,
    /// It adds blocks at the end of a file, or beside blocks that the file has.
    Appends,
    /// It replaces blocks or attributes, so only the reverse index grows.
    Overwrites,
}

pub struct TreeRoom {
    pages: u64,
    capacity: u64,
    /// By [`Growth`], the first transaction that comes after every such change so far.
    pending_until: [Seq; 4],
}

/// The metadata pages that inodes, names and extended attributes may fill.
pub fn metadata_capacity(layout: &Layout) -> u64 {
    let (pages, blocks) = (layout.metadata.blocks, layout.main.blocks);
    let maps = (blocks * BYTES_PER_BLOCK / BLOCK_BYTES).min(pages / 8).max(LEAST_GAP);
    append_limit(pages, blocks) - maps
}

fn overwrite_limit(pages: u64) -> u64 {
    pages - 96 - pages / 64
}

/// The limit while files have `blocks` of data.
fn append_limit(pages: u64, blocks: u64) -> u64 {
    let limit = overwrite_limit(pages);
    limit - (blocks * BYTES_PER_BLOCK / BLOCK_BYTES).min(limit / 4).max(LEAST_GAP)
}

/// The free metadata pages that a checkpoint of changes that cost `cost` can need.
pub fn pages_for(cost: Cost, tree: TreeSize) -> u64 {
    // Each key copies a path and may split it; at worst that befalls every page.
    let copied = (cost.keys * 2 * u64::from(tree.height)).min(2 * tree.pages);
    // A record makes items of up to twice its size, summaries included, in pages a third full.
    copied + cost.bytes * 6 / BLOCK_BYTES
}

/// The metadata pages by which queued writes to `blocks` can grow the tree for good.
pub fn pages_to_keep(blocks: u64, tree: TreeSize) -> u64 {
    blocks.min(tree.pages) + Cost::BLOCK.times(blocks).bytes * 6 / BLOCK_BYTES
}

impl TreeRoom {
    pub fn new(layout: &Layout) -> TreeRoom {
        let (pages, capacity) = (layout.metadata.blocks, metadata_capacity(layout));
        TreeRoom { pages, capacity, pending_until: Default::default() }
    }

    /// The pages that a change of this kind may fill while files have `used` bytes of data.
    pub fn limit(&self, growth: Growth, used: u64) -> u64 {
        match growth {
            Growth::Adds => self.capacity,
            Growth::Appends => append_limit(self.pages, used / BLOCK_BYTES),
            Growth::Overwrites => overwrite_limit(self.pages),
            Growth::Frees => self.pages - 96,
        }
    }

    /// The pages that a change may fill if it writes no data and adds nothing.
    pub fn last_limit(&self) -> u64 {
        self.pages - 32
    }

    /// Whether a tree of this size leaves overwrites so little room that any dead entry of the
    /// reverse index is worth collecting.
    pub fn is_critical(&self, tree: TreeSize) -> bool {
        let one_write = Cost::INODE + Cost::CHUNK.times(3) + Cost::BLOCK.times(65);
        tree.pages + pages_for(one_write, tree) > overwrite_limit(self.pages)
    }

    /// Takes note of a change that has been admitted.
    pub fn note(&mut self, growth: Growth) {
        self.pending_until[growth as usize] = UNLOGGED;
    }

    /// Every change so far is in a transaction before `next`.
    pub fn logged(&mut self, next: Seq) {
        self.pending_until.iter_mut().for_each(|until| *until = next.min(*until));
    }

    /// Whether the drive's tree lacks a change that frees pages, or that competes with `growth` for
    /// them. Changes with a higher limit do not count: a steady stream of those would keep a change
    /// that can never fit from being refused.
    pub fn awaits_checkpoint(&self, growth: Growth, checkpointed: Seq) -> bool {
        self.pending_until[..=growth as usize].iter().any(|&until| until > checkpointed)
    }
}

#[cfg(test)]
mod tests {
    use format::Sizes;

    use super::*;

    #[test]
    fn each_limit_leaves_room_for_the_next_on_every_layout() {
        for bits in 25..=48 {
            for metadata in [None, Some(2 << 20), Some(1 << (bits - 5).max(21))] {
                let layout =
                    Layout::plan(1 << bits, Sizes { metadata, ..Sizes::default() }).unwrap();
                let (room, pages) = (TreeRoom::new(&layout), layout.metadata.blocks);
                let [adds, appends, overwrites] =
                    [Growth::Adds, Growth::Appends, Growth::Overwrites]
                        .map(|growth| room.limit(growth, layout.main.bytes()));
                assert!(adds + LEAST_GAP <= appends && appends + LEAST_GAP <= overwrites);
                assert!(adds >= pages / 5 * 2 && overwrites <= room.limit(Growth::Frees, 0));
                let first_release = pages - 128 - pages / 32;
                assert!(overwrites >= first_release + LEAST_GAP);
            }
        }
    }
}
