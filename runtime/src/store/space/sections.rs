//! What the runtime knows of each section of the main area.
//!
//! A large device has millions of sections, so each has only eight bytes and three bits. Those start
//! as zeros and are written when the section is first used, so the kernel gives the rest no memory.
//! The few sections that are being written or are pinned have an entry in a map as well.

use std::cell::Cell;

use format::{BLOCK_BYTES, Heat, Layout, Pointer};
use rustc_hash::FxHashMap;

use super::section_set::SectionSet;

/// So many of the sections that were freed last are used again first.
const RECENT: usize = 1024;

/// A section, as it is now.
#[derive(Clone, Copy)]
pub struct Section {
    /// The footprints of what the drive's tree holds there.
    pub live: u64,
    /// Its share of [`Space::kept`](super::Space::kept), some of which may be live too.
    pub kept: u64,
    /// Its blocks that are at a head.
    pub unwritten: u64,
    pub pins: u32,
    /// Collecting it has failed, so it is left alone.
    pub damaged: bool,
}

impl Section {
    /// The bytes that collecting it would have to move, at most.
    pub fn occupied(&self) -> u64 {
        self.live + self.kept
    }
}

/// The fields of a [`Section`] that are zero for nearly all.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Activity {
    pub kept: u64,
    pub unwritten: u64,
    pub pins: u32,
    pub damaged: bool,
}

pub struct Sections {
    /// The live grains of each, above two bits for the head that it is or was at.
    contents: Vec<u32>,
    /// The clock when each was last written, shifted by `clock_shift`. 0 if that was before the start.
    written_at: Vec<u32>,
    clock_shift: u32,
    active: FxHashMap<usize, Activity>,
    /// A section with more live bytes than this has too little garbage to be collected.
    nearly_full: u64,

    in_use: SectionSet,
    in_use_count: usize,
    /// Free sections. The last is taken first: on malloc it is the likeliest to be in the CPU's cache.
    recently_freed: Vec<usize>,
    /// The other free sections lie at or above this one.
    lowest_free: usize,
    /// Sections that may have no live data left, to be checked after the next commit.
    suspects: SectionSet,
    /// The sections that are in use and not nearly full.
    candidates: SectionSet,
    /// Where the last search of the candidates ended.
    searched_to: Cell<usize>,
}

/// The blocks that packing the pieces of one section afresh can waste: for each segment and
/// head, the ends of two extents.
pub fn waste(layout: &Layout) -> u64 {
    6 * u64::from(layout.section_segments)
}

impl Sections {
    /// The most memory that the tables take for a device of this layout.
    pub fn memory(layout: &Layout) -> u64 {
        u64::from(layout.sections()) * (2 * u64::from(u32::BITS) + 3) / 8
    }

    /// All are free.
    pub fn new(layout: &Layout) -> Sections {
        let count = layout.sections() as usize;
        Sections {
            contents: vec![0; count],
            written_at: vec![0; count],
            // The stored clock wraps only once the main area has been written 2,048 times.
            clock_shift: layout.main.blocks.ilog2().saturating_sub(20),
            active: FxHashMap::with_capacity_and_hasher(count.min(RECENT), Default::default()),
            nearly_full: (layout.section_blocks() - waste(layout)) * BLOCK_BYTES,
            in_use: SectionSet::among(count),
            in_use_count: 0,
            recently_freed: Vec::with_capacity(count.min(RECENT)),
            lowest_free: 0,
            suspects: SectionSet::among(count),
            candidates: SectionSet::among(count),
            searched_to: Cell::new(0),
        }
    }

    pub fn count(&self) -> usize {
        self.contents.len()
    }

    pub fn free_count(&self) -> usize {
        self.count() - self.in_use_count
    }

    pub fn get(&self, index: usize) -> Section {
        let Activity { kept, unwritten, pins, damaged } =
            self.active.get(&index).copied().unwrap_or_default();
        Section { live: self.live(index), kept, unwritten, pins, damaged }
    }

    fn live(&self, index: usize) -> u64 {
        u64::from(self.contents[index] >> 2) * Pointer::GRAIN
    }

    pub fn heat(&self, index: usize) -> Heat {
        Heat::ALL[self.contents[index] as usize & 3]
    }

    pub fn set_heat(&mut self, index: usize, heat: Heat) {
        self.contents[index] = self.contents[index] & !3 | heat as u32;
    }

    /// Sets how much is live in a section, and gives how many bytes were.
    pub fn set_live(&mut self, index: usize, grains: u32) -> u64 {
        let old = self.live(index);
        if old != u64::from(grains) * Pointer::GRAIN {
            self.contents[index] = grains << 2 | self.contents[index] & 3;
            self.review(index);
        }
        old
    }

    pub fn change<T>(&mut self, index: usize, change: impl FnOnce(&mut Activity) -> T) -> T {
        let activity = self.active.entry(index).or_default();
        let result = change(activity);
        if *activity == Activity::default() {
            self.active.remove(&index);
        }
        self.suspects.set(index, true);
        result
    }

    pub fn mark_written(&mut self, index: usize, clock: u64) {
        self.written_at[index] = (clock >> self.clock_shift) as u32;
    }

    /// How far `clock` has run since a section was last written.
    pub fn age(&self, index: usize, clock: u64) -> u64 {
        let ticks = ((clock >> self.clock_shift) as u32).wrapping_sub(self.written_at[index]);
        u64::from(ticks) << self.clock_shift
    }

    fn review(&mut self, index: usize) {
        let in_use = self.in_use.contains(index);
        self.candidates.set(index, in_use && self.live(index) < self.nearly_full);
        self.suspects.set(index, in_use);
    }

    /// Counts a free section as in use.
    pub fn occupy(&mut self, index: usize) {
        assert!(!self.in_use.contains(index), "the section is in use already");
        self.in_use.set(index, true);
        self.in_use_count += 1;
        self.review(index);
    }

    pub fn take_free(&mut self) -> Option<usize> {
        let index = self.recently_freed.pop().or_else(|| {
            let found = self.in_use.first_absent(self.lowest_free..self.count());
            self.lowest_free = found.unwrap_or(self.count());
            found
        })?;
        self.occupy(index);
        Some(index)
    }

    pub fn add_free(&mut self, index: usize) {
        assert!(self.in_use.contains(index), "the section is free already");
        self.change(index, |activity| activity.damaged = false);
        self.in_use.set(index, false);
        self.in_use_count -= 1;
        self.review(index);
        match self.recently_freed.len() < RECENT {
            true => self.recently_freed.push(index),
            false => self.lowest_free = self.lowest_free.min(index),
        }
    }

    /// The sections in which nothing is live or to come, among those that have changed since the
    /// last call.
    pub fn take_dead(&mut self) -> Vec<usize> {
        let (mut dead, mut from) = (Vec::new(), 0);
        while let Some(index) = self.suspects.first_in(from..self.count()) {
            self.suspects.set(index, false);
            let is_idle = |it: Section| it.kept == 0 && it.pins == 0 && it.unwritten == 0;
            if self.in_use.contains(index) && self.live(index) == 0 && is_idle(self.get(index)) {
                dead.push(index);
            }
            from = index + 1;
        }
        dead
    }

    /// Each section that may be worth collecting, once. A search that is given up is carried on by
    /// the next, so searches of any length come to every section in turn.
    pub fn candidates(&self) -> impl Iterator<Item = usize> {
        let from = self.searched_to.get();
        let all = self.candidates.within(from..self.count()).chain(self.candidates.within(0..from));
        all.inspect(|&index| self.searched_to.set(index + 1))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use format::Sizes;

    use super::*;

    #[test]
    fn every_freed_section_is_given_out_again_once() {
        let mut sections = Sections::new(&Layout::plan(64 << 30, Sizes::default()).unwrap());
        let count = sections.count();
        assert!(count > 2 * RECENT);
        assert!(std::iter::from_fn(|| sections.take_free()).eq(0..count));
        let freed: BTreeSet<_> = (0..count).filter(|index| index % 3 > 0).collect();
        freed.iter().for_each(|&index| sections.add_free(index));
        assert_eq!(sections.free_count(), freed.len());
        assert_eq!(BTreeSet::from_iter(std::iter::from_fn(|| sections.take_free())), freed);
    }
}
