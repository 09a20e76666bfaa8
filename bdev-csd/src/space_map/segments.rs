//! The use of every segment, in three bytes each. The media has four.

use std::collections::BTreeMap;

use format::space_map::SegmentUse;
use format::{BLOCK, SEGMENT_BLOCKS, Segment};

/// The entries in one block of the stored map.
const IN_BLOCK: usize = BLOCK / SegmentUse::LEN;
/// The entries that are saved together when one of them first changes.
const GROUP: usize = 64;
const GRAIN_BITS: u32 = 15;

/// An empty segment is 0. Any other is 1 more than its unwritten blocks (9 bits) above its grains
/// less one (15 bits). That overflows only for a full segment that ends at its first block.
type Entry = [u8; 3];
const EMPTY: Entry = [0; 3];

pub struct SegmentTable {
    /// As they will next be committed, padded to whole groups.
    entries: Vec<Entry>,
    /// Each group that has changed, as it was last committed.
    committed: BTreeMap<usize, Box<[Entry]>>,
}

fn pack(usage: SegmentUse) -> Option<Entry> {
    if usage == SegmentUse::default() {
        return Some(EMPTY);
    }
    if !usage.is_valid() || usage.grains == 0 || usage.end == 0 {
        return None;
    }
    let unwritten = SEGMENT_BLOCKS as u32 - u32::from(usage.end);
    let [entry @ .., overflow] =
        ((unwritten << GRAIN_BITS) + u32::from(usage.grains)).to_le_bytes();
    (overflow == 0).then_some(entry)
}

fn unpack([low, middle, high]: Entry) -> SegmentUse {
    let Some(bits) = u32::from_le_bytes([low, middle, high, 0]).checked_sub(1) else {
        return SegmentUse::default();
    };
    let end = SEGMENT_BLOCKS as u16 - (bits >> GRAIN_BITS) as u16;
    SegmentUse { grains: (bits % (1 << GRAIN_BITS)) as u16 + 1, end }
}

impl SegmentTable {
    pub const ENTRY_BYTES: u64 = size_of::<Entry>() as u64;

    pub fn new(segments: u32) -> SegmentTable {
        let entries = vec![EMPTY; (segments as usize).next_multiple_of(GROUP)];
        SegmentTable { entries, committed: BTreeMap::new() }
    }

    pub fn get(&self, segment: Segment) -> SegmentUse {
        unpack(self.entries[segment.0 as usize])
    }

    /// Gives `None`, and changes nothing, if no segment can be used so.
    pub fn set(&mut self, segment: Segment, usage: SegmentUse) -> Option<()> {
        let (at, entry) = (segment.0 as usize, pack(usage)?);
        let group = || self.entries[at - at % GROUP..][..GROUP].into();
        self.committed.entry(at / GROUP).or_insert_with(group);
        self.entries[at] = entry;
        Some(())
    }

    /// The segments that held something at the last commit and hold nothing now, in order.
    pub fn emptied(&self) -> impl Iterator<Item = Segment> {
        let old = self.committed.iter().flat_map(|(group, old)| (group * GROUP..).zip(old));
        let emptied = old.filter(|&(at, old)| *old != EMPTY && self.entries[at] == EMPTY);
        emptied.map(|(at, _)| Segment(at as u32))
    }

    /// The blocks of the stored table that have changed since the last commit, with repeats.
    pub fn changed_blocks(&self) -> impl Iterator<Item = usize> {
        self.committed.keys().map(|group| group * GROUP / IN_BLOCK)
    }

    pub fn roll_back(&mut self) {
        for (group, old) in std::mem::take(&mut self.committed) {
            self.entries[group * GROUP..][..GROUP].copy_from_slice(&old);
        }
    }

    pub fn committed(&mut self) {
        self.committed.clear();
    }

    /// Takes the entries of one stored block, unless one is impossible.
    pub fn load_block(&mut self, index: usize, block: &[u8]) -> Option<()> {
        for (entry, &stored) in self.entries[index * IN_BLOCK..].iter_mut().zip(block.as_chunks().0)
        {
            *entry = pack(SegmentUse::from_bytes(stored))?;
        }
        Some(())
    }

    pub fn store_block(&self, index: usize, block: &mut [u8]) {
        block.fill(0);
        for (&entry, stored) in self.entries[index * IN_BLOCK..].iter().zip(block.as_chunks_mut().0)
        {
            *stored = unpack(entry).to_bytes();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_possible_use_fits_and_no_impossible_one_is_mistaken_for_it() {
        for end in 0..=513 {
            for grains in [0, 1, 2, 64 * end, 32_767, 32_768, 32_769] {
                let usage = SegmentUse { grains, end };
                let possible = end <= 512 && grains <= 64 * end && (grains > 0 || end == 0);
                match pack(usage) {
                    Some(entry) => assert_eq!(unpack(entry), usage),
                    None => assert!(!possible, "{usage:?}"),
                }
            }
        }
    }
}
